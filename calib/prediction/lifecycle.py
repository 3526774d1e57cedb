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
from contextlib import closing, contextmanager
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
from calib.engine.backends.contract import Backend
from calib.engine.ledger.rows import LedgerColumns
from calib.engine.ledger.storage import tables_in
from calib.engine.ledger.temporary import TemporaryLedger
from calib.engine.reproducibility import can_change_unseen, changed_output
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
from calib.execution.workers import Observer, job_of, make_backend
from calib.files import file_hash, replacing, short_hash, write_json
from calib.prediction.calibration import Calibration, calibration_of, finished_study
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
    STUDY,
    finite_or_none,
    for_parquet,
    is_prediction,
    logged_at,
    read_config,
    read_record,
    relocation_of,
    write_config,
    write_files,
)
from calib.report.page import Page, publish, store
from calib.settings import InputPath, Locate, Settings, parse, portable_path
from calib.study.fitted_stage import written_config
from calib.study.record import runnable_config
from calib.study.result import Result, internals_of
from calib.study.reuse.copying import HOW_TO_TRUST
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
    trust_model: bool = False
    out: InputPath | None = None


_FOR_ONE_CALL = ("out", "trust_model")
"""The keys of a request that are neither taken from the study nor stored."""


def request_of(result: Result) -> dict[str, Any]:
    """The request that a study's own config makes: its `predict` key, run as the study was."""
    written, plan = written_config(result), internals_of(result).plan
    inherited = (key for key in Request.model_fields if key not in _FOR_ONE_CALL)
    keys = [key for key in inherited if written.get(key) is not None]
    request: dict[str, Any] = {"predict": {}} | {key: written[key] for key in keys}
    if plan and (own := plan.config.predict) and "<" in repr(request["predict"]):
        # The written form has only the names of objects from Python, which the plan still holds.
        request["predict"] = {key: getattr(own, key) for key in own.model_fields_set}
    if result.out and (uri := logged_at(result.out).get("uri")):
        request["tracking"] = {"name": "mlflow", "uri": uri}
    if plan and (uri := plan.config.tracking.uri):
        # The written form lacks any credentials.
        request["tracking"] = request["tracking"] | {"uri": uri}
    return request


@contextmanager
def blaming_stored_config(result: Result, how_to_replace: str) -> Iterator[None]:
    """Add to any error in the block that the key `predict` is the one that the study stored."""
    try:
        yield
    except InputError as error:
        if not (result.out and written_config(result).get("predict")):
            raise
        raise InputError(
            f"{error}\nThe key `predict` was read from {result.out / 'config.yaml'}, the config "
            f"that was stored when the study ran. {how_to_replace}"
        ) from None


def stored_request(folder: Path) -> tuple[Result, dict[str, Any]]:
    """The study and the request from which the prediction in a folder was begun."""
    read_record(folder, PREDICTION)
    if (study := read_config(folder / "config.yaml")["study"]) is None:
        raise InputError(
            f"The prediction in {folder} is of a study that has no folder. To go on, call "
            "calib.predict again with the same Result, settings and `out`."
        )
    place = folder / study
    if not (place / STUDY).is_file():
        place = relocation_of(folder).path(f"{study}/{STUDY}").parent
    config = runnable_config(folder)
    request = {key: value for key, value in config.items() if key in Request.model_fields}
    return finished_study(place), request | {"out": str(folder)}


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
    request = parse(Request, given, locate=locate)
    with (
        closing(make_backend(request.backend, observer.notice)) as backend,
        terminate_as_interrupt(),
    ):
        plan = _make_plan(result, request, backend, locate)
        if not request.trust_model:
            plan.calibration.verify(backend, request.resources)
        out = request.out
        if out is None and inside and result.out:
            out = _place_within(result.out, plan)
        elif out is not None:
            plan.require_unchanged(out)
        return _run(plan, out, observer, told)


