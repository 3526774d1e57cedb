"""Loads finished runs, and scores each one's winner on simulations that no search has seen."""

import json
from collections.abc import Iterator, Mapping, Sequence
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
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.head_start import head_start
from calib.engine.history import PROGRESS
from calib.engine.seeds import Seeds
from calib.engine.work import Backend
from calib.errors import CalibError, InputError, listed
from calib.execution.workers import job_of, make_backend
from calib.files import read_json
from calib.priors.space import Space
from calib.records import read_config, read_study_record, relocated, write_files
from calib.report.comparison import ComparedRun, Comparison
from calib.report.model_comparison import ModelComparison
from calib.report.page import publish
from calib.study.record import require_same_inputs
from calib.study.result import Result, load
from calib.tables import read_table
from calib.targets.distances import Distance
from calib.tracking.content import leaves

REPEATS = 20
"""Fresh simulations per winner of a noisy model, by default."""
_PILOT = 200
_PROGRESS = ("evaluations", "seconds", "best_distance")
_INCIDENTAL = (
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


def find_runs(folders: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """The finished studies in or under these folders, and a line on each unfinished one."""
    found: list[Path] = []
    for folder in folders:
        inside = [folder] if (folder / "study.json").exists() else _studies_under(folder)
        if not inside and not (folder / "comparison.html").exists():
            raise InputError(f"{folder} holds no output folder of a study.")
        found += inside
    statuses = {folder.resolve(): read_study_record(folder)["status"] for folder in found}
    unfinished = [
        f"{folder.name} ({status})" for folder, status in statuses.items() if status != "finished"
    ]
    return [folder for folder, status in statuses.items() if status == "finished"], unfinished


def _studies_under(folder: Path) -> list[Path]:
    records = (record for depth in (1, 2, 3) for record in folder.glob("*/" * depth + "study.json"))
    return sorted(record.parent for record in records)


def compare_runs(
    folders: Sequence[Path],
    failures: Sequence[str],
    repeats: int,
    backend_settings: BackendSettings,
    replacements: Mapping[str, Any] | None = None,
) -> Comparison | ModelComparison:
    """Models by their evidence, if two or more have one; otherwise runs by their distance.

    `replacements` are config entries that only Python can give again, such as a model.
    """
    fits = {folder: result for folder in folders if not (result := load(folder)).summary["advice"]}
    warnings = ["Aids such as pilot fit nothing, and are left out."] * (len(fits) < len(folders))
    if not fits:
        raise InputError(" ".join(["There is no finished fit to compare.", *warnings]))
    if failures:
        warnings.append(f"These runs did not finish, and are left out: {'; '.join(failures)}.")
    folders, results = list(fits), list(fits.values())
    configs = [relocated(read_config(folder / "config.yaml"), folder) for folder in folders]
    models = dict(zip(folders, model_names(folders, configs), strict=True))
    weighed = [
        each for each in folders if fits[each].summary["metrics"].get("log_evidence") is not None
    ]
    if len({models[folder] for folder in weighed}) > 1:
        _require_same(weighed, fits, "targets", "likelihood")
        if others := [folder.name for folder in folders if folder not in weighed]:
            warnings.append(f"These runs give no evidence, and are left out: {listed(others)}.")
        entries = [_entry(models[each], each, fits[each], np.empty(0)) for each in weighed]
        return ModelComparison(entries, warnings)
    _require_same(folders, fits, "targets", "distance")
    if len(set(models.values())) > 1 and "likelihood" in results[0].summary["objective"]:
        warnings.append(
            "These runs differ in their models or priors, and the best fit favours the freer one. "
            "For Bayes factors, run each with strategy=bayes."
        )
    try:
        with closing(make_backend(backend_settings, warn)) as backend:
            fresh = list(_fresh_distances(folders, configs, replacements or {}, repeats, backend))
    except CalibError as error:
        fresh = [np.empty(0)] * len(folders)
        warnings.append(
            "The winners could not be simulated again, so the ranking rests on each search's own "
            f"best distance, which favours lucky draws of a noisy model. {error}"
        )
    return Comparison(list(map(_entry, _labels(configs), folders, results, fresh)), warnings)


def _entry(label: str, folder: Path, result: Result, fresh: Floats) -> ComparedRun:
    progress = read_table(folder / PROGRESS, dict.fromkeys(_PROGRESS, "number"))
    return ComparedRun(label, result.summary, progress, result.posterior, fresh)


def write_comparison(comparison: Comparison | ModelComparison, out: Path) -> None:
    write_files(out, {"comparison.csv": comparison.ranking})
    publish(comparison.page(), out, "comparison")


def _require_same(folders: Sequence[Path], fits: Mapping[Path, Result], *aspects: str) -> None:
    summaries = [fits[folder].summary for folder in folders]
    for aspect in aspects:
        first = summaries[0]["objective"][aspect]
        others = [
            f"{folder.name} ({summary['distance' if aspect == 'distance' else 'experiment']})"
            for folder, summary in zip(folders, summaries, strict=True)
            if summary["objective"][aspect] != first
        ]
        if others:
            what = {"distance": "distances (or weights)", "likelihood": "likelihoods"}.get(aspect)
            raise InputError(
                f"These runs cannot be ranked together, because their {what or aspect} differ: "
                f"{listed(others)} against {folders[0].name}. Compare runs of one problem."
            )


def _labels(configs: list[dict[str, Any]]) -> list[str]:
    """A run's strategy, with whatever but the seed tells it from others of that strategy."""
    flat = [
        dict(leaves({key: value for key, value in config.items() if key not in _INCIDENTAL}))
        for config in configs
    ]
    labels = []
    for own in flat:
        peers = [each for each in flat if each["strategy.name"] == own["strategy.name"]]
        keys = [key for key in own if any(peer.get(key) != own[key] for peer in peers)]
        details = [f"{key.removeprefix('strategy.')}={own[key]}" for key in keys]
        labels.append(" ".join([own["strategy.name"], *details]))
    return labels


def _fresh_distances(
    folders: Sequence[Path],
    configs: list[dict[str, Any]],
    replacements: Mapping[str, Any],
    repeats: int,
    backend: Backend,
) -> Iterator[Floats]:
    seeds, distance = Seeds(0, "a comparison"), None
    for folder, config in zip(folders, configs, strict=True):
        plan = make_plan(with_replacements(config, replacements))
        require_same_inputs(folder, plan)
        stage, needs = plan.main, plan.config.resources
        if not stage.distance.ready:
            # Each search learned a scale of its own, but all winners must meet the same one.
            distance = distance or _common_distance(stage, backend, seeds, needs)
        values = read_json(folder / "stage.json")["values"]
        held = [
            replace(each, value=values[each.name], expression=None) for each in stage.parameters
        ]
        problem = replace(
            stage.problem({}, {}), space=Space(held, free=()), distance=distance or stage.distance
        )
        count = repeats if stage.model.noisy else 1
        limits = Limits((count,), give_up_after=count + 1)
        with Evaluator(problem, backend, seeds, limits, job=job_of(problem, needs)) as search:
            distances = search.evaluate(np.empty((count, 0)), noise=np.arange(count)).distances
        yield distances


def _common_distance(stage: Stage, backend: Backend, seeds: Seeds, needs: Resources) -> Distance:
    count = max(_PILOT, 2 * len(stage.targets) + 2 if stage.distance.name == "mahalanobis" else 0)
    problem = stage.problem({}, {})
    with Evaluator(problem, backend, seeds, Limits((count,)), job=job_of(problem, needs)) as search:
        head_start(search, count)
        return search.problem.distance


_DEFINING = ("model", "parameters", "constraints", "free", "align", "stages")
_LONGEST_NAME = 60


def model_names(folders: Sequence[Path], configs: Sequence[Mapping[str, Any]]) -> list[str]:
    """A name for each run's model. Other code, priors or constraints make another model."""
    keys = [_identity(folder, config) for folder, config in zip(folders, configs, strict=True)]
    firsts = {key: keys.index(key) for key in keys}
    flat = [_defining(configs[first]) for first in firsts.values()]
    varying = [
        key for key in {k: 0 for f in flat for k in f} if len({f.get(key) for f in flat}) > 1
    ]
    candidates = (
        [str(configs[first]["experiment"]) for first in firsts.values()],
        [_function_name(each.get("model.function", "")) for each in flat],
        [" ".join(f"{key}={each.get(key)}" for key in varying) for each in flat],
        [folders[first].name for first in firsts.values()],
    )
    telling = (
        names
        for names in candidates
        if len(set(names)) == len(names) and all(0 < len(name) <= _LONGEST_NAME for name in names)
    )
    paths = [str(folders[first]) for first in firsts.values()]
    names = dict(zip(firsts, next(telling, paths), strict=True))
    return [names[key] for key in keys]


def _defining(config: Mapping[str, Any]) -> dict[str, str]:
    flat = leaves({key: config.get(key) for key in _DEFINING})
    return {key: str(value) for key, value in flat if key != "model.timeout"}


def _identity(folder: Path, config: Mapping[str, Any]) -> str:
    """Files count by their content, and not by where they lie."""
    data = json.dumps([config.get(key) for key in ("targets", "likelihood", "distance")])
    inputs = read_study_record(folder)["inputs"]
    code = [digest for path, digest in inputs.items() if json.dumps(path) not in data]
    flat = {
        key: Path(value).name if Path(value).is_absolute() else value
        for key, value in _defining(config).items()
    }
    return json.dumps([flat, sorted(code)], sort_keys=True)


def _function_name(reference: str) -> str:
    """
    >>> [_function_name(each) for each in ("/a/m.py:sir", "<python function f.<locals>.seir>")]
    ['sir', 'seir']
    """
    name = reference.removesuffix(">").replace(":", " ").replace(".", " ").rpartition(" ")[2]
    return "" if "<" in name else name
