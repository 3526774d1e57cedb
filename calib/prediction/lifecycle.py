"""Starts and resumes predictions."""

import os
import shlex
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import Field

from calib.config.components import dump
from calib.config.prediction import PredictSettings, written_prediction
from calib.config.study import BackendSettings, Resources
from calib.engine.shelf import Shelf
from calib.engine.supply import Awaiting
from calib.errors import CalibError, InputError
from calib.prediction import runs, storage
from calib.prediction.calibration import Calibration, calibration_of, config_of, finished
from calib.prediction.conclusion import conclude, economic_outputs
from calib.prediction.draws import draw_tables
from calib.prediction.result import Prediction, is_prediction, read_record, tables_among
from calib.prediction.scenarios import Scenario, plan_scenarios
from calib.prediction.sets import Sets
from calib.problem.findings import Findings
from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.report.page import Page, publish, store
from calib.settings import InputPath, Locate, Settings, parse
from calib.study import external
from calib.study import folder as folders
from calib.study.lifecycle import make_backend
from calib.study.outputs import finite
from calib.study.result import Result
from calib.study.signals import terminate_as_interrupt
from calib.study.stages import Observer
from calib.tables.grid import Source
from calib.tracking.settings import Tracking
from calib.tracking.tracker import Tracker, logged_at


class Request(Settings):
    """What to predict, and how to run it."""

    predict: PredictSettings = Field(default_factory=PredictSettings)
    backend: BackendSettings = Field(default_factory=BackendSettings)
    resources: Resources = Field(default_factory=Resources)
    tracking: Tracking = Field(default_factory=Tracking)
    report: bool = True
    out: InputPath | None = None


@dataclass(frozen=True, eq=False)
class _Plan:
    calibration: Calibration
    request: Request
    sets: Sets
    usual: Scenario
    scenarios: list[Scenario]
    written: dict[str, Any]
    """The key `predict`."""

    @property
    def problems(self) -> list[tuple[str, int, Problem]]:
        """Each scenario's folder, the number of its first run, and what is simulated."""
        settings, targets = self.request.predict, self.calibration.plan.main.declared_targets
        count = settings.draws * settings.repeats
        return [
            (runs.folder_name(number, each), number * count, runs.problem_of(each, targets))
            for number, each in enumerate(self.scenarios)
        ]


def request_of(result: Result) -> dict[str, Any]:
    """A study's own `predict` key, to be run and tracked as the study was."""
    config = config_of(result)
    request = {
        key: config[key]
        for key in Request.model_fields
        if key != "out" and config.get(key) is not None
    }
    if result._study and (own := result._study[0].config.predict):
        given = {key: getattr(own, key) for key in own.model_fields_set}
        request["predict"] = given if "<" in repr(request["predict"]) else request["predict"]
    if result.out and (uri := logged_at(result.out).get("uri")):
        request["tracking"] = {"name": "mlflow", "uri": folders.relocated(uri, result.out)}
    if result._study and (uri := result._study[0].config.tracking.uri):
        # What is written lacks any credentials.
        request["tracking"] = request["tracking"] | {"uri": uri}
    return {"predict": {}} | request


def start(
    result: Result,
    given: Mapping[str, Any],
    observer: Observer,
    locate: Locate | None = None,
    inside: bool = False,
    told: Sequence[Source] = (),
) -> Prediction:
    """Run a prediction, or go on with it. Without `out`, it may go `inside` the study's folder."""
    request = parse(Request, given, locate=locate)
    settings = request.predict
    if (settings.cost or settings.effect or settings.thresholds) and len(settings.scenarios) < 2:
        raise InputError("predict: cost-effectiveness needs two or more scenarios to compare.")
    calibration = calibration_of(result, settings.model, settings.parameters)
    written = written_prediction(settings, *calibration.plan.main.model_settings, locate)
    plan = _Plan(calibration, request, *plan_scenarios(calibration, settings, locate), written)
    whole = dump(settings) | written
    identity = storage.identity_of(whole, plan.sets, plan.scenarios)
    out = request.out or (storage.place_in(result.out, identity) if inside and result.out else None)
    if not (out and result.out) and any(is_external(each.model) for each in plan.scenarios):
        raise InputError("out: an external model needs a folder for the study, and one for this.")
    if out is None and not request.tracking.enabled:
        return _execute(plan, None, observer)
    if out is not None:
        return _in_folder(plan, out, identity, observer, told)
    # MLflow copies a folder. That is kept for as long as it holds the only copy of the runs.
    scratch = Path(tempfile.mkdtemp(prefix="calib-prediction-"))
    prediction = _in_folder(plan, scratch, identity, observer, told)
    if prediction.report["mlflow_run_id"] is None:
        return prediction
    draws = Shelf(storage.stored_draws(scratch))
    shutil.rmtree(scratch, ignore_errors=True)
    return replace(prediction, out=None, _read_draws=draws.frame)


def stored_request(folder: Path) -> tuple[Result, dict[str, Any]]:
    """The study and the request from which the prediction in a folder was begun."""
    read_record(folder)
    config = folders.read_config(folder / "config.yaml")
    if (study := config["study"]) is None:
        raise InputError(
            f"The prediction in {folder} is of a study that has no folder. To go on, call "
            "calib.predict again with the same Result, settings and `out`."
        )
    result = finished(folder / study)
    request = {key: value for key, value in config.items() if key in Request.model_fields}
    return result, folders.relocated(request, folder / study) | {"out": str(folder)}


