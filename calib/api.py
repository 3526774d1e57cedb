"""Calibration and prediction from a script or a notebook."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from calib import catalog
from calib.config.planner import make_plan
from calib.config.prediction import PredictSettings
from calib.config.study import BackendSettings, with_replacements
from calib.errors import InputError
from calib.execution.folder import require_unused
from calib.execution.workers import Observer, Unobserved
from calib.prediction import lifecycle as predictions
from calib.prediction.calibration import finished
from calib.prediction.result import Prediction, load_prediction
from calib.problem.blueprint import ModelSettings
from calib.problem.search import Strategy
from calib.records import is_prediction
from calib.study import comparison, lifecycle
from calib.study.result import Result
from calib.study.result import load as load_result

_Model = Callable[..., Any] | ModelSettings | Mapping[str, Any] | str


class _Warns(Unobserved):
    def __init__(self) -> None:
        self.told: set[str] = set()

    def notice(self, text: str) -> None:
        self.told.add(text)
        warnings.warn(text, stacklevel=2)


def calibrate(
    model: _Model,
    parameters: Any = None,
    targets: Any = None,
    *,
    strategy: str | Strategy | None = None,
    distance: str | Callable[..., float] | Mapping[str, Any] | None = None,
    likelihood: str | Callable[..., float] | Mapping[str, Any] | None = None,
    budget: int | None = None,
    seed: int = 0,
    backend: str | Mapping[str, Any] = "local",
    out: str | PathLike[str] | None = None,
    tracking: bool | str | Mapping[str, Any] = False,
    workers: int | None = None,
    keys: str | Sequence[str] | None = None,
    align: str | Mapping[str, Any] | None = None,
    repeats: Any = None,
    constraints: Sequence[str] = (),
    reuse: Any = None,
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
            or a dict as in a config.
        targets: Values by name, a long or wide table (a DataFrame or a path), or a list of those.
        strategy: A name from `calib list`. By default "auto" under a likelihood, or for a model
            without noise whose targets all have an `se`; otherwise "smc".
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
        repeats: Makes each evaluation the mean of this many runs. A strategy that has a setting of
            this name gets it instead.
        constraints: Conditions on the parameters, such as "a < b".
        reuse: Earlier runs: an output folder, a `Result`, a table with a column for each
            parameter and output, or a list of those.
        trust_model: Takes them even if they seem to come from another model.
        parallel: How many workers the strategy should keep busy.
        time_limit: The most seconds of search.
        experiment: The study's name in the report and in MLflow.
        config: Further keys of a config, such as `stages` or `resources`.
        progress: Whether to show a progress bar.
        settings: The strategy's settings.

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
    if settings and not isinstance(strategy, str | None):
        raise InputError("Give a strategy's settings either to its class or as keywords, not both.")
    if (
        repeats is not None
        and isinstance(strategy, str)
        and catalog.has_setting(strategy, "repeats")
    ):
        settings["repeats"], repeats = repeats, None
    given = {
        "experiment": experiment,
        "model": model,
        "parameters": parameters,
        "targets": targets,
        "keys": keys if keys is None or isinstance(keys, str) else list(keys),
        "align": align,
        "repeats": repeats,
        "constraints": constraints if isinstance(constraints, str) else list(constraints or ()),
        "distance": distance,
        "likelihood": likelihood,
        "strategy": {"name": strategy, **settings}
        if isinstance(strategy, str)
        else strategy or settings or None,
        "budget": budget,
        "reuse": reuse,
        "trust_model": trust_model,
        "parallel": parallel,
        "time_limit": time_limit,
        "seed": seed,
        "out": out and Path(out),
        "backend": _with_workers(backend, workers),
        "tracking": tracking,
        **(config or {}),
    }
    plan = make_plan(given)
    observer = _observer(progress)
    return _warned(lifecycle.start(plan, plan.config.out, observer), observer)


def resume(
    out: str | PathLike[str],
    model: _Model | None = None,
    *,
    workers: int | None = None,
    progress: bool = False,
    **changes: Any,
) -> Any:
    """Go on with an interrupted study or prediction, or with a finished study and more `budget`.

    Nothing is pickled, so a `model` from a script or notebook must be passed again, as must a
    `distance` or `likelihood` function, and `parameters` if a prior is not one of scipy's named
    ones. `budget`, `time_limit`, `backend` and `tracking` may change.
    """
    if is_prediction(folder := Path(out).resolve()):
        study, request = predictions.stored_request(folder)
        return _predicted(study, request, {"model": model, **changes}, workers, progress)

    def change(stored: dict[str, Any]) -> dict[str, Any]:
        config = with_replacements(stored, {"model": model, **changes})
        return config | {"backend": _with_workers(config["backend"], workers)}

    observer = _observer(progress)
    return _warned(lifecycle.resume(Path(out).resolve(), change, observer), observer)


def tell(out: str | PathLike[str], *results: Any, **changes: Any) -> Any:
    """Give a study the results of its external model: tables of `evaluation` and the outputs.

    Until the study has finished, `summary["waiting"]` counts the runs in its to_run.csv. As for
    `resume`, a `distance` or `likelihood` function from a script must be passed again.
    """
    given = (one for each in results for one in (each if isinstance(each, list) else [each]))
    tables = [each if isinstance(each, pd.DataFrame) else Path(each) for each in given]
    if is_prediction(folder := Path(out).resolve()):
        return _predicted(*predictions.stored_request(folder), changes, None, False, tables)
    observer = _observer(False)
    change = partial(with_replacements, given=changes)
    return _warned(lifecycle.tell(Path(out).resolve(), tables, change, observer), observer)


def load(out: str | PathLike[str]) -> Any:
    """The `Result` or the `Prediction` in an output folder."""
    folder = Path(out).resolve()
    return load_prediction(folder) if is_prediction(folder) else load_result(folder)


def predict(
    result: Result | str | PathLike[str],
    model: _Model | None = None,
    *,
    scenarios: Mapping[str, Mapping[str, Any] | None] | None = None,
    parameters: Any = None,
    draws: int | None = None,
    repeats: int | None = None,
    seed: int | None = None,
    cost: str | None = None,
    effect: str | None = None,
    thresholds: float | Sequence[float] | None = None,
    out: str | PathLike[str] | None = None,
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

    >>> def simulate(params):
    ...     return {"cases": 1000 * params["risk"]}
    >>> targets = {"cases": {"value": 200, "se": 10}}
    >>> result = calibrate(simulate, {"risk": (0, 1)}, targets, budget=1000, workers=0)
    >>> prediction = predict(result, scenarios={"usual": {}, "masks": {"risk": "0.9 * risk"}})
    >>> prediction.differences[["mean", "low", "high"]].round().to_numpy().tolist()
    [[-20.0, -22.0, -18.0]]
    """
    study = finished(result)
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
        **(config or {}),
    }
    return _predicted(study, predictions.request_of(study), changes, workers, progress)


