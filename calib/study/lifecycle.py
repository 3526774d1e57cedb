"""Starts and resumes studies."""

import copy
import os
import shlex
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from calib.engine.ledger import shelved
from calib.engine.local import LocalBackend
from calib.engine.work import Backend
from calib.errors import CalibError, InputError
from calib.files import StorageError
from calib.settings import Locate
from calib.study import folder as folders
from calib.study.conclusion import conclude
from calib.study.config import BackendSettings
from calib.study.plan import Plan, make_plan
from calib.study.result import Result
from calib.study.stages import Observer, Runner
from calib.tracking.tracker import Tracker


def make_backend(settings: BackendSettings) -> Backend:
    if settings.name == "local":
        return LocalBackend(settings.workers)
    from calib.engine.cluster import RayBackend

    return RayBackend(settings.address, settings.workers)


def main_budget(plan: Plan) -> int:
    main = plan.main
    rounds = next(group.repeat for group in plan.groups if main in group.stages)
    return main.budget or rounds * main.strategy.default_budget(main.problem({}, {}))


def start(
    plan: Plan,
    out: Path | None,
    observer: Observer,
    shared: dict[str, Path] | None = None,
    label: str = "",
) -> Result:
    """Run a new study. Without `out`, nothing is left on disk but the MLflow run, if any."""
    budgets = (main_budget(plan),)
    if out is None and plan.config.tracking.enabled:
        with tempfile.TemporaryDirectory(prefix="calib-") as scratch:
            result = start(plan, Path(scratch), observer)
            evaluations = shelved(Path(scratch, "evaluations"))
        return replace(result, out=None, _read_evaluations=evaluations.frame)
    if out is None:
        return _execute(plan, None, budgets, observer, {})
    folders.require_unused(out)
    existed = out.exists()
    with folders.locked(out):
        folders.require_unused(out)
        folders.start_record(out, plan, budgets[0], label)
        try:
            return _execute(plan, out, budgets, observer, {} if shared is None else shared)
        except InputError:
            # The same `out` can then be used again once the input is put right.
            if not any(out.rglob("part-*.parquet")):
                for path in out.iterdir() if existed else [out]:
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
            raise


def resume(
    out: Path,
    change: Callable[[dict[str, Any]], Mapping[str, Any]],
    observer: Observer,
    locate: Locate | None = None,
) -> Result:
    """Go on with a study. `change` gives the config to use, from the stored one."""
    folders.read_record(out)
    with folders.locked(out):
        record, stored = folders.read_record(out), folders.read_config(out / "config.yaml")
        folders.require_same("config.yaml", record["config"], folders.digests(stored), out)
        found = folders.relocated(stored, out)
        given = change(copy.deepcopy(found))
        plan = make_plan(given, locate)
        altered = {key: plan.written[key] for key in given if _differs(given[key], found.get(key))}
        folders.require_same("The config", record["config"], folders.digests(stored | altered), out)
        folders.require_same_inputs(out, plan)
        budgets = _budgets(plan, record["budgets"])
        current = stored | {key: plan.written[key] for key in folders.CHANGEABLE if key != "out"}
        folders.write_config(out, current | {"budget": budgets[-1]})
        folders.update_record(out, status="running", budgets=budgets)
        return _execute(plan, out, budgets, observer, {})


def _differs(given: Any, stored: Any) -> bool:
    # Objects from Python, such as arrays, need not compare with ==.
    return repr(given) != repr(stored)


def _budgets(plan: Plan, earlier: list[int]) -> tuple[int, ...]:
    budget = plan.config.budget or earlier[-1]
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
    shared: dict[str, Path],
) -> Result:
    with ExitStack() as stack:
        stack.enter_context(_terminate_as_interrupt())
        tracking = plan.config.tracking
        tracker = Tracker(out, tracking, observer.notice) if out and tracking.enabled else None
        try:
            with closing(make_backend(plan.config.backend)) as backend, closing(observer):
                runner = Runner(plan, backend, budgets, out, observer, shared)
                fit = runner.run()
            if tracker:
                # MLflow loads while the report is drawn.
                tracker.wake()
            result = conclude(runner, fit, out)
        except BaseException as error:
            if out:
                _abandon(out, tracker, error, observer)
            raise
        if out:
            folders.update_record(out, status="finished")
        if tracker:
            result.summary["mlflow_run_id"] = tracker.finish()
        return result


def _abandon(out: Path, tracker: Tracker | None, error: BaseException, observer: Observer) -> None:
    interrupted = isinstance(error, KeyboardInterrupt)
    with suppress(CalibError):
        folders.update_record(out, status="interrupted" if interrupted else "failed")
    if interrupted or isinstance(error, StorageError):
        command = f"python -m calib resume {shlex.quote(str(out))}"
        if "<python " in (out / "config.yaml").read_text(encoding="utf-8"):
            command = f"calib.resume({str(out)!r}, model)"
        observer.notice(f"What was done is saved. To go on: {command}")
    if tracker and isinstance(error, InputError) and not any(out.rglob("part-*.parquet")):
        tracker.cancel()
    elif tracker:
        tracker.finish()


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Treat a scheduler's SIGTERM like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    driver = os.getpid()

    def interrupt(number: int, frame: Any) -> None:
        if os.getpid() == driver:
            raise KeyboardInterrupt
        # A model's own pool has forked this process, and ends its workers by this signal.
        os._exit(128 + number)

    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