def _in_folder(
    plan: _Plan, out: Path, identity: dict[str, str], observer: Observer, told: Sequence[Source]
) -> Prediction:
    result, request = plan.calibration.result, plan.request
    storage.require_free(out, identity)
    new = not is_prediction(out)
    with folders.locked(out):
        storage.require_free(out, identity)
        place = result.out and os.path.relpath(result.out, out)
        config = {"experiment": result.summary["experiment"], "study": place}
        config |= {key: each for key, each in dump(request).items() if key != "out"}
        remarks = []
        if told:
            reached = read_record(out).get("reached")
            if reached is None:
                raise InputError(f"The prediction in {out} has no runs to be told.")
            remarks = external.take_results(out, plan.problems[: reached + 1], told)[1]
        storage.begin(
            out, config | {"predict": plan.written}, identity, result.summary["mlflow_run_id"]
        )
        try:
            prediction = _tracked(plan, out, observer)
        except InputError:
            if new and not any(out.rglob("part-*.parquet")):
                # The same `out` can then be used again once the input is put right.
                shutil.rmtree(out)
            raise
    prediction.report["headlines"][:0] = remarks[:1]
    prediction.report["warnings"] += remarks[1:]
    return prediction


def _tracked(plan: _Plan, out: Path, observer: Observer) -> Prediction:
    tracking = plan.request.tracking
    tracker = Tracker(out, tracking, observer.notice) if tracking.enabled else None
    try:
        prediction = _execute(plan, out, observer)
    except BaseException as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        with suppress(CalibError):
            storage.update(out, status="interrupted" if interrupted else "failed")
        if interrupted:
            observer.notice(
                "What was done is saved. To go on, ask for the same prediction again, with "
                f"out={shlex.quote(str(out))}"
            )
        if tracker:
            tracker.cancel() if isinstance(error, InputError) else tracker.finish()
        raise
    if tracker and prediction.report.get("waiting"):
        tracker.cancel()
    elif tracker:
        prediction.report["mlflow_run_id"] = tracker.finish()
    return prediction


def _execute(plan: _Plan, out: Path | None, observer: Observer) -> Prediction:
    request, settings, done = plan.request, plan.request.predict, list[runs.Runs]()
    backend = make_backend(request.backend, observer.notice)
    with terminate_as_interrupt(), closing(backend), closing(observer):
        for scenario, (name, offset, problem) in zip(plan.scenarios, plan.problems, strict=True):
            try:
                folder = out and out / name
                done.append(
                    runs.simulate(
                        scenario, problem, settings, backend, request.resources, folder, observer
                    )
                )
            except Awaiting as awaited:
                assert out
                storage.update(out, status="waiting", reached=len(done))
                return _waiting(
                    out, scenario, external.hand_out(out, problem, awaited.asked, offset)
                )
            # A slip in a name shows before the other scenarios have run.
            economic_outputs(settings, done)
    findings, paired = conclude(plan.calibration, settings, plan.sets, plan.usual, done)
    report = {
        "metrics": {name: finite(value) for name, value in findings.metrics.items()},
        "headlines": list(findings.headlines),
        "warnings": list(dict.fromkeys(findings.warnings)),
        "mlflow_run_id": None,
    }
    tables = tables_among(findings.files)
    if out is None:
        return Prediction(report, None, lambda: Shelf(draw_tables(paired)).frame(), **tables)
    storage.write_tables(out, findings.files, paired)
    (out / "report.html").unlink(missing_ok=True)
    (publish if request.report else store)(_page(plan, findings, report["warnings"]), out)
    storage.update(out, status="finished", report=report)
    external.nothing_to_run(out)
    return Prediction(report, out, lambda: pd.read_parquet(out / "draws.parquet"), **tables)


def _waiting(out: Path, scenario: Scenario, count: int) -> Prediction:
    file, folder = (shlex.quote(str(each)) for each in (out / external.TO_RUN, out))
    step = (
        f"Run the {count:,} rows of {file}, for {scenario.name}. Then: calib tell {folder} "
        "RESULTS.csv"
    )
    report = {
        "waiting": count,
        "metrics": {},
        "headlines": [step],
        "warnings": [],
        "mlflow_run_id": None,
    }
    return Prediction(report, out, pd.DataFrame)


def _page(plan: _Plan, findings: Findings, warnings: Any) -> Page:
    settings, summary = plan.request.predict, plan.calibration.result.summary
    facts = {
        "Calibrated by": summary["strategy"],
        "Scenarios": str(len(plan.scenarios)),
        "Draws": f"{findings.metrics['draws']:,}"
        + f" × {settings.repeats:,} repeats" * (settings.repeats > 1),
        "Distinct sets": f"{findings.metrics['distinct_sets']:,}",
        "Effective sets": f"{findings.metrics['effective_sets']:,.0f}",
        "Seed": str(settings.seed),
    }
    title = f"{summary['experiment']}: prediction"
    return Page(title, "", facts, findings.headlines, warnings, findings.sections)
