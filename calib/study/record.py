"""Writes study.json, and by it refuses a resume that would mix the runs of two different studies.

The record holds hashes of the config and of every input. A user's model may also read files that
calib does not know of, so one stored evaluation is run again as well.
"""

import importlib.metadata
import json
import platform
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from calib.config.plan import MODEL_FUNCTION, Plan
from calib.engine.backends.contract import Backend
from calib.engine.ledger.storage import tables_in, verify
from calib.engine.reproducibility import can_change_unseen, changed_output, stored_rows
from calib.errors import InputError, listed
from calib.execution.folder import REUSED
from calib.execution.workers import job_of
from calib.files import read_json, short_hash, write_json
from calib.records import (
    FORMAT_VERSION,
    STUDY,
    ledgers_in,
    read_config,
    read_study_record,
    relocation_of,
    stage_folder,
    write_config,
)
from calib.relocation import Relocation, by_file_names
from calib.study.reuse.copying import HOW_TO_TRUST
from calib.study.reuse.sources import RECORD
from calib.tracking.content import leaves
from calib.user_models.command import CommandModel
from calib.user_models.resident import ResidentModel
from calib.user_models.sources import fingerprint, import_from_project, load_function

CHANGEABLE = (
    "budget",
    "time_limit",
    "give_up_after",
    "trust_model",
    "resources",
    "backend",
    "tracking",
    "report",
    "out",
    "predict",
)
"""The keys that a resumed study may change."""
_PACKAGES = ("calib", "numpy", "scipy", "pandas", "numba", "pyarrow", "optuna", "ray", "mlflow")
"""The packages whose versions are recorded."""


def write_record(folder: Path, plan: Plan, budget: int, label: str) -> None:
    """Write config.yaml and study.json for a new study. `label` names its run in a sweep."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    models = (stage.blueprint.model for stage in plan.stages)
    for model in {each for each in models if isinstance(each, CommandModel | ResidentModel)}:
        versions |= model.versions()
    leading = ("experiment", "about", "model", "strategy", "budget", "seed")
    config = {key: plan.written[key] for key in leading} | plan.written | {"budget": budget}
    # Without `out`, running this config again cannot collide with this folder.
    del config["out"]
    place = Relocation(folder.resolve(), folder.resolve())
    write_config(folder, config := place.relative(config))
    record = {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "label": label,
        "folder": str(place.written_in),
        "started": time.time(),
        "budgets": [budget],
        "config": _config_hashes(config),
        "inputs": {place.relative_text(path): digest for path, digest in plan.inputs.items()},
        "versions": versions,
    }
    write_json(folder / STUDY, record)


def runnable_config(folder: Path) -> dict[str, Any]:
    """Read a folder's config, and let the modules that it names be imported from its project."""
    move = relocation_of(folder)
    config: dict[str, Any] = move.absolute(read_config(folder / "config.yaml"))
    # A study's targets stay as it read them, and it has recorded any ranges that it found.
    config.setdefault("ranges", [])
    references = [value for _, value in leaves(config) if isinstance(value, str)]
    import_from_project(references, [move.path(str(file)) for file in move.inputs])
    return config


def left_behind_notices(folder: Path) -> list[str]:
    """Say which files a folder reads at their old place, since it has moved without them."""
    if not (files := relocation_of(folder).left_behind):
        return []
    names = listed(map(str, files), 3)
    return [f"{folder} has moved without these files, which are read where they were: {names}."]


def require_unedited(folder: Path, stored: Mapping[str, Any]) -> None:
    """Refuse a config.yaml that was edited in any key that is not `CHANGEABLE`."""
    _require_same(
        "config.yaml", read_study_record(folder)["config"], _config_hashes(stored), folder
    )


def require_same_config(folder: Path, then: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Refuse a change to any key that is not `CHANGEABLE`. A file may lie elsewhere."""
    before, after = (_config_hashes(by_file_names(dict(each))) for each in (then, now))
    _require_same("The config", before, after, folder)


def require_same_inputs(folder: Path, plan: Plan) -> None:
    """Refuse a plan whose files or functions are not those that the study began with."""
    then, now = _input_hashes(folder, plan.inputs, plan.written["model"])
    _require_same("An input or model file", then, now, folder)


def changed_inputs(folder: Path, inputs: Mapping[str, str], model: Mapping[str, Any]) -> list[str]:
    """Name those of these inputs that have changed. The study may have read more."""
    then, now = _input_hashes(folder, inputs, model)
    return [name for name, digest in now.items() if digest not in then.get(name, digest)]


def require_resumable(folder: Path, plan: Plan, backend: Backend, finished: bool) -> None:
    """Refuse damaged ledgers, and a user's model that no longer gives its stored outputs.

    A study that has `finished` under the present budget runs nothing new, so its model is not
    tried, unless it was stopped by its time limit.
    """
    for ledger in ledgers_in(folder):
        verify(ledger)
    top_stage = folder / "stage.json"
    if finished and not (top_stage.exists() and read_json(top_stage).get("out_of_time")):
        return
    group = plan.groups[0]
    stage = group.stages[0]
    if plan.config.trust_model or not can_change_unseen(stage.model):
        return
    problem = stage.problem()
    place, seeded = folder / stage_folder(stage.name, 1, group.repeat), None
    if (place / REUSED / RECORD).exists() and not any(map(len, tables_in(place / "evaluations"))):
        place, seeded = place / REUSED, read_json(place / REUSED / RECORD)["seeded"]
    stored = stored_rows(problem, tables_in(place / "evaluations"), seeded)
    if change := changed_output(problem, stored, backend, job_of(problem, plan.config.resources)):
        raise InputError(
            f"The model or its data has changed since the study in {folder} began: at a stored "
            f"evaluation's parameters and seed, {change}. Results from before and after would not "
            f"agree, so nothing was done. Undo the change, or start a new study. {HOW_TO_TRUST}"
        )


def _config_hashes(config: Mapping[str, Any]) -> dict[str, str]:
    return {
        key: short_hash(json.dumps(value, default=str))
        for key, value in config.items()
        if key not in CHANGEABLE
    }


def _input_hashes(
    folder: Path, inputs: Mapping[str, str], model: Mapping[str, Any]
) -> tuple[dict[str, str], dict[str, str]]:
    """The hashes then and now. Files are known by name and content, so that a project may move."""

    def by_file_name(hashes: Mapping[str, str]) -> dict[str, str]:
        joined: dict[str, str] = {}
        for path, digest in hashes.items():
            joined[Path(path).name] = joined.get(Path(path).name, "") + digest
        return joined

    then, now = read_study_record(folder)["inputs"], dict(inputs)
    if MODEL_FUNCTION not in then:
        now.pop(MODEL_FUNCTION, None)
    elif MODEL_FUNCTION not in now:
        # The file is the same, but the script that began the study may have changed its module.
        now[MODEL_FUNCTION] = fingerprint(load_function(model["function"]))
    return by_file_name(then), by_file_name(now)


def _require_same(
    subject: str, then: Mapping[str, str], now: Mapping[str, str], folder: Path
) -> None:
    if changed := sorted(key for key in {*then, *now} if then.get(key) != now.get(key)):
        raise InputError(
            f"{subject} changed since the study in {folder} began: {listed(changed)}. Results from "
            "before and after would not agree, so nothing was done. Undo the change, or start a "
            "new study."
        )
