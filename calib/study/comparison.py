"""Reads finished studies, tells which of them asked one question, and chooses how to compare them.

A search's own best distance is the least of many noisy ones, and so is biased low. Each run's best
set is therefore simulated again, on seeds that no search has used and that all the sets share.
"""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np

from calib import limits
from calib.arrays import Floats
from calib.config.components import FROM_PYTHON
from calib.config.plan import MODEL_FUNCTION, Stage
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
    relocation_of,
    write_files,
)
from calib.relocation import by_file_names
from calib.report.comparison.contract import Comparison
from calib.report.comparison.models import ModelComparison, has_evidence
from calib.report.comparison.runs import ComparedRun
from calib.report.comparison.strategies import StrategyComparison
from calib.report.comparison.studies import StudyList
from calib.report.page import publish
from calib.study.fitted_stage import FittedStage
from calib.study.record import require_same_inputs, runnable_config
from calib.study.result import Result
from calib.tables import read_table
from calib.targets.distances import Distance
from calib.tracking.content import leaves
from calib.user_models.sources import function_name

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
_MODEL_KEYS = ("model", "parameters", "constraints", "free", "align", "stages")
"""Runs that differ in these keys are of different models."""
_NOT_OF_THE_MODEL = ("model.timeout", "model.folder", "model.block", "model.jacobian")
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
    *,
    is_sweep: bool = False,
) -> Comparison:
    """Rank models by their evidence, if two or more have one, and otherwise the strategies.

    Args:
        folders: The output folders of finished studies.
        failures: The names of runs that did not finish, for a warning.
        repeats: How often each best set of a noisy model is simulated again.
        backend_settings: Where those simulations run.
        replacements: Config entries that only Python can give again, such as a model.
        is_sweep: Whether the runs have just been made. Their model then needs no check, and runs
            that cannot be ranked together are listed, and not refused.
    """
    limits.check("repeats", repeats, limits.REPEATS, "runs of each best set", "Lower it.")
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
    runs = _compared_runs(fits, configs)
    with_evidence = {folder: run for folder, run in runs.items() if has_evidence(run)}
    by_evidence = _are_rival_models(with_evidence.values())
    if refusal := _why_not_ranked(with_evidence if by_evidence else runs, by_evidence):
        if not is_sweep:
            raise InputError(refusal)
        labelled = (replace(run, name=read_study_record(at)["label"]) for at, run in runs.items())
        return StudyList(list(labelled), warnings)
    if by_evidence:
        if others := [folder.name for folder in fits if folder not in with_evidence]:
            warnings.append(f"These runs give no evidence, and are left out: {listed(others)}.")
        return ModelComparison(list(runs.values()), warnings)
    summaries = [run.summary for run in runs.values()]
    if len({run.model for run in runs.values()}) > 1 and "likelihood" in summaries[0]["objective"]:
        warnings.append(
            "These runs differ in their models or priors, and the best fit favours the freer one. "
            "For Bayes factors, run each with strategy=bayes."
        )
    if len({each["objective"]["distance"] for each in summaries}) > 1:
        warnings.append("The runs have different distances, so compare only their posteriors.")
    try:
        with closing(make_backend(backend_settings, warn)) as backend:
            again = _distances_on_new_seeds(fits, replacements or {}, repeats, backend, is_sweep)
            runs = {at: replace(runs[at], fresh=own) for at, own in zip(runs, again, strict=True)}
    except CalibError as error:
        warnings.append(
            "The best sets could not be simulated again, so each distance is the search's own, "
            f"which favours lucky draws of a noisy model. {error}"
        )
    return StrategyComparison(list(runs.values()), warnings)


def write_comparison(comparison: Comparison, out: Path) -> None:
    """Write comparison.csv and comparison.html."""
    write_files(out, {"comparison.csv": comparison.ranking})
    publish(comparison.page(), out, "comparison")


def _studies_under(folder: Path) -> list[Path]:
    """Look three levels down, which reaches outputs/EXPERIMENT/SWEEP/RUN from outputs/."""
    patterns = (f"*/{STUDY}", f"*/*/{STUDY}", f"*/*/*/{STUDY}")
    return sorted(record.parent for pattern in patterns for record in folder.glob(pattern))


