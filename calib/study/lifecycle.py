"""Starts and resumes studies."""

import copy
import shlex
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from calib.config.plan import Plan
from calib.config.planner import make_plan
from calib.engine.ledger import tables_in, verify
from calib.engine.recheck import changed_output
from calib.engine.rows import Layout
from calib.engine.shelf import Shelf
from calib.engine.work import Backend
from calib.errors import CalibError, InputError
from calib.execution import external
from calib.execution.folder import locked, require_unused, terminate_as_interrupt
from calib.execution.workers import Observer, job_of, make_backend
from calib.files import StorageError, read_json
from calib.problem.model import UserModel, is_external
from calib.problem.problem import Problem
from calib.records import ledgers_in, read_config, read_study_record, relocated, write_config
from calib.report import page
from calib.report.notebook import main_charts
from calib.settings import Locate
from calib.study import record as folders
from calib.study.conclusion import conclude
from calib.study.result import Result, load
from calib.study.reuse.copying import INSIST
from calib.study.reuse.sources import REUSED, sources_of
from calib.study.stages import Runner, Waiting
from calib.tables.grid import Source
from calib.tracking.tracker import Tracker


def main_budget(plan: Plan) -> int:
    main = plan.main
    rounds = next(group.repeat for group in plan.groups if main in group.stages)
    if main.budget is not None:
        return main.budget
    return rounds * main.strategy.default_budget(main.problem({}, {}))


def start(
    plan: Plan,
    out: Path | None,
    observer: Observer,
    shared: dict[str, Path] | None = None,
    label: str = "",
) -> Result:
    """Run a new study. Without `out`, nothing is left on disk but the MLflow run, if any."""
    budgets = (main_budget(plan),)
    if out is None and budgets[0] and is_external(plan.main.model):
        raise InputError("out: an external model needs a folder, for to_run.csv.")
    if out is None and plan.config.tracking.enabled:
        return _only_to_mlflow(plan, observer)
    if out is None:
        return _execute(plan, None, budgets, observer)
    require_unused(out)
    existed = out.exists()
    with locked(out):
        require_unused(out)
        folders.start_record(out, plan, budgets[0], label)
        try:
            return _execute(plan, out, budgets, observer, shared)
        except InputError:
            # The same `out` can then be used again once the input is put right.
            if not _has_runs(out):
                for path in out.iterdir() if existed else [out]:
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
            raise


def _only_to_mlflow(plan: Plan, observer: Observer) -> Result:
    """The study runs in a temporary folder. That is kept if it holds the only copy of the runs."""
    scratch = Path(tempfile.mkdtemp(prefix="calib-study-"))
    try:
        result = start(plan, scratch, observer)
    except BaseException as error:
        if isinstance(error, InputError) and not _has_runs(scratch):
            shutil.rmtree(scratch, ignore_errors=True)
        raise
    if result.summary["mlflow_run_id"] is None:
        return result
    evaluations = Shelf(tables_in(scratch / "evaluations"))
    runs = [replace(e, name="a Result", parts=Shelf(e.parts()).tables) for e in sources_of(scratch)]
    charts = main_charts(page.stored(scratch).sections)
    shutil.rmtree(scratch, ignore_errors=True)
    if str(scratch) in result.summary["next_step"]:
        del result.summary["next_step"]
    return replace(
        result, out=None, _charts=charts, _read_evaluations=evaluations.frame, _origin=runs
    )


def resume(
    out: Path,
    change: Callable[[dict[str, Any]], Mapping[str, Any]],
    observer: Observer,
    locate: Locate | None = None,
) -> Result:
    """Go on with a study. `change` gives the config to use, from the stored one."""
    read_study_record(out)
    with locked(out):
        return _resumed(out, *_stored_plan(out, change, locate), observer)


