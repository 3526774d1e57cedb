"""Ranks finished studies: different models by their evidence, and otherwise runs by their fit.

A search's own best distance is the least of many noisy ones, and so is biased low. Each run's best
set is therefore simulated again, on seeds that no search has used and that all the sets share.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np

from calib.arrays import Floats
from calib.config.plan import Stage
from calib.config.planner import make_plan
from calib.config.study import BackendSettings, Resources, with_replacements
from calib.engine.backends.contract import Backend
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.progress import PROGRESS
from calib.engine.seeds import Seeds
from calib.engine.warm_start import warm_start
from calib.errors import CalibError, InputError, listed
from calib.execution.workers import job_of, make_backend
from calib.files import read_json
from calib.priors.space import Space
from calib.records import (
    STUDY,
    read_relocated_config,
    read_study_record,
    write_files,
)
from calib.report.comparison import ComparedRun, Comparison
from calib.report.model_comparison import ModelComparison
from calib.report.page import publish
from calib.study.record import require_same_inputs
from calib.study.result import Result
from calib.tables import read_table
from calib.targets.distances import Distance
from calib.tracking.content import leaves

REPEATS = 20
"""How often each best set of a noisy model is simulated again, by default."""
_PILOT = 200
"""Draws from the prior from which a distance learns the one scale for all runs."""
_PROGRESS_COLUMNS = ("evaluations", "seconds", "best_distance")
_NOT_IN_LABELS = (
    "trust_model",
    "seed",
    "backend",
    "tracking",
    "experiment",
    "about",
    "resources",
    "report",
    "predict",
)
"""Runs that differ only in these keys are replicates of one method, and share a label."""
_MODEL_KEYS = ("model", "parameters", "constraints", "free", "align", "stages")
"""Runs that differ in these keys are of different models."""
_LONGEST_NAME = 60


def find_runs(folders: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """Find the finished studies in or under these folders, and name the unfinished ones."""
    found: list[Path] = []
    for folder in folders:
        inside = [folder] if (folder / STUDY).exists() else _studies_under(folder)
        if not inside and not (folder / "comparison.html").exists():
            raise InputError(f"{folder} holds no output folder of a study.")
        found += inside
    statuses = {folder.resolve(): read_study_record(folder)["status"] for folder in found}
    unfinished = [
        f"{folder.name} ({status})" for folder, status in statuses.items() if status != "finished"
    ]
    return [folder for folder, status in statuses.items() if status == "finished"], unfinished


def compare_runs(
    folders: Sequence[Path],
    failures: Sequence[str],
    repeats: int,
    backend_settings: BackendSettings,
    replacements: Mapping[str, Any] | None = None,
) -> Comparison | ModelComparison:
    """Rank models by their evidence, if two or more have one, and otherwise runs by distance.

    Args:
        folders: The output folders of finished studies.
        failures: The names of runs that did not finish, for a warning.
        repeats: How often each best set of a noisy model is simulated again.
        backend_settings: Where those simulations run.
        replacements: Config entries that only Python can give again, such as a model.
    """
    loaded = {folder: Result.load(folder) for folder in folders}
    fits = {folder: result for folder, result in loaded.items() if not result.summary["advice"]}
    warnings = []
    if len(fits) < len(loaded):
        warnings.append("Diagnostics such as pilot fit nothing, and are left out.")
    if not fits:
        raise InputError(" ".join(["There is no finished fit to compare.", *warnings]))
    if failures:
        warnings.append(f"These runs did not finish, and are left out: {'; '.join(failures)}.")
    configs = {folder: read_relocated_config(folder) for folder in fits}
    models = _model_names(configs)
    with_evidence = {
        folder: result
        for folder, result in fits.items()
        if result.summary["metrics"].get("log_evidence") is not None
    }
    if len({models[folder] for folder in with_evidence}) > 1:
        _require_same(with_evidence, "targets", "likelihood")
        if others := [folder.name for folder in fits if folder not in with_evidence]:
            warnings.append(f"These runs give no evidence, and are left out: {listed(others)}.")
        entries = [_entry(models[each], each, fits[each], np.empty(0)) for each in with_evidence]
        return ModelComparison(entries, warnings)

    _require_same(fits, "targets", "distance")
    has_likelihood = "likelihood" in next(iter(fits.values())).summary["objective"]
    if len(set(models.values())) > 1 and has_likelihood:
        warnings.append(
            "These runs differ in their models or priors, and the best fit favours the freer one. "
            "For Bayes factors, run each with strategy=bayes."
        )
    try:
        with closing(make_backend(backend_settings, warn)) as backend:
            distances = list(_distances_on_new_seeds(configs, replacements or {}, repeats, backend))
    except CalibError as error:
        distances = [np.empty(0)] * len(fits)
        warnings.append(
            "The winners could not be simulated again, so the ranking rests on each search's own "
            f"best distance, which favours lucky draws of a noisy model. {error}"
        )
    entries = [
        _entry(label, folder, fits[folder], own)
        for label, folder, own in zip(_labels(configs.values()), fits, distances, strict=True)
    ]
    return Comparison(entries, warnings)


def write_comparison(comparison: Comparison | ModelComparison, out: Path) -> None:
    """Write comparison.csv and comparison.html."""
    write_files(out, {"comparison.csv": comparison.ranking})
    publish(comparison.page(), out, "comparison")


def _studies_under(folder: Path) -> list[Path]:
    """Look three levels down, which reaches outputs/EXPERIMENT/SWEEP/RUN from outputs/."""
    patterns = (f"*/{STUDY}", f"*/*/{STUDY}", f"*/*/*/{STUDY}")
    return sorted(record.parent for pattern in patterns for record in folder.glob(pattern))


def _entry(label: str, folder: Path, result: Result, distances: Floats) -> ComparedRun:
    progress = read_table(folder / PROGRESS, dict.fromkeys(_PROGRESS_COLUMNS, "number"))
    return ComparedRun(label, dict(result.summary), progress, result.posterior, distances)


def _require_same(fits: Mapping[Path, Result], *aspects: str) -> None:
    """Refuse runs that differ in any of these entries of `summary["objective"]`."""
    plurals = {"distance": "distances (or weights)", "likelihood": "likelihoods"}
    summaries = {folder: result.summary for folder, result in fits.items()}
    first = next(iter(summaries))
    for aspect in aspects:
        others = [
            f"{folder.name} ({each['distance'] if aspect == 'distance' else each['experiment']})"
            for folder, each in summaries.items()
            if each["objective"][aspect] != summaries[first]["objective"][aspect]
        ]
        if others:
            raise InputError(
                "These runs cannot be ranked together, because their "
                f"{plurals.get(aspect, aspect)} differ: {listed(others)} against {first.name}. "
                "Compare runs of one problem."
            )


def _labels(configs: Iterable[Mapping[str, Any]]) -> list[str]:
    """Label each run by its strategy, and by the keys in which that strategy's runs differ."""
    flattened = [
        dict(leaves({key: value for key, value in config.items() if key not in _NOT_IN_LABELS}))
        for config in configs
    ]
    labels = []
    for own in flattened:
        peers = [each for each in flattened if each["strategy.name"] == own["strategy.name"]]
        keys = [key for key in own if any(peer.get(key) != own[key] for peer in peers)]
        details = [f"{key.removeprefix('strategy.')}={own[key]}" for key in keys]
        labels.append(" ".join([own["strategy.name"], *details]))
    return labels


