"""Starts a study, resumes it, and tells it the results of an external model.

All three end in `_execute`, which runs the stages from the beginning. A resumed study finds its
earlier evaluations in the ledgers, so that only new ones are simulated.
"""

import copy
import shlex
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from calib.config.components import FROM_PYTHON
from calib.config.plan import Plan
from calib.config.planner import make_plan
from calib.engine.ledger.storage import tables_in
from calib.engine.ledger.temporary import TemporaryLedger
from calib.errors import InputError
from calib.execution.external import NumberedLedger, how_to_tell, take_results
from calib.execution.folder import RunFolder, Waiting, require_unused, terminate_as_interrupt
from calib.execution.workers import Observer, make_backend
from calib.problem.checks import Check
from calib.problem.model import is_external
from calib.records import (
    STUDY,
    Summary,
    check_records,
    folder_in_advice,
    read_config,
    read_study_record,
    relocation_of,
    write_config,
)
from calib.report import page
from calib.report.notebook import main_charts
from calib.settings import Locate
from calib.study import record
from calib.study.conclusion import conclude
from calib.study.result import Result, internals_of, with_internals
from calib.study.reuse.sources import sources_of
from calib.study.stages import Runner
from calib.tables.grid import Source

ConfigChange = Callable[[dict[str, Any]], Mapping[str, Any]]
"""Gives the config to go on with, from a copy of the stored one."""


def start(
    plan: Plan,
    out: Path | None,
    observer: Observer,
    shared: dict[str, Path] | None = None,
    label: str = "",
) -> Result:
    """Run a new study. Without `out`, nothing is left on disk but any MLflow run.

    Args:
        plan: The study.
        out: A new or empty folder.
        observer: Hears of the progress.
        shared: In a sweep, the stages that earlier runs have finished. This run adds its own.
        label: In a sweep, what sets this run apart.
    """
    budget = plan.main_budget()
    if out is None and budget and is_external(plan.main.model):
        raise InputError("out: an external model needs a folder, for to_run.csv.")
    backend = make_backend(plan.config.backend, observer.notice)
    if out is None and not plan.config.tracking.enabled:
        return _execute(Runner(plan, backend, (budget,), None, observer), None)
    if out is None:
        folder = RunFolder.temporary(STUDY, observer.notice)
    else:
        folder = RunFolder(out, STUDY, observer.notice)
    with closing(backend), folder.claimed(require_unused):
        record.write_record(folder.path, plan, budget, label)
        shared = {} if shared is None else shared
        result = _execute(Runner(plan, backend, (budget,), folder.path, observer, shared), folder)
    if folder.is_temporary and folder.run_id:
        result = _moved_into_memory(result, folder.path)
        folder.discard()
    return result


def resume(
    out: Path, change: ConfigChange, observer: Observer, locate: Locate | None = None
) -> Result:
    """Go on with an interrupted study, or with a finished one whose budget `change` raises."""
    folder = RunFolder(out, STUDY, observer.notice)
    with folder.claimed(read_study_record):
        plan, stored = _stored_plan(folder, change, locate)
        return _resume(folder, plan, stored, observer)


def tell(out: Path, tables: Sequence[Source], change: ConfigChange, observer: Observer) -> Result:
    """Store the results of an external model, and go on as far as they allow."""
    folder = RunFolder(out, STUDY, observer.notice)
    with folder.claimed(read_study_record):
        plan, stored = _stored_plan(folder, change, None)
        if not is_external(plan.main.model):
            raise InputError(f"The model of {out} is not external, so there is nothing to tell.")
        receipt = take_results(out, _numbered_ledgers(folder, plan), tables)
        finished = folder.read()["status"] == "finished"
        result = Result.load(out) if finished else _resume(folder, plan, stored, observer)
    result.summary["headlines"].insert(0, receipt.headline)
    result.summary["warnings"] += receipt.warnings
    return result


def _stored_plan(
    folder: RunFolder, change: ConfigChange, locate: Locate | None
) -> tuple[Plan, dict[str, Any]]:
    """Plan a stored study again, if it is still the same study. Also give the config to store."""
    out = folder.path
    stored = read_config(out / "config.yaml")
    record.require_unedited(out, stored)
    before = record.runnable_config(out)
    given = change(copy.deepcopy(before))
    plan = make_plan(given, locate)
    # Only what `change` touched is compared, since a later release may write more defaults.
    # Objects from Python, such as arrays, may not compare with ==.
    touched = {key: plan.written[key] for key in given if repr(given[key]) != repr(before.get(key))}
    record.require_same_config(out, before, before | touched)
    record.require_same_inputs(out, plan)
    for text in record.left_behind_notices(out):
        folder.notice(text)
    lasting = touched.keys() & set(record.CHANGEABLE) - {"out", "trust_model"}
    return plan, stored | relocation_of(out).relative({key: touched[key] for key in lasting})