def _predicted(
    study: Result,
    request: dict[str, Any],
    changes: Mapping[str, Any],
    workers: int | None,
    progress: bool,
    told: Sequence[Any] = (),
) -> Prediction:
    given = {key: value for key, value in changes.items() if value is not None}
    own = {key: given.pop(key) for key in given.keys() & PredictSettings.model_fields}
    if given.get("tracking") is True and request["tracking"]["name"] == "mlflow":
        del given["tracking"]
    request = request | given | {"predict": request["predict"] | own}
    request["backend"], observer = _with_workers(request["backend"], workers), _observer(progress)
    prediction = predictions.start(study, request, observer, told=told)
    _warn(prediction.report["warnings"], observer)
    return prediction


def compare(
    folders: Sequence[str | PathLike[str]] | str | PathLike[str],
    model: _Model | None = None,
    *,
    distance: Callable[..., float] | None = None,
    likelihood: Callable[..., float] | None = None,
    repeats: int = comparison.REPEATS,
    out: str | PathLike[str] | None = None,
) -> pd.DataFrame:
    """Rank the runs in these output folders, by their winners' distances on fresh seeds.

    A `model`, `distance` or `likelihood` function from a script or notebook must then be passed
    again. Runs of `bayes` on different models are ranked by their evidence instead, with a
    `bayes_factor` and a `probability`, and need no model. With `out`, a page is written there.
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


def _with_workers(backend: str | Mapping[str, Any], workers: int | None) -> Any:
    if workers is None:
        return backend
    settings = backend if isinstance(backend, Mapping) else {"name": backend}
    return {**settings, "workers": workers}


def _observer(progress: bool) -> Observer:
    if not progress:
        return _Warns()
    from calib.report.terminal import ProgressBars

    return ProgressBars()


def _warned(result: Result, observer: Observer) -> Result:
    _warn(result.summary["warnings"], observer)
    return result


def _warn(texts: Sequence[str], observer: Observer) -> None:
    for text in texts:
        if not (isinstance(observer, _Warns) and text in observer.told):
            warnings.warn(text, stacklevel=4)
