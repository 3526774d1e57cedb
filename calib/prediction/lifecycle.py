"""Starts and resumes predictions, and writes their folders.

Starting and resuming are one operation. A folder is known by hashes of all that decides its runs,
so asking for the same prediction again goes on from the ledgers that the folder holds.
"""

import itertools
import os
import shlex
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field

from calib.config.components import dump
from calib.config.prediction import PredictSettings, written_prediction
from calib.config.study import BackendSettings, Resources
from calib.engine.ledger.temporary import TemporaryLedger
from calib.engine.run_queue import Awaiting
from calib.errors import InputError, listed
from calib.execution.external import NumberedLedger, Receipt, hand_out, how_to_tell, take_results
from calib.execution.folder import (
    RunFolder,
    Waiting,
    require_unused,
    safe_name,
    terminate_as_interrupt,
)
from calib.execution.workers import Observer, make_backend
from calib.files import file_hash, replacing, short_hash, write_json
from calib.prediction.calibration import Calibration, calibration_of, finished_study, written_config
from calib.prediction.conclusion import conclude, economic_outputs
from calib.prediction.parameter_draws import ParameterDraws
from calib.prediction.result import (
    TABLES,
    TYPED,
    Prediction,
    PredictionReport,
    tables_among,
    with_draws,
)
from calib.prediction.runs import PairedRuns, ScenarioRuns, draw_tables, problem_of, simulate
from calib.prediction.scenarios import Scenario, plan_scenarios
from calib.problem.findings import Findings
from calib.problem.model import is_external
from calib.records import (
    FORMAT_VERSION,
    PREDICTION,
    finite_or_none,
    for_parquet,
    is_prediction,
    logged_at,
    read_config,
    read_record,
    relocated,
    write_config,
    write_files,
)
from calib.report.page import Page, publish, store
from calib.settings import InputPath, Locate, Settings, parse
from calib.study.result import Result, internals_of
from calib.study.reuse.sources import without_folders
from calib.tables.grid import Source
from calib.tracking.settings import Tracking
from calib.user_models.sources import fingerprint, reference_to

_HASHED_DRAWS = 1000
_MOST_CELLS_AS_TEXT = 2_000_000
"""A larger table of draws is written only as Parquet."""


class Request(Settings):
    """What to predict, and how to run it. The keys mean what they do in a study's config."""

    predict: PredictSettings = Field(default_factory=PredictSettings)
    backend: BackendSettings = Field(default_factory=BackendSettings)
    resources: Resources = Field(default_factory=Resources)
    tracking: Tracking = Field(default_factory=Tracking)
    report: bool = True
    out: InputPath | None = None


def request_of(result: Result) -> dict[str, Any]:
    """The request that a study's own config makes: its `predict` key, run as the study was."""
    written, plan = written_config(result), internals_of(result).plan
    keys = [key for key in Request.model_fields if key != "out" and written.get(key) is not None]
    request: dict[str, Any] = {"predict": {}} | {key: written[key] for key in keys}
    if plan and (own := plan.config.predict) and "<" in repr(request["predict"]):
        # The written form has only the names of objects from Python, which the plan still holds.
        request["predict"] = {key: getattr(own, key) for key in own.model_fields_set}
    if result.out and (uri := logged_at(result.out).get("uri")):
        request["tracking"] = {"name": "mlflow", "uri": relocated(uri, result.out)}
    if plan and (uri := plan.config.tracking.uri):
        # The written form lacks any credentials.
        request["tracking"] = request["tracking"] | {"uri": uri}
    return request


def stored_request(folder: Path) -> tuple[Result, dict[str, Any]]:
    """The study and the request from which the prediction in a folder was begun."""
    read_record(folder, PREDICTION)
    config = read_config(folder / "config.yaml")
    if (study := config["study"]) is None:
        raise InputError(
            f"The prediction in {folder} is of a study that has no folder. To go on, call "
            "calib.predict again with the same Result, settings and `out`."
        )
    result = finished_study(folder / study)
    request = {key: value for key, value in config.items() if key in Request.model_fields}
    return result, relocated(request, folder / study) | {"out": str(folder)}