def tell(
    out: Path,
    tables: Sequence[Source],
    change: Callable[[dict[str, Any]], Mapping[str, Any]],
    observer: Observer,
) -> Result:
    """Store the results of an external model, and go on as far as they allow."""
    read_study_record(out)
    with locked(out):
        plan, stored = _stored_plan(out, change, None)
        if not is_external(plan.main.model):
            raise InputError(f"The model of {out} is not external, so there is nothing to tell.")
        _, (taken, *remarks) = external.take_results(out, _numbered(out, plan), tables)
        finished = read_study_record(out)["status"] == "finished"
        result = load(out) if finished else _resumed(out, plan, stored, observer)
        result.summary["headlines"].insert(0, taken)
        result.summary["warnings"] += remarks
        return result


def _numbered(out: Path, plan: Plan) -> list[tuple[str, int, Problem]]:
    """The stages that have handed out runs, each with the number of its first."""
    stages = {each.name: each for each in plan.stages}
    return [
        (name, first, (stages.get(name) or stages[name.rpartition("_")[0]]).problem({}, {}))
        for name, first in read_study_record(out).get("numbering") or [(next(iter(stages)), 0)]
    ]


def _stored_plan(
    out: Path, change: Callable[[dict[str, Any]], Mapping[str, Any]], locate: Locate | None
) -> tuple[Plan, dict[str, Any]]:
    record, stored = read_study_record(out), read_config(out / "config.yaml")
    folders.require_same("config.yaml", record["config"], folders.digests(stored), out)
    found = relocated(stored, out)
    given = change(copy.deepcopy(found))
    plan = make_plan(given, locate)
    altered = {key: plan.written[key] for key in given if _differs(given[key], found.get(key))}
    folders.require_same("The config", record["config"], folders.digests(stored | altered), out)
    folders.require_same_inputs(out, plan)
    return plan, stored


def _resumed(out: Path, plan: Plan, stored: dict[str, Any], observer: Observer) -> Result:
    """Whatever can refuse it comes before anything is written."""
    record = read_study_record(out)
    budgets = _budgets(plan, record["budgets"])
    unchanged = record["status"] == "finished" and list(budgets) == record["budgets"]
    with closing(make_backend(plan.config.backend, observer.notice)) as backend:
        require_resumable(out, plan, backend, unchanged)
        lasting = (key for key in folders.CHANGEABLE if key not in ("out", "trust_model"))
        current = stored | {key: plan.written[key] for key in lasting}
        write_config(out, current | {"budget": budgets[-1]})
        # Runs that are handed out stand, though a replay might now ask for others.
        if "numbering" in record and (
            left := external.take_results(out, _numbered(out, plan), [])[0]
        ):
            folders.update_record(out, status="waiting", budgets=budgets)
            return _waiting(plan, out, left, budgets[-1])
        folders.update_record(out, status="running", budgets=budgets)
        return _execute(plan, out, budgets, observer, backend=backend, unchanged=unchanged)


def _has_runs(out: Path) -> bool:
    return any(part.parents[1].name != REUSED for part in out.rglob("evaluations/part-*.parquet"))


def _differs(given: Any, stored: Any) -> bool:
    # Objects from Python, such as arrays, need not compare with ==.
    return repr(given) != repr(stored)


def _budgets(plan: Plan, earlier: list[int]) -> tuple[int, ...]:
    budget = earlier[-1] if plan.config.budget is None else plan.config.budget
    if budget < earlier[-1]:
        raise InputError(f"budget: a study can go on with more than its {earlier[-1]:,}, not less.")
    if budget > earlier[-1] and not plan.main.strategy.extendable:
        raise InputError(
            f"budget: the strategy {plan.main.strategy_name} lays out its search by the budget, "
            f"so it cannot go beyond its {earlier[-1]:,}. Start a new study with the larger one."
        )
    return tuple(dict.fromkeys([*earlier, budget]))


