"""Calibration and prediction from a script or a notebook.

Each function here turns its arguments into the config that the command line would build, so that
both give the same results.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypeVar

import pandas as pd

from calib import catalog
from calib.config.arguments import with_config, with_workers
from calib.config.planner import make_plan
from calib.config.prediction import PredictSettings
from calib.config.study import BackendSettings, StudyConfig, with_replacements
from calib.errors import InputError, nearest_name
from calib.execution.folder import require_unused
from calib.execution.workers import Observer, Unobserved
from calib.prediction import lifecycle as predictions
from calib.prediction.calibration import finished_study
from calib.prediction.result import Prediction
from calib.problem.blueprint import ModelSettings
from calib.problem.problem import Noise
from calib.problem.search import Strategy
from calib.records import is_prediction
from calib.study import comparison, lifecycle
from calib.study.result import Result


class _ToDataFrame(Protocol):
    """An xarray DataArray or Dataset."""

    def to_dataframe(self) -> Any: ...


class _ToPandas(Protocol):
    """A Polars or Arrow table."""

    def to_pandas(self) -> Any: ...


PathArgument: TypeAlias = str | PathLike[str]
ModelArgument: TypeAlias = Callable[..., Any] | ModelSettings | Mapping[str, Any] | str
ParametersArgument: TypeAlias = Mapping[str, Any] | pd.DataFrame | pd.Series | Result | PathArgument
TargetsArgument: TypeAlias = (
    Mapping[Any, Any] | pd.DataFrame | pd.Series | _ToDataFrame | _ToPandas | PathArgument
)
RunsArgument: TypeAlias = Result | pd.DataFrame | PathArgument
TableArgument: TypeAlias = pd.DataFrame | PathArgument


def calibrate(
    model: ModelArgument,
    parameters: ParametersArgument | None = None,
    targets: TargetsArgument | Sequence[TargetsArgument] | None = None,
    *,
    strategy: str | Strategy | Mapping[str, Any] | None = None,
    distance: str | Callable[..., float] | Mapping[str, Any] | None = None,
    likelihood: str | Callable[..., float] | Mapping[str, Any] | None = None,
    budget: int | None = None,
    seed: int = 0,
    backend: str | Mapping[str, Any] = "local",
    out: PathArgument | None = None,
    tracking: bool | str | Mapping[str, Any] = False,
    workers: int | None = None,
    keys: str | Sequence[str] | None = None,
    align: str | Mapping[str, Any] | None = None,
    repeats: int | Sequence[int] | None = None,
    noise: Noise | None = None,
    constraints: Sequence[str] = (),
    reuse: RunsArgument | Sequence[RunsArgument] | None = None,
    trust_model: bool = False,
    parallel: int = 1,
    time_limit: float | None = None,
    experiment: str = "study",
    config: Mapping[str, Any] | None = None,
    progress: bool = False,
    **settings: Any,
) -> Result:
    """Fit a model's parameters to targets. Nothing is written unless `out` or `tracking` asks.

    Args:
        model: A function `(params, rng) -> outputs` on dicts, an R function as
            "model.R:simulate", a `Function`, a `Command` or `External()`.
        parameters: By name: a scipy.stats prior, `(low, high)`, a fixed number, an expression,
            or a dict as in a config. A table of parameters will also do, and so will an earlier
            study, whose posterior becomes the prior.
        targets: Values by name, a long or wide table (a DataFrame or a path), or a list of those.
        strategy: A name from `calib list`, or an instance such as `calib.strategies.SMC()`. By
            default it is "auto" if every target has an error or a likelihood, and otherwise "smc".
        distance: A name ("euclidean" by default) or a function `(simulated, observed)` of dicts.
        likelihood: A family for the targets that name none, such as "poisson"; families by
            series; or a function `(simulated, observed, params)` that gives the log-likelihood.
        budget: The most new simulations allowed.
        seed: One seed gives one result on any backend, with one kind of processor.
        backend: "local", "ray", or `{"name": "ray", "address": ...}`.
        out: A new folder for the ledger, tables and report.
        tracking: True logs to MLflow; so does a tracking URI.
        workers: How many simulations run at once. 0 runs the model in this process.
        keys: The columns of the targets by which they are joined to the outputs.
        align: How a finer output meets its targets, for all series or by name: "exact",
            "interpolate", or the "sum" or "mean" over the period up to each observation. Its
            keys "shift" and "stretch" name parameters that move the outputs in time.
        repeats: Makes each evaluation the mean of this many runs. A strategy that is given by
            name, and has a setting `repeats`, gets it instead.
        noise: What the model's noise means: "real" if the data are one run of such a process, or
            "sampling" if the simulated population is merely small.
        constraints: Conditions on the parameters, such as "a < b".
        reuse: Earlier runs: an output folder, a `Result`, a table with a column for each
            parameter and output, or a list of those.
        trust_model: Takes those runs even if they seem to come from another model.
        parallel: How many workers the strategy should keep busy.
        time_limit: The most seconds of search.
        experiment: The study's name in the report and in MLflow.
        config: Further keys of a config, such as `stages` or `resources`.
        progress: Whether to show a progress bar.
        **settings: The settings of a strategy that is given by name.

    Returns:
        The result. Read `summary["converged"]` before relying on it.

    Raises:
        InputError: If an argument, or a file that it names, is wrong.
        ModelError: If the model gives no usable result.

    Examples:
        >>> result = calibrate(
        ...     lambda params, rng: {"area": params["side"] ** 2},
        ...     parameters={"side": (0, 10)},
        ...     targets={"area": 16.0},
        ...     strategy="sobol",
        ...     budget=1024,
        ... )
        >>> round(result.best["side"], 1)
        4.0
    """
    _refuse_misspelt_arguments(strategy, settings)
    if settings and not isinstance(strategy, str | None):
        raise InputError("Give a strategy's settings either to its class or as keywords, not both.")
    if noise is not None and "_target_" in settings:
        # A user's own strategy may have a setting of that name.
        settings["noise"], noise = noise, None
    if isinstance(strategy, str):
        if repeats is not None and catalog.has_setting(strategy, "repeats"):
            settings["repeats"], repeats = repeats, None
        if settings.get("name", strategy) != strategy:
            raise InputError("The strategy is given twice, as `strategy` and as `name`. Keep one.")
        strategy = {"name": strategy, **settings}
    given = {
        "experiment": experiment,
        "model": model,
        "parameters": parameters,
        "targets": targets,
        "keys": keys if keys is None or isinstance(keys, str) else list(keys),
        "align": align,
        "repeats": repeats,
        "noise": noise,
        "constraints": constraints if isinstance(constraints, str) else list(constraints or ()),
        "distance": distance,
        "likelihood": likelihood,
        "strategy": strategy or settings or None,
        "budget": budget,
        "reuse": reuse,
        "trust_model": trust_model,
        "parallel": parallel,
        "time_limit": time_limit,
        "seed": seed,
        "out": out and Path(out),
        "backend": backend,
        "tracking": tracking,
    }
    defaults = {key: each.default for key, each in inspect.signature(calibrate).parameters.items()}
    given = with_config(given, config, defaults)
    given["backend"] = with_workers(given["backend"], workers)
    plan, observer = make_plan(given), _observer(progress)
    return _warned(lifecycle.start(plan, plan.config.out, observer), observer)


def resume(
    out: PathArgument,
    model: ModelArgument | None = None,
    *,
    workers: int | None = None,
    progress: bool = False,
    **changes: Any,
) -> Result | Prediction:
    """Go on with an interrupted study or prediction, or with a finished study and more `budget`.

    Nothing is pickled, so whatever lived in a script or notebook must be passed again.

    Args:
        out: The output folder.
        model: The model, if it lived in a script or notebook.
        workers: How many simulations run at once. 0 runs the model in this process.
        progress: Whether to show a progress bar.
        **changes: A new `budget`, `time_limit`, `backend` or `tracking`. Also a `distance` or
            `likelihood` function from a script, and `parameters` if a prior is not one of
            scipy's named ones.

    Returns:
        A `Result` for a study's folder, and a `Prediction` for a prediction's.
    """
    folder, observer = Path(out).resolve(), _observer(progress)
    replacements = {"model": model, **changes}
    if is_prediction(folder):
        study, request = predictions.stored_request(folder)
        request = _changed_request(request, replacements, workers)
        return _warned(predictions.start(study, request, observer), observer)

    def change(stored: dict[str, Any]) -> dict[str, Any]:
        config = with_replacements(stored, replacements)
        backend = with_workers(config["backend"], workers, stored="backend" not in changes)
        return config | {"backend": backend}

    return _warned(lifecycle.resume(folder, change, observer), observer)


def tell(
    out: PathArgument, *results: TableArgument | list[TableArgument], **changes: Any
) -> Result | Prediction:
    """Give a study or a prediction the results of its external model, and go on from them.

    Args:
        out: The output folder, whose to_run.csv listed the runs.
        *results: Tables with the column `evaluation`, and the outputs.
        **changes: As for `resume`, a `distance` or `likelihood` function from a script.

    Returns:
        A `Result` or a `Prediction`. Until a study has finished, `summary["waiting"]` counts the
        runs in its to_run.csv. A prediction has that in `report["waiting"]`.
    """
    given = (one for each in results for one in (each if isinstance(each, list) else [each]))
    tables = [each if isinstance(each, pd.DataFrame) else Path(each) for each in given]
    folder, observer = Path(out).resolve(), _observer(progress=False)
    if is_prediction(folder):
        study, request = predictions.stored_request(folder)
        request = _changed_request(request, changes, None)
        return _warned(predictions.start(study, request, observer, told=tables), observer)
    change = partial(with_replacements, given=changes)
    return _warned(lifecycle.tell(folder, tables, change, observer), observer)


def load(out: PathArgument) -> Result | Prediction:
    """Open the output folder of a finished study or prediction.

    `Result.load` and `Prediction.load` do the same for one kind, which a type checker then knows.
    """
    return Prediction.load(out) if is_prediction(Path(out)) else Result.load(out)


def predict(
    result: Result | PathArgument,
    model: ModelArgument | None = None,
    *,
    scenarios: Mapping[str, Mapping[str, Any] | None] | None = None,
    parameters: ParametersArgument | None = None,
    draws: int | None = None,
    repeats: int | None = None,
    seed: int | None = None,
    cost: str | None = None,
    effect: str | None = None,
    thresholds: float | Sequence[float] | None = None,
    out: PathArgument | None = None,
    backend: str | Mapping[str, Any] | None = None,
    workers: int | None = None,
    tracking: bool | str | Mapping[str, Any] | None = None,
    progress: bool = False,
    config: Mapping[str, Any] | None = None,
) -> Prediction:
    """Run scenarios over a study's calibrated sets. What is not given is as in the study's config.

    Args:
        result: A finished study, or its output folder. Its own files are never changed.
        model: Replaces the study's own. It is needed if that lived in a script, and only the
            folder is given.
        scenarios: By name, what each changes: parameters, to a value or an expression such as
            "0.8 * beta", and under "model" the model's settings. The first is the comparator.
        parameters: Priors or values for parameters that were not calibrated.
        draws: How many parameter sets each scenario runs; 1,000 by default.
        repeats: Runs of each set, which tell a model's noise from the parameters' uncertainty.
        seed: As for `calibrate`.
        cost: The output that is a cost, for a cost-effectiveness analysis.
        effect: The output that is its benefit.
        thresholds: Willingness to pay for a unit of effect.
        out: A folder for the ledger, tables and report. The same call goes on from what it holds.
        backend: As for `calibrate`.
        workers: How many simulations run at once. 0 runs the model in this process.
        tracking: As for `calibrate`. The run is a child of the study's.
        progress: Whether to show a progress bar.
        config: The further keys `resources` and `report`.

    Examples:
        >>> def simulate(params):
        ...     return {"cases": 1000 * params["risk"]}
        >>> targets = {"cases": {"value": 200, "se": 10}}
        >>> result = calibrate(simulate, {"risk": (0, 1)}, targets, budget=1000, workers=0)
        >>> prediction = predict(result, scenarios={"usual": {}, "masks": {"risk": "0.9 * risk"}})
        >>> prediction.differences[["mean", "low", "high"]].round().to_numpy().tolist()
        [[-20.0, -22.0, -18.0]]
    """
    study, observer = finished_study(result), _observer(progress)
    changes = {
        "model": model,
        "scenarios": scenarios,
        "parameters": parameters,
        "draws": draws,
        "repeats": repeats,
        "seed": seed,
        "cost": cost,
        "effect": effect,
        "thresholds": thresholds,
        "out": out and Path(out),
        "backend": backend,
        "tracking": tracking,
    }
    request = _changed_request(predictions.request_of(study), with_config(changes, config), workers)
    blame = predictions.blaming_stored_config(study, "An argument replaces its entry there.")
    with blame if scenarios is None else nullcontext():
        return _warned(predictions.start(study, request, observer), observer)


def compare(
    folders: Sequence[PathArgument] | PathArgument,
    model: ModelArgument | None = None,
    *,
    distance: Callable[..., float] | None = None,
    likelihood: Callable[..., float] | None = None,
    repeats: int = comparison.REPEATS,
    out: PathArgument | None = None,
) -> pd.DataFrame:
    """Rank finished studies, with their estimates, and warn if converged ones disagree.

    Converged runs come first. Posteriors are measured against the most trusted one, and other fits
    by the distances of their best sets, simulated again on new seeds.

    Runs of `bayes` on different models are ranked by their evidence instead, with a
    `bayes_factor` and a `probability`. That needs no simulations.

    Args:
        folders: Output folders, or folders that hold some.
        model: The model, if it lived in a script or notebook.
        distance: Likewise a distance function.
        likelihood: Likewise a likelihood function.
        repeats: How often each best set of a noisy model is simulated.
        out: A new folder, to which a page with the comparison is written.

    Returns:
        The ranking, with the best first.
    """
    if out:
        require_unused(Path(out))
    several = [folders] if isinstance(folders, str | PathLike) else folders
    finished, failures = comparison.find_runs([Path(folder) for folder in several])
    given = {"model": model, "distance": distance, "likelihood": likelihood}
    compared = comparison.compare_runs(finished, failures, repeats, BackendSettings(), given)
    if out:
        comparison.write_comparison(compared, Path(out))
    for text in compared.cautions:
        warnings.warn(text, stacklevel=2)
    return compared.ranking


def _refuse_misspelt_arguments(strategy: Any, settings: Mapping[str, Any]) -> None:
    """Refuse a keyword that `calibrate` took for a strategy's setting, but that is meant for it.

    Any other unknown keyword is left for the strategy to refuse.
    """
    name = settings.get("name", "smc") if strategy is None else strategy
    own: list[str] = []
    if isinstance(name, str) and settings:
        if name not in catalog.entries("strategy") or "_target_" in settings:
            return
        # `auto` hands settings that are not its own to smc.
        for each in (name, "smc") if name == "auto" else (name,):
            own += catalog.class_of("strategy", each).model_fields
    arguments = [each for each in inspect.signature(calibrate).parameters if each != "settings"]
    for key in settings:
        if key in own:
            continue
        nearest = nearest_name(key, [*arguments, *StudyConfig.model_fields, *own])
        if nearest in arguments:
            raise InputError(f"calibrate has no argument {key!r}. Did you mean {nearest!r}?")
        if nearest in StudyConfig.model_fields.keys() - own:
            raise InputError(
                f"calibrate has no argument {key!r}, but takes {nearest!r} as part of `config`: "
                f"config={{{nearest!r}: …}}."
            )


def _changed_request(
    request: dict[str, Any], changes: Mapping[str, Any], workers: int | None
) -> dict[str, Any]:
    """Change a prediction's request by the arguments that are not None."""
    given = {key: value for key, value in changes.items() if value is not None}
    of_predict = {key: given.pop(key) for key in given.keys() & PredictSettings.model_fields}
    if given.get("tracking") is True and request["tracking"]["name"] == "mlflow":
        # The study's own store is kept, and not replaced by the default one.
        del given["tracking"]
    changed = request | given | {"predict": request["predict"] | of_predict}
    backend = with_workers(changed["backend"], workers, stored="backend" not in given)
    return changed | {"backend": backend}


class _WarningObserver(Unobserved):
    """Shows no progress, and issues each notice as a Python warning."""

    def __init__(self) -> None:
        self.issued: set[str] = set()

    def notice(self, text: str) -> None:
        self.issued.add(text)
        warnings.warn(text, stacklevel=2)


def _observer(progress: bool) -> Observer:
    if not progress:
        return _WarningObserver()
    from calib.report.terminal import ProgressBars

    return ProgressBars()


_Finished = TypeVar("_Finished", Result, Prediction)


def _warned(finished: _Finished, observer: Observer) -> _Finished:
    """Issue, at the user's own line, the warnings that were not issued along the way."""
    issued = observer.issued if isinstance(observer, _WarningObserver) else set()
    if isinstance(finished, Result):
        texts = finished.summary["warnings"]
    else:
        texts = finished.report["warnings"]
    for text in texts:
        if text not in issued:
            warnings.warn(text, stacklevel=3)
    return finished