def _distances_on_new_seeds(
    configs: Mapping[Path, dict[str, Any]],
    replacements: Mapping[str, Any],
    repeats: int,
    backend: Backend,
) -> Iterator[Floats]:
    """Simulate each run's best set again, with common random numbers."""
    seeds, common = Seeds(0, "a comparison"), None
    for folder, config in configs.items():
        plan = make_plan(with_replacements(config, replacements))
        require_same_inputs(folder, plan)
        stage, resources = plan.main, plan.config.resources
        if not stage.distance.ready:
            # Each search learned a scale of its own, but all best sets must meet the same one.
            common = common or _learn_distance(stage, backend, seeds, resources)
        values = read_json(folder / "stage.json")["values"]
        held = [
            replace(each, value=values[each.name], expression=None) for each in stage.parameters
        ]
        space = Space(held, free=())
        problem = replace(stage.problem(), space=space, distance=common or stage.distance)
        count = repeats if stage.model.noisy else 1
        limits = Limits((count,), give_up_after=count + 1)
        with Evaluator(problem, backend, seeds, limits, job=job_of(problem, resources)) as search:
            distances = search.evaluate(np.empty((count, 0)), noise=np.arange(count)).distances
        yield distances


def _learn_distance(stage: Stage, backend: Backend, seeds: Seeds, resources: Resources) -> Distance:
    """Learn a distance's scale from new draws from the prior."""
    count, problem = _PILOT, stage.problem()
    if stage.distance.name == "mahalanobis":
        # A covariance matrix needs well more draws than it has rows.
        count = max(count, 2 * len(stage.targets) + 2)
    job = job_of(problem, resources)
    with Evaluator(problem, backend, seeds, Limits((count,)), job=job) as search:
        warm_start(search, count)
        return search.problem.distance