def _execute(
    plan: Plan,
    out: Path | None,
    budgets: tuple[int, ...],
    observer: Observer,
    shared: dict[str, Path] | None = None,
    backend: Backend | None = None,
    unchanged: bool = False,
) -> Result:
    """`unchanged` is a study that has finished under these budgets before."""
    backend = backend or make_backend(plan.config.backend, observer.notice)
    runner = Runner(plan, backend, budgets, out, observer, {} if shared is None else shared)
    with terminate_as_interrupt():
        tracking = plan.config.tracking
        tracker = Tracker(out, tracking, observer.notice) if out and tracking.enabled else None
        try:
            with closing(backend), closing(observer):
                fit = runner.run()
            if tracker:
                tracker.update()
            kept = out and unchanged and runner.stood and not runner.simulated
            result = _as_stored(out, plan) if out and kept else conclude(runner, fit, out)
        except Waiting as waiting:
            assert out
            if tracker:
                tracker.cancel()
            folders.update_record(out, status="waiting", numbering=waiting.stages)
            return _waiting(plan, out, waiting.count, budgets[-1])
        except BaseException as error:
            if out:
                _abandon(out, tracker, error, observer)
            raise
        if out:
            folders.update_record(out, status="finished")
            external.nothing_to_run(out)
        if tracker:
            result.summary["mlflow_run_id"] = tracker.finish()
        return result


def _as_stored(out: Path, plan: Plan) -> Result:
    if plan.config.report and not (out / "report.html").exists():
        page.republish(out, "report")
    result = load(out)
    result.summary["warnings"].append(
        "The study had finished, and its stored result stands. It could not be replayed, as "
        "happens on another processor or release."
    )
    return result


def _waiting(plan: Plan, out: Path, count: int, budget: int) -> Result:
    file, folder = (shlex.quote(str(each)) for each in (out / external.TO_RUN, out))
    summary = {
        "experiment": plan.config.experiment,
        "strategy": plan.main.strategy_name,
        "budget": budget,
        "waiting": count,
        "converged": False,
        "reason": f"Run the {count:,} rows of {file}. Then: calib tell {folder} RESULTS.csv",
        "metrics": {},
        "headlines": [],
        "warnings": list(plan.notices),
    }
    fit = pd.DataFrame(columns=["name", "observed", "simulated"])
    return Result({}, summary, fit, None, out, pd.DataFrame)


def _abandon(out: Path, tracker: Tracker | None, error: BaseException, observer: Observer) -> None:
    interrupted = isinstance(error, KeyboardInterrupt)
    with suppress(CalibError):
        folders.update_record(out, status="interrupted" if interrupted else "failed")
    if interrupted or isinstance(error, StorageError):
        command = f"python -m calib resume {shlex.quote(str(out))}"
        if "<python " in (out / "config.yaml").read_text(encoding="utf-8"):
            command = f"calib.resume({str(out)!r}, model)"
        observer.notice(f"What was done is saved. To go on: {command}")
    if tracker and isinstance(error, InputError) and not _has_runs(out):
        tracker.cancel()
    elif tracker:
        tracker.finish()


def require_resumable(out: Path, plan: Plan, backend: Backend, finished: bool) -> None:
    for folder in ledgers_in(out):
        verify(folder)
    if finished and not any(read_json(each).get("out_of_time") for each in out.glob("stage.json")):
        return
    group = plan.groups[0]
    stage = group.stages[0]
    folder = out / (f"{stage.name}_1" if group.repeat > 1 else stage.name)
    # A shipped model reads only files whose hashes are known.
    if (
        plan.config.trust_model
        or not isinstance(stage.model, UserModel)
        or is_external(stage.model)
    ):
        return
    problem = stage.problem({}, {})
    parts = tables_in(folder / "evaluations")
    stored = (rows for table in parts for rows in Layout.of(problem).rows(table))
    job = job_of(problem, plan.config.resources)
    if change := changed_output(problem, stored, backend, job):
        raise InputError(
            f"The model or its data has changed since the study in {out} began: at a stored "
            f"evaluation's parameters and seed, {change}. Results from before and after would not "
            f"agree, so nothing was done. Undo the change, or start a new study. {INSIST}"
        )
