"""Starts and resumes predictions."""

import hashlib
import itertools
import os
import shlex
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field

from calib.config.components import dump
from calib.config.prediction import PredictSettings, written_prediction
from calib.config.study import BackendSettings, Resources
from calib.engine.shelf import Shelf
from calib.engine.supply import Awaiting
from calib.errors import CalibError, InputError, listed
from calib.execution import external
from calib.execution.folder import locked, require_unused, terminate_as_interrupt
from calib.execution.workers import Observer, make_backend
from calib.files import file_hash, replacing, write_json
from calib.prediction import runs
from calib.prediction.calibration import Calibration, calibration_of, config_of, finished
from calib.prediction.conclusion import conclude, economic_outputs
from calib.prediction.parameter_draws import ParameterDraws
from calib.prediction.result import TABLES, TYPED, Prediction, read_record, tables_among
from calib.prediction.runs import PairedRuns, draw_tables
from calib.prediction.scenarios import Scenario, plan_scenarios
from calib.problem.findings import Findings
from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.records import (
    FORMAT_VERSION,
    PREDICTION,
    finite_or_none,
    for_parquet,
    is_prediction,
    logged_at,
    read_config,
    relocated,
    write_config,
    write_files,
)
from calib.report.page import Page, publish, store
from calib.settings import InputPath, Locate, Settings, parse
from calib.study.result import Result
from calib.study.reuse.sources import without_folders
from calib.tables.grid import Source
from calib.tracking.settings import Tracking
from calib.tracking.tracker import Tracker
from calib.user_models.fingerprints import fingerprint
from calib.user_models.sources import reference_to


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
    sets: ParameterDraws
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
        request["tracking"] = {"name": "mlflow", "uri": relocated(uri, result.out)}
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
    identity = identity_of(whole, plan.sets, plan.scenarios)
    out = request.out or (place_in(result.out, identity) if inside and result.out else None)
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
    draws = Shelf(stored_draws(scratch))
    shutil.rmtree(scratch, ignore_errors=True)
    return replace(prediction, out=None, _read_draws=draws.frame)


def stored_request(folder: Path) -> tuple[Result, dict[str, Any]]:
    """The study and the request from which the prediction in a folder was begun."""
    read_record(folder)
    config = read_config(folder / "config.yaml")
    if (study := config["study"]) is None:
        raise InputError(
            f"The prediction in {folder} is of a study that has no folder. To go on, call "
            "calib.predict again with the same Result, settings and `out`."
        )
    result = finished(folder / study)
    request = {key: value for key, value in config.items() if key in Request.model_fields}
    return result, relocated(request, folder / study) | {"out": str(folder)}


def _in_folder(
    plan: _Plan, out: Path, identity: dict[str, str], observer: Observer, told: Sequence[Source]
) -> Prediction:
    result, request = plan.calibration.result, plan.request
    require_free(out, identity)
    new = not is_prediction(out)
    with locked(out):
        require_free(out, identity)
        place = result.out and os.path.relpath(result.out, out)
        config = {"experiment": result.summary["experiment"], "study": place}
        config |= {key: each for key, each in dump(request).items() if key != "out"}
        remarks = []
        if told:
            reached = read_record(out).get("reached")
            if reached is None:
                raise InputError(f"The prediction in {out} has no runs to be told.")
            remarks = external.take_results(out, plan.problems[: reached + 1], told)[1]
        begin(out, config | {"predict": plan.written}, identity, result.summary["mlflow_run_id"])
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
            update(out, status="interrupted" if interrupted else "failed")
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
    request, settings, done = plan.request, plan.request.predict, list[runs.ScenarioRuns]()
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
                update(out, status="waiting", reached=len(done))
                return _waiting(
                    out, scenario, external.hand_out(out, problem, awaited.asked, offset)
                )
            # A slip in a name shows before the other scenarios have run.
            economic_outputs(settings, done)
    findings, paired = conclude(plan.calibration, settings, plan.sets, plan.usual, done)
    report = {
        "metrics": {name: finite_or_none(value) for name, value in findings.metrics.items()},
        "headlines": list(findings.headlines),
        "warnings": list(dict.fromkeys(findings.warnings)),
        "mlflow_run_id": None,
    }
    tables = tables_among(findings.files)
    if out is None:
        return Prediction(report, None, lambda: Shelf(draw_tables(paired)).frame(), **tables)
    write_tables(out, findings.files, paired)
    (out / "report.html").unlink(missing_ok=True)
    (publish if request.report else store)(_page(plan, findings, report["warnings"]), out)
    update(out, status="finished", report=report)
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