def start(
    result: Result,
    given: Mapping[str, Any],
    observer: Observer,
    locate: Locate | None = None,
    *,
    inside: bool = False,
    told: Sequence[Source] = (),
) -> Prediction:
    """Run a prediction, or go on with it.

    Args:
        result: The finished study.
        given: The keys of a `Request`.
        observer: Hears of the progress.
        locate: Resolves the request's relative paths.
        inside: Whether a prediction without `out` goes into the study's own folder.
        told: Tables with the results of an external model.
    """
    plan = _make_plan(result, parse(Request, given, locate=locate), locate)
    out = plan.request.out
    if out is None and inside and result.out:
        out = _place_within(result.out, plan.identity)
    if plan.is_external and not (out and result.out):
        raise InputError("out: an external model needs a folder for the study, and one for this.")
    if out is not None:
        return _run_in(RunFolder(out, PREDICTION, observer.notice), plan, observer, told)
    if not plan.request.tracking.enabled:
        with terminate_as_interrupt():
            return _execute(plan, None, observer)
    folder = RunFolder.temporary(PREDICTION, observer.notice)
    prediction = _run_in(folder, plan, observer, told)
    if folder.run_id is None:
        return prediction
    draws = TemporaryLedger(_stored_draws(folder.path))
    folder.discard()
    return with_draws(replace(prediction, out=None), draws.frame)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PredictionPlan:
    calibration: Calibration
    request: Request
    draws: ParameterDraws
    unchanged: Scenario
    """The model and the parameters before any scenario's changes."""
    scenarios: list[Scenario]
    written: dict[str, Any]
    """The key `predict` for config.yaml."""

    @property
    def is_external(self) -> bool:
        return any(is_external(scenario.model) for scenario in self.scenarios)

    @cached_property
    def ledgers(self) -> list[NumberedLedger]:
        """Each scenario's ledger."""
        settings, targets = self.request.predict, self.calibration.main.declared_targets
        return [
            NumberedLedger(
                folder=f"scenarios/{position + 1}_{safe_name(scenario.name)}",
                first=position * settings.draws * settings.repeats,
                problem=problem_of(scenario, targets),
            )
            for position, scenario in enumerate(self.scenarios)
        ]

    @cached_property
    def identity(self) -> dict[str, str]:
        """Hashes that are equal for predictions that make the same runs.

        An error quotes the keys. Stored folders hold both keys and hashes, so neither can change.
        """
        settings = dump(self.request.predict) | self.written
        drawn = pd.DataFrame(self.draws.columns).head(_HASHED_DRAWS).to_csv(float_format="%.8g")
        fixed = [
            (parameter.name, parameter.value, parameter.expression)
            for scenario in self.scenarios
            for parameter in scenario.parameters
            if not parameter.prior
        ]
        files = {file_hash(file) for each in self.scenarios for file in each.blueprint.inputs}
        models = [_model_identity(scenario) for scenario in self.scenarios]
        of_runs = ("scenarios", "draws", "repeats", "seed")
        parts = {key: without_folders(settings.get(key)) for key in of_runs} | {
            "the calibrated sets or the priors": drawn,
            "parameters": [fixed, settings.get("parameters")],
            "the model or its files": [sorted(files), models],
        }
        return {key: short_hash(repr(part)) for key, part in parts.items()}

    def require_usable(self, folder: Path) -> None:
        """Refuse a folder unless it is unused, or holds this same prediction."""
        if not is_prediction(folder):
            require_unused(folder)
            return
        stored = read_record(folder, PREDICTION)["identity"]
        if changed := [key for key, digest in stored.items() if self.identity.get(key) != digest]:
            raise InputError(
                f"out: {shlex.quote(str(folder))} holds a prediction that differs in "
                f"{listed(changed)}, and is left as it is. Undo the change to go on with it, or "
                "name another folder."
            )