def _model_names(configs: Mapping[Path, Mapping[str, Any]]) -> dict[Path, str]:
    """Name each run's model. Other code, priors or constraints make another model.

    The names are of the first kind that tells all the models apart, and is short: the experiments',
    the functions', the settings that differ, or the folders'. Failing those, they are whole paths.
    """
    identities = {folder: _model_identity(folder, config) for folder, config in configs.items()}
    first_runs: dict[str, Path] = {}
    for folder, identity in identities.items():
        first_runs.setdefault(identity, folder)
    folders = list(first_runs.values())
    settings = [_model_settings(configs[folder]) for folder in folders]
    keys = dict.fromkeys(key for each in settings for key in each)
    differing = [key for key in keys if len({each.get(key) for each in settings}) > 1]
    candidates = (
        [str(configs[folder]["experiment"]) for folder in folders],
        [_function_name(each.get("model.function", "")) for each in settings],
        [" ".join(f"{key}={each.get(key)}" for key in differing) for each in settings],
        [folder.name for folder in folders],
    )
    usable = (
        names
        for names in candidates
        if len(set(names)) == len(names) and all(0 < len(name) <= _LONGEST_NAME for name in names)
    )
    names = dict(zip(first_runs, next(usable, [str(each) for each in folders]), strict=True))
    return {folder: names[identity] for folder, identity in identities.items()}


def _model_settings(config: Mapping[str, Any]) -> dict[str, str]:
    """The settings that define a run's model, by their dotted keys."""
    flattened = leaves({key: config.get(key) for key in _MODEL_KEYS})
    return {key: str(value) for key, value in flattened if key != "model.timeout"}


def _model_identity(folder: Path, config: Mapping[str, Any]) -> str:
    """A text that is equal for runs of one model. Files count by content, and not by place."""
    of_data = json.dumps([config.get(key) for key in ("targets", "likelihood", "distance")])
    inputs = read_study_record(folder)["inputs"]
    of_model = [digest for path, digest in inputs.items() if json.dumps(path) not in of_data]
    settings = {
        key: Path(value).name if Path(value).is_absolute() else value
        for key, value in _model_settings(config).items()
    }
    return json.dumps([settings, sorted(of_model)], sort_keys=True)


def _function_name(reference: str) -> str:
    """The bare name of the function that a config refers to. A lambda has none.

    >>> [_function_name(each) for each in ("/a/m.py:sir", "<python function f.<locals>.seir>")]
    ['sir', 'seir']
    """
    name = reference.removesuffix(">").replace(":", " ").replace(".", " ").rpartition(" ")[2]
    return "" if "<" in name else name