def _resume(folder: RunFolder, plan: Plan, stored: dict[str, Any], observer: Observer) -> Result:
    """Go on with a claimed folder. Whatever can refuse that comes before anything is written."""
    out, before = folder.path, folder.read()
    budgets = _budgets(plan, before["budgets"])
    finished = before["status"] == "finished" and list(budgets) == before["budgets"]
    with closing(make_backend(plan.config.backend, observer.notice)) as backend:
        record.require_resumable(out, plan, backend, finished)
        write_config(out, stored | {"budget": budgets[-1]})
        if "numbering" in before:
            # Runs that have been handed out stand, though a replay might now ask for others.
            left = take_results(out, _numbered_ledgers(folder, plan), []).left
            if left:
                folder.update(status="waiting", budgets=budgets)
                return _waiting_result(plan, out, left, budgets[-1])
        folder.update(status="running", budgets=budgets)
        if folder_in_advice(before) != str(out.resolve()):
            folder.update(resumed_in=str(out.resolve()))
        return _execute(Runner(plan, backend, budgets, out, observer), folder, finished)


def _budgets(plan: Plan, earlier: list[int]) -> tuple[int, ...]:
    """The budget that the study began with, and each one that it has been raised to."""
    budget = earlier[-1] if plan.config.budget is None else plan.config.budget
    if budget < earlier[-1]:
        raise InputError(f"budget: a study can go on with more than its {earlier[-1]:,}, not less.")
    if budget > earlier[-1] and not plan.main.strategy.extendable:
        raise InputError(
            f"budget: the strategy {plan.main.strategy_name} lays out its search by the budget, "
            f"so it cannot go beyond its {earlier[-1]:,}. Start a new study with the larger one."
        )
    return tuple(dict.fromkeys([*earlier, budget]))


def _execute(runner: Runner, folder: RunFolder | None, had_finished: bool = False) -> Result:
    """Run the stages and conclude. `had_finished` says that they have, under the same budgets."""
    plan = runner.plan
    if folder is None:
        with terminate_as_interrupt():
            return conclude(runner, runner.run(), None)
    out, external = folder.path, is_external(plan.main.model)
    try:
        with folder.running(plan.config.tracking, _how_to_resume(out), external=external):
            fit = runner.run()
            folder.log_progress()
            if had_finished and runner.took_stored_result and not runner.simulated:
                result = _stored_result(out, plan)
            else:
                result = conclude(runner, fit, out, out_will_stay=not folder.is_temporary)
    except Waiting as waiting:
        return _waiting_result(plan, out, waiting.count, runner.budgets[-1])
    if plan.config.tracking.enabled:
        result.summary["mlflow_run_id"] = folder.run_id
    return result


def _how_to_resume(out: Path) -> str:
    if FROM_PYTHON in (out / "config.yaml").read_text(encoding="utf-8"):
        return f"To go on: calib.resume({str(out)!r}, model)"
    return f"To go on: python -m calib resume {shlex.quote(str(out))}"


def _stored_result(out: Path, plan: Plan) -> Result:
    """The result of a finished study whose searches could not be replayed."""
    if plan.config.report and not (out / "report.html").exists():
        page.republish(out, "report")
    result = Result.load(out)
    result.summary["warnings"].append(
        "The study had finished, and its stored result stands. It could not be replayed, as "
        "happens on another processor or release."
    )
    return result


def _moved_into_memory(result: Result, out: Path) -> Result:
    """Copy into a result all that it would read from its folder, which is about to be deleted."""
    runs = [
        replace(source, name="a Result", parts=TemporaryLedger(source.parts()).tables)
        for source in sources_of(out)
    ]
    internals = replace(
        internals_of(result),
        read_evaluations=TemporaryLedger(tables_in(out / "evaluations")).frame,
        runs=runs,
        charts=main_charts(page.stored(out).sections),
    )
    return with_internals(replace(result, out=None), internals)


def _numbered_ledgers(folder: RunFolder, plan: Plan) -> list[NumberedLedger]:
    """The ledgers of the stages that have handed out runs."""
    stages = {stage.name: stage for stage in plan.stages}
    ledgers = []
    for name, first in folder.read().get("numbering") or [(next(iter(stages)), 0)]:
        # The folder of a stage that repeats ends in the number of its round.
        stage = stages.get(name) or stages[name.rpartition("_")[0]]
        ledgers.append(NumberedLedger(name, first, stage.problem()))
    return ledgers


def _waiting_result(plan: Plan, out: Path, count: int, budget: int) -> Result:
    """What a study gives while `count` runs of its external model have yet to be told."""
    instruction = how_to_tell(out, count)
    check = Check(
        "external_runs",
        False,
        f"The results of {count:,} runs have yet to be told.",
        value=count,
        limit=0,
        remedy=instruction,
    )
    summary = {
        "experiment": plan.config.experiment,
        "strategy": plan.main.strategy_name,
        "budget": budget,
        "waiting": count,
        "converged": False,
        "reason": instruction,
        "checks": check_records([check]),
        "metrics": {},
        "headlines": [],
        "warnings": list(plan.notices),
    }
    fit = pd.DataFrame(columns=["name", "observed", "simulated"])
    # `Summary` says which of its keys a waiting study has.
    return Result(best={}, summary=cast(Summary, summary), fit=fit, posterior=None, out=out)