def _compared_runs(
    fits: Mapping[Path, Result], configs: Mapping[Path, Mapping[str, Any]]
) -> dict[Path, ComparedRun]:
    """Give each run its names, and the number of its question."""
    models = _model_names(configs)
    meanings = _meanings_of_noise(fits, configs, models)
    questions = _questions(fits, configs, models, meanings)
    labels = dict(zip(fits, _labels(configs.values()), strict=True))
    for kind in (models, {folder: f"question {each}" for folder, each in questions.items()}):
        labels = _told_apart(labels, kind)
    seeds = {folder: f"seed={result.summary['seed']}" for folder, result in fits.items()}
    names = _told_apart(_told_apart(labels, seeds), {folder: folder.name for folder in fits})
    names = _told_apart(names, {folder: str(folder.parent) for folder in fits})
    return {
        folder: ComparedRun(
            label=labels[folder],
            name=names[folder],
            model=models[folder],
            question=questions[folder],
            noise=meanings[folder],
            summary=dict(result.summary),
            progress=read_table(folder / PROGRESS, dict.fromkeys(_PROGRESS_COLUMNS, "number")),
            posterior=result.posterior,
            fresh=np.empty(0),
        )
        for folder, result in fits.items()
    }


def _told_apart(names: Mapping[Path, str], details: Mapping[Path, str]) -> dict[Path, str]:
    """Add a run's detail to its name, if another run of that name has another."""
    by_name: dict[str, set[str]] = {}
    for folder, name in names.items():
        by_name.setdefault(name, set()).add(details[folder])
    return {
        folder: f"{name} {details[folder]}" if len(by_name[name]) > 1 else name
        for folder, name in names.items()
    }


def _questions(
    fits: Mapping[Path, Result],
    configs: Mapping[Path, Mapping[str, Any]],
    models: Mapping[Path, str],
    meanings: Mapping[Path, str | None],
) -> dict[Path, int]:
    """Number from 1 the studies that the runs belong to: their model, priors, data and noise.

    Strategies that read an unstated `noise` in different ways still ran one study.
    """
    problems = {}
    for folder, result in fits.items():
        hashes = result.summary["objective"]
        measure = hashes.get("likelihood", hashes["distance"])
        problems[folder] = models[folder], hashes["targets"], measure
    numbers: dict[Any, int] = {}
    questions = {}
    for folder, problem in problems.items():
        peers = [each for each in fits if problems[each] == problem]
        stated = {configs[each].get("noise") for each in peers} - {None}
        # Averaging shrinks the noise, which changes the answer unless it is to be averaged away.
        is_averaged_away = all(meanings[each] == "sampling" for each in peers)
        repeats = 1 if is_averaged_away else configs[folder].get("repeats") or 1
        key = problem, repeats, meanings[folder] if len(stated) > 1 else None
        questions[folder] = numbers.setdefault(key, len(numbers) + 1)
    return questions


def _meanings_of_noise(
    fits: Mapping[Path, Result],
    configs: Mapping[Path, Mapping[str, Any]],
    models: Mapping[Path, str],
) -> dict[Path, str | None]:
    """What each run took its model's noise to mean, where that is known.

    Only `bayes` and `emulator` record it, and earlier releases did only in the emulator's setting.
    Once some run has found a model noisy, any other posterior of it has taken the noise as real.
    """
    noisy = {models[folder] for folder, result in fits.items() if result.summary["noise"]}
    meanings: dict[Path, str | None] = {}
    for folder, result in fits.items():
        config = configs[folder]
        meanings[folder] = result.summary["noise"] or config["strategy"].get("noise")
        if not meanings[folder] and result.posterior is not None and models[folder] in noisy:
            meanings[folder] = config.get("noise") or "real"
    return meanings


def _are_rival_models(runs: Collection[ComparedRun]) -> bool:
    """Whether these runs are of several models, and differ in no meaning of noise."""
    models, questions = {run.model for run in runs}, {run.question for run in runs}
    meanings = {run.noise for run in runs} - {None}
    return len(questions) == len(models) > 1 and len(meanings) < 2


def _why_not_ranked(runs: Mapping[Path, ComparedRun], by_evidence: bool) -> str | None:
    """Say in which entry of `summary["objective"]` the runs differ, if that rules out a ranking."""
    plurals = {"distance": "distances (or weights)", "likelihood": "likelihoods"}
    summaries = {folder: run.summary for folder, run in runs.items()}
    first = next(iter(summaries))
    # Posteriors under one likelihood can be compared, whatever distances found them.
    likelihoods = {each["objective"].get("likelihood") for each in summaries.values()}
    are_posteriors = all(run.posterior is not None for run in runs.values())
    by_likelihood = by_evidence or (are_posteriors and len(likelihoods) == 1 and all(likelihoods))
    for aspect in ("targets", "likelihood" if by_likelihood else "distance"):
        others = [
            f"{folder.name} ({each['distance'] if aspect == 'distance' else each['experiment']})"
            for folder, each in summaries.items()
            if each["objective"][aspect] != summaries[first]["objective"][aspect]
        ]
        if others:
            return (
                "These runs cannot be ranked together, because their "
                f"{plurals.get(aspect, aspect)} differ: {listed(others)} against {first.name}. "
                "Compare runs of one problem."
            )
    return None