def _make_plan(result: Result, request: Request, locate: Locate | None) -> _PredictionPlan:
    settings = request.predict
    if (settings.cost or settings.effect or settings.thresholds) and len(settings.scenarios) < 2:
        raise InputError("predict: cost-effectiveness needs two or more scenarios to compare.")
    calibration = calibration_of(result, settings.model, settings.parameters)
    written = written_prediction(settings, calibration.main.chosen_model, locate)
    draws, unchanged, scenarios = plan_scenarios(calibration, settings, locate)
    return _PredictionPlan(
        calibration=calibration,
        request=request,
        draws=draws,
        unchanged=unchanged,
        scenarios=scenarios,
        written=written,
    )


def _model_identity(scenario: Scenario) -> list[Any]:
    """A function that lies in a file is the same whether it was passed or named."""
    function = getattr(scenario.model, "function", None)
    in_script = callable(function) and reference_to(function).startswith("<")
    settings = {
        key: each for key, each in scenario.written.items() if key not in ("timeout", "folder")
    }
    return [without_folders(settings), fingerprint(function) if in_script else ""]


def _place_within(study: Path, identity: Mapping[str, str]) -> Path:
    """The subfolder that holds this prediction, if it has begun, or else the first that is free."""
    folder, numbers = study / "prediction", itertools.count(2)
    while folder.exists():
        if is_prediction(folder) and read_record(folder, PREDICTION)["identity"] == identity:
            break
        folder = study / f"prediction_{next(numbers)}"
    return folder


def _run_in(
    folder: RunFolder, plan: _PredictionPlan, observer: Observer, told: Sequence[Source]
) -> Prediction:
    out = folder.path
    hint = f"To go on, ask for the same prediction again, with out={shlex.quote(str(out))}"
    with folder.claimed(plan.require_usable):
        receipt = _take_results(folder, plan, told) if told else None
        _write_record(folder, plan)
        try:
            with folder.running(plan.request.tracking, hint, external=plan.is_external):
                prediction = _execute(plan, folder, observer)
            prediction.report["mlflow_run_id"] = folder.run_id
        except Waiting as waiting:
            scenario = plan.scenarios[waiting.position["reached"]]
            report = PredictionReport(
                waiting=waiting.count,
                metrics={},
                headlines=[how_to_tell(out, waiting.count, scenario.name)],
                warnings=[],
                mlflow_run_id=None,
            )
            prediction = Prediction(report, out)
    if receipt:
        prediction.report["headlines"].insert(0, receipt.headline)
        prediction.report["warnings"] += receipt.warnings
    return prediction


def _take_results(folder: RunFolder, plan: _PredictionPlan, told: Sequence[Source]) -> Receipt:
    if (reached := folder.read().get("reached")) is None:
        raise InputError(f"The prediction in {folder.path} has no runs to be told.")
    return take_results(folder.path, plan.ledgers[: reached + 1], told)


def _write_record(folder: RunFolder, plan: _PredictionPlan) -> None:
    """Write config.yaml and prediction.json. The study is named by a relative path."""
    out, study = folder.path, plan.calibration.result
    config = {
        "experiment": study.summary["experiment"],
        "study": study.out and os.path.relpath(study.out, out),
        **{key: value for key, value in dump(plan.request).items() if key != "out"},
        "predict": plan.written,
    }
    record = folder.read() if is_prediction(out) else {"started": time.time()}
    record |= {
        "format_version": FORMAT_VERSION,
        "identity": plan.identity,
        "parent": study.summary["mlflow_run_id"],
        "status": "running",
    }
    write_config(out, config)
    write_json(out / PREDICTION, record)