def _run(
    plan: "_PredictionPlan", out: Path | None, observer: Observer, told: Sequence[Source]
) -> Prediction:
    if plan.is_external and not (out and plan.calibration.result.out):
        raise InputError("out: an external model needs a folder for the study, and one for this.")
    if out is not None:
        return _run_in(RunFolder(out, PREDICTION, observer.notice), plan, observer, told)
    if not plan.request.tracking.enabled:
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
    backend: Backend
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
    def inputs(self) -> dict[str, str]:
        """The hash of each file that the scenarios' models read, by its path."""
        files = {file for each in self.scenarios for file in each.blueprint.inputs}
        return {portable_path(file): file_hash(file) for file in sorted(files)}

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
        files = set(self.inputs.values())
        models = [_model_identity(scenario) for scenario in self.scenarios]
        of_runs = ("scenarios", "draws", "repeats", "seed")
        parts = {key: without_folders(settings.get(key)) for key in of_runs} | {
            "the calibrated sets or the priors": drawn,
            "parameters": [fixed, settings.get("parameters")],
            "the model or its files": [sorted(files), models],
            "the calibrated values": [
                (each.name, f"{each.start:.8g}")
                for each in self.unchanged.parameters
                if each.prior and each.name not in self.draws.columns
            ],
        }
        return {key: short_hash(repr(part)) for key, part in parts.items()}

    def differences(self, folder: Path) -> list[str]:
        """Name the parts of the `identity` in which a folder's prediction is another."""
        stored = read_record(folder, PREDICTION)["identity"]
        return [key for key, digest in stored.items() if self.identity.get(key) != digest]

    def changed_output(self, folder: Path) -> str | None:
        """Repeat a stored run of each scenario, and describe an output that now differs."""
        for numbered in () if self.request.trust_model else self.ledgers:
            problem, ledger = numbered.problem, folder / numbered.folder / "evaluations"
            first = next(tables_in(ledger), None) if can_change_unseen(problem.model) else None
            if first is None:
                continue
            columns = LedgerColumns.of(problem)
            names, job = (
                columns.read_auxiliary(first.schema),
                job_of(problem, self.request.resources),
            )
            if names and (
                change := changed_output(problem, columns.rows(first), self.backend, job, names)
            ):
                return change
        return None

    def require_unchanged(self, folder: Path) -> None:
        """Refuse a folder whose stored runs the model no longer gives."""
        self.require_usable(folder)
        if change := self.changed_output(folder):
            raise InputError(
                f"The model or its data has changed since the prediction in {folder} began: at a "
                f"stored run's parameters and seed, {change}. The folder is left as it is. Undo "
                f"the change, or name another `out`. {HOW_TO_TRUST}"
            )

    def require_usable(self, folder: Path) -> None:
        """Refuse a folder unless it is unused, or holds this same prediction."""
        if not is_prediction(folder):
            require_unused(folder)
            return
        if changed := self.differences(folder):
            raise InputError(
                f"out: {shlex.quote(str(folder))} holds a prediction that differs in "
                f"{listed(changed)}, and is left as it is. Undo the change to go on with it, or "
                "name another folder."
            )


def _make_plan(
    result: Result, request: Request, backend: Backend, locate: Locate | None
) -> _PredictionPlan:
    settings = request.predict
    if (settings.cost or settings.effect or settings.thresholds) and len(settings.scenarios) < 2:
        raise InputError("predict: cost-effectiveness needs two or more scenarios to compare.")
    calibration = calibration_of(result, settings.model, settings.parameters)
    written = written_prediction(settings, calibration.main.chosen_model, locate)
    draws, unchanged, scenarios = plan_scenarios(calibration, settings, locate)
    return _PredictionPlan(
        calibration=calibration,
        request=request,
        backend=backend,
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


def _place_within(study: Path, plan: _PredictionPlan) -> Path:
    """The subfolder that holds this prediction, if it has begun, or else the first that is free."""
    folder, numbers = study / "prediction", itertools.count(2)
    while folder.exists():
        if is_prediction(folder) and not (plan.differences(folder) or plan.changed_output(folder)):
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
    """Write config.yaml and prediction.json."""
    out, study, move = folder.path, plan.calibration.result, relocation_of(folder.path)
    request = {key: each for key, each in dump(plan.request).items() if key not in _FOR_ONE_CALL}
    config = {
        "experiment": study.summary["experiment"],
        "study": study.out and Path(os.path.relpath(study.out, out)).as_posix(),
        **move.relative(request | {"predict": plan.written}),
    }
    inputs = {move.relative_text(path): digest for path, digest in plan.inputs.items()}
    record = {"started": time.time(), "folder": str(move.written_in), "inputs": inputs}
    record |= folder.read() if is_prediction(out) else {}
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
    with closing(plan.backend) as backend, closing(observer):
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