_OF_RUNS = ("scenarios", "draws", "repeats", "seed")
_MOST_CELLS_AS_TEXT = 2_000_000


def identity_of(
    written: Mapping[str, Any], sets: ParameterDraws, scenarios: list[Scenario]
) -> dict[str, str]:
    """Hashes that are equal for predictions that make the same runs, under names for a user."""
    drawn = pd.DataFrame(sets.columns).head(1000).to_csv(float_format="%.8g")
    fixed = [
        (e.name, e.value, e.expression) for s in scenarios for e in s.parameters if not e.prior
    ]
    code = sorted({file_hash(file) for each in scenarios for file in each.blueprint.inputs})
    parts = {key: without_folders(written.get(key)) for key in _OF_RUNS} | {
        "the calibrated sets or the priors": drawn,
        "parameters": [fixed, written.get("parameters")],
        "the model or its files": [code, [*map(_model_of, scenarios)]],
    }
    return {
        key: hashlib.sha256(repr(each).encode()).hexdigest()[:16] for key, each in parts.items()
    }


def _model_of(scenario: Scenario) -> list[Any]:
    """A function that lies in a file is the same whether it was passed or named."""
    function = getattr(scenario.model, "function", None)
    nameless = callable(function) and reference_to(function).startswith("<")
    settings = {
        key: each for key, each in scenario.written.items() if key not in ("timeout", "folder")
    }
    return [without_folders(settings), fingerprint(function) if nameless else ""]


def place_in(study: Path, identity: Mapping[str, str]) -> Path:
    """The folder of this very prediction, if it has begun, or else the first that is free."""
    names = itertools.chain(["prediction"], (f"prediction_{each}" for each in itertools.count(2)))
    return next(
        folder
        for folder in (study / name for name in names)
        if not folder.exists()
        or (is_prediction(folder) and read_record(folder)["identity"] == identity)
    )


def require_free(folder: Path, identity: Mapping[str, str]) -> None:
    """It must be unused, or hold the same prediction."""
    if not is_prediction(folder):
        require_unused(folder)
    elif changed := [
        k for k, each in read_record(folder)["identity"].items() if identity.get(k) != each
    ]:
        raise InputError(
            f"out: {shlex.quote(str(folder))} holds a prediction that differs in "
            f"{listed(changed)}, and is left as it is. Undo the change to go on with it, or name "
            "another folder."
        )


def begin(
    folder: Path, config: Mapping[str, Any], identity: Mapping[str, str], parent: str | None
) -> None:
    earlier = read_record(folder) if is_prediction(folder) else {"started": time.time()}
    write_config(folder, config)
    record = {"format_version": FORMAT_VERSION, "identity": identity, "parent": parent}
    write_json(folder / PREDICTION, earlier | record | {"status": "running"})


def update(folder: Path, **changes: Any) -> None:
    write_json(folder / PREDICTION, read_record(folder) | changes)


def write_tables(folder: Path, files: Mapping[str, Any], paired: PairedRuns) -> None:
    # The same runs may be summarised again with another cost or effect.
    for name in TABLES:
        (folder / f"{name}.csv").unlink(missing_ok=True)
    for name in (TYPED, "plots"):
        shutil.rmtree(folder / name, ignore_errors=True)
    copies = {
        f"{TYPED}/{name}.parquet": for_parquet(each) for name, each in tables_among(files).items()
    }
    write_files(folder, {**files, **copies})
    parts, cells = draw_tables(paired), 0
    first = next(parts)
    with (
        replacing(folder / "draws.parquet") as scratch,
        pq.ParquetWriter(scratch, first.schema) as writer,
    ):
        for part in itertools.chain([first], parts):
            writer.write_table(part)
            cells += part.num_rows * part.num_columns
    if cells <= _MOST_CELLS_AS_TEXT:
        write_files(folder, {"draws.csv": pd.read_parquet(folder / "draws.parquet")})


def stored_draws(folder: Path) -> Iterator[pa.Table]:
    with pq.ParquetFile(folder / "draws.parquet") as file:
        yield from map(file.read_row_group, range(file.num_row_groups))