def _execute(plan: _PredictionPlan, folder: RunFolder | None, observer: Observer) -> Prediction:
    """Simulate and summarise the scenarios, and write the results to any folder."""
    runs = _simulate_all(plan, folder.path if folder else None, observer)
    settings = plan.request.predict
    findings, paired = conclude(plan.calibration, settings, plan.draws, plan.unchanged, runs)
    report = PredictionReport(
        metrics={name: finite_or_none(value) for name, value in findings.metrics.items()},
        headlines=list(findings.headlines),
        warnings=list(dict.fromkeys(findings.warnings)),
        mlflow_run_id=None,
    )
    tables = tables_among(findings.files)
    if folder is None:
        prediction = Prediction(report, None, **tables)
        return with_draws(prediction, lambda: TemporaryLedger(draw_tables(paired)).frame())
    _write_tables(folder.path, findings.files, paired)
    (folder.path / "report.html").unlink(missing_ok=True)
    page = _page(plan, findings, report["warnings"])
    if plan.request.report:
        publish(page, folder.path)
    else:
        store(page, folder.path)
    folder.update(report=report)
    return Prediction(report, folder.path, **tables)


def _simulate_all(
    plan: _PredictionPlan, out: Path | None, observer: Observer
) -> list[ScenarioRuns]:
    request, done = plan.request, list[ScenarioRuns]()
    with closing(make_backend(request.backend, observer.notice)) as backend, closing(observer):
        for scenario, ledger in zip(plan.scenarios, plan.ledgers, strict=True):
            try:
                runs = simulate(
                    scenario,
                    ledger.problem,
                    request.predict,
                    backend=backend,
                    resources=request.resources,
                    folder=out / ledger.folder if out else None,
                    observer=observer,
                )
            except Awaiting as awaited:
                assert out
                count = hand_out(out, ledger.problem, awaited.asked, ledger.first)
                raise Waiting(count, reached=len(done)) from None
            done.append(runs)
            # A misspelt cost or effect is refused before the other scenarios have run.
            economic_outputs(request.predict, [runs])
    return done


def _write_tables(out: Path, files: Mapping[str, Any], paired: PairedRuns) -> None:
    # The same runs may have been summarised before, with another cost or effect.
    for name in TABLES:
        (out / f"{name}.csv").unlink(missing_ok=True)
    for name in (TYPED, "plots"):
        shutil.rmtree(out / name, ignore_errors=True)
    typed = {f"{TYPED}/{name}.parquet": for_parquet(t) for name, t in tables_among(files).items()}
    write_files(out, {**files, **typed})
    parts, cells = draw_tables(paired), 0
    first = next(parts)
    with (
        replacing(out / "draws.parquet") as scratch,
        pq.ParquetWriter(scratch, first.schema) as writer,
    ):
        for part in itertools.chain([first], parts):
            writer.write_table(part)
            cells += part.num_rows * part.num_columns
    if cells <= _MOST_CELLS_AS_TEXT:
        write_files(out, {"draws.csv": pd.read_parquet(out / "draws.parquet")})


def _stored_draws(out: Path) -> Iterator[pa.Table]:
    with pq.ParquetFile(out / "draws.parquet") as file:
        yield from map(file.read_row_group, range(file.num_row_groups))


def _page(plan: _PredictionPlan, findings: Findings, warnings: list[str]) -> Page:
    settings, summary = plan.request.predict, plan.calibration.result.summary
    repeats = f" × {settings.repeats:,} repeats" if settings.repeats > 1 else ""
    return Page(
        title=f"{summary['experiment']}: prediction",
        about="",
        facts={
            "Calibrated by": summary["strategy"],
            "Scenarios": str(len(plan.scenarios)),
            "Draws": f"{findings.metrics['draws']:,}{repeats}",
            "Distinct sets": f"{findings.metrics['distinct_sets']:,}",
            "Effective sets": f"{findings.metrics['effective_sets']:,.0f}",
            "Seed": str(settings.seed),
        },
        headlines=findings.headlines,
        warnings=warnings,
        sections=findings.sections,
    )