def _labels(configs: Iterable[Mapping[str, Any]]) -> list[str]:
    """Label each run by its strategy, and by the keys in which that strategy's runs differ."""
    flattened = [
        dict(leaves(by_file_names({k: v for k, v in config.items() if k not in _NOT_IN_LABELS})))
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
    fits: Mapping[Path, Result],
    replacements: Mapping[str, Any],
    repeats: int,
    backend: Backend,
    trust_model: bool,
) -> Iterator[Floats]:
    """Simulate each run's best set again, with common random numbers."""
    seeds, learnt = Seeds(0, "a comparison"), dict[str, Distance]()
    for folder, result in fits.items():
        plan = make_plan(with_replacements(runnable_config(folder), replacements))
        require_same_inputs(folder, plan)
        stage, resources = plan.main, plan.config.resources
        fitted = FittedStage(result, plan.config, stage)
        if not trust_model and (change := fitted.changed_output(backend, resources)):
            raise InputError(f"The model or its data has changed since {folder} ran: {change}.")
        kind = result.summary["objective"]["distance"]
        if not (stage.distance.ready or kind in learnt):
            # Each search learned a scale of its own, but all best sets must meet the same one.
            learnt[kind] = _learn_distance(stage, backend, seeds, resources)
        values = read_json(folder / "stage.json")["values"]
        held = [
            replace(each, value=values[each.name], expression=None) for each in stage.parameters
        ]
        space = Space(held, free=())
        problem = replace(stage.problem(), space=space, distance=learnt.get(kind, stage.distance))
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
    inputs = {folder: _model_inputs(folder, config) for folder, config in configs.items()}
    if not all(MODEL_FUNCTION in each for each in inputs.values()):
        # A function in a file is the same whether it was passed or named.
        for folder in (each for each in inputs if FROM_PYTHON not in repr(configs[each]["model"])):
            inputs[folder].pop(MODEL_FUNCTION, None)
    identities = {
        folder: json.dumps(
            [sorted(_model_settings(config).items()), sorted(inputs[folder].values())]
        )
        for folder, config in configs.items()
    }
    first_runs: dict[str, Path] = {}
    for folder, identity in identities.items():
        first_runs.setdefault(identity, folder)
    folders = list(first_runs.values())
    settings = [_model_settings(configs[folder]) for folder in folders]
    keys = dict.fromkeys(key for each in settings for key in each)
    differing = [key for key in keys if len({each.get(key) for each in settings}) > 1]
    candidates = (
        [str(configs[folder]["experiment"]) for folder in folders],
        [function_name(each.get("model.function", "")) for each in settings],
        [" ".join(f"{key}={each.get(key)}" for key in differing) for each in settings],
        [folder.name for folder in folders],
    )
    usable = (
        names
        for names in candidates
        if len(set(names)) == len(names)
        and all(0 < len(name) <= _LONGEST_NAME and name[0] != "<" for name in names)
    )
    names = dict(zip(first_runs, next(usable, [str(each) for each in folders]), strict=True))
    return {folder: names[identity] for folder, identity in identities.items()}


def _model_settings(config: Mapping[str, Any]) -> dict[str, str]:
    """The settings that define a run's model, by their dotted keys. Files go by their names."""
    flattened = leaves(by_file_names({key: config.get(key) for key in _MODEL_KEYS}))
    return {key: str(value) for key, value in flattened if key not in _NOT_OF_THE_MODEL}


def _model_inputs(folder: Path, config: Mapping[str, Any]) -> dict[str, str]:
    """The hashes of the files and functions that a run's model and priors read."""
    of_data = json.dumps([config.get(key) for key in ("targets", "likelihood", "distance")])
    move, inputs = relocation_of(folder), read_study_record(folder)["inputs"]
    return {
        path: digest
        for path, digest in inputs.items()
        if json.dumps(move.absolute(path)) not in of_data
    }
