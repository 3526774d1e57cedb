"""Loads finished runs, and scores each one's winner on simulations that no search has seen."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.history import PROGRESS
from calib.engine.seeds import Seeds
from calib.engine.work import Backend
from calib.errors import CalibError, InputError, listed
from calib.files import read_json
from calib.problem.distances import Distance
from calib.problem.space import Space
from calib.problem.tables import read_table
from calib.report.comparison import Comparison, Entry, comparison_page
from calib.report.page import publish
from calib.study.config import BackendSettings, with_replacements
from calib.study.folder import read_config, read_record, relocated, require_same_inputs
from calib.study.lifecycle import make_backend
from calib.study.outputs import write_files
from calib.study.plan import Stage, make_plan
from calib.study.result import load
from calib.tracking.content import leaves

REPEATS = 20
"""Fresh simulations per winner of a noisy model, by default."""
_PILOT = 200
_PROGRESS = ("evaluations", "seconds", "best_distance")
_INCIDENTAL = ("seed", "backend", "tracking", "experiment", "about", "resources", "report")


def find_runs(folders: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """The finished studies in or under these folders, and a line on each unfinished one."""
    found: list[Path] = []
    for folder in folders:
        inside = [folder] if (folder / "study.json").exists() else _studies_under(folder)
        if not inside and not (folder / "comparison.html").exists():
            raise InputError(f"{folder} holds no output folder of a study.")
        found += inside
    statuses = {folder.resolve(): read_record(folder)["status"] for folder in found}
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
) -> Comparison:
    """`replacements` are config entries that only Python can give again, such as a model."""
    fits = {folder: result for folder in folders if not (result := load(folder)).summary["advice"]}
    warnings = ["Aids such as pilot fit nothing, and are left out."] * (len(fits) < len(folders))
    if not fits:
        raise InputError(" ".join(["There is no finished fit to compare.", *warnings]))
    folders, results = list(fits), list(fits.values())
    _require_one_objective(folders, [result.summary for result in results])
    configs = [relocated(read_config(folder / "config.yaml"), folder) for folder in folders]
    try:
        with closing(make_backend(backend_settings)) as backend:
            fresh = list(_fresh_distances(folders, configs, replacements or {}, repeats, backend))
    except CalibError as error:
        fresh = [np.empty(0)] * len(folders)
        warnings.append(
            "The winners could not be simulated again, so the ranking rests on each search's own "
            f"best distance, which favours lucky draws of a noisy model. {error}"
        )
    entries = [
        Entry(
            label,
            result.summary,
            read_table(folder / PROGRESS, dict.fromkeys(_PROGRESS, "number")),
            result.posterior,
            distances,
        )
        for label, result, folder, distances in zip(
            _labels(configs), results, folders, fresh, strict=True
        )
    ]
    return Comparison(entries, failures, warnings)


def write_comparison(comparison: Comparison, out: Path) -> None:
    write_files(out, {"comparison.csv": comparison.ranking})
    publish(comparison_page(comparison), out, "comparison")


def _require_one_objective(folders: Sequence[Path], summaries: list[dict[str, Any]]) -> None:
    for aspect in ("targets", "distance"):
        first = summaries[0]["objective"][aspect]
        others = [
            f"{folder.name} ({summary['distance' if aspect == 'distance' else 'experiment']})"
            for folder, summary in zip(folders, summaries, strict=True)
            if summary["objective"][aspect] != first
        ]
        if others:
            what = "targets" if aspect == "targets" else "distances (or weights)"
            raise InputError(
                f"These runs cannot be ranked together, because their {what} differ: "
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
        stage = plan.main
        if not stage.distance.ready:
            # Each search learned a scale of its own, but all winners must meet the same one.
            distance = distance or _common_distance(stage, backend, seeds)
        values = read_json(folder / "stage.json")["values"]
        held = [
            replace(each, value=values[each.name], expression=None) for each in stage.parameters
        ]
        problem = replace(
            stage.problem({}, {}), space=Space(held, free=()), distance=distance or stage.distance
        )
        count = repeats if stage.model.noisy else 1
        with Evaluator(
            problem, backend, seeds, Limits((count,), give_up_after=count + 1)
        ) as search:
            distances = search.evaluate(np.empty((count, 0)), noise=np.arange(count)).distances
        yield distances


def _common_distance(stage: Stage, backend: Backend, seeds: Seeds) -> Distance:
    count = max(_PILOT, 2 * len(stage.targets) + 2 if stage.distance.name == "mahalanobis" else 0)
    with Evaluator(stage.problem({}, {}), backend, seeds, Limits((count,))) as search:
        search.run_pilot(count)
        return search.problem.distance
