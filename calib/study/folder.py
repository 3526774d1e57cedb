"""An output folder's lock and its record, study.json, which guards a resume."""

import hashlib
import importlib.metadata
import itertools
import json
import os
import platform
import re
import shlex
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import yaml

from calib.config.plan import MODEL_FUNCTION, Plan
from calib.errors import InputError, listed
from calib.files import read_json, write_json, write_text
from calib.study.origins import keys_of
from calib.tables import read_text
from calib.tracking.settings import SQLITE
from calib.tracking.tracker import PREDICTION
from calib.user_models.fingerprints import fingerprint
from calib.user_models.sources import load_function

FORMAT_VERSION = 1
CHANGEABLE = (
    *("budget", "time_limit", "give_up_after", "trust_model"),
    *("resources", "backend", "tracking", "report", "out", "predict"),
)
"""The keys that a resumed study may change."""
_PACKAGES = ("calib", "numpy", "scipy", "pandas", "numba", "pyarrow", "optuna", "ray", "mlflow")


def safe_name(text: str) -> str:
    return re.sub(r"[^\w.=,+-]+", "_", text).strip(".")[:100] or "study"


def new_folder(experiment: str, label: str) -> Path:
    """Make a folder under outputs/ that no other run has."""
    stem = Path.cwd() / "outputs" / safe_name(experiment) / time.strftime("%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        folder = Path(f"{stem}_{safe_name(label)}" + (f"_{attempt}" if attempt > 1 else ""))
        with suppress(FileExistsError), _creating(folder):
            folder.mkdir(parents=True)
            return folder
    raise AssertionError


@contextmanager
def _creating(folder: Path) -> Iterator[None]:
    try:
        yield
    except FileExistsError:
        raise
    except OSError as error:
        raise InputError(f"out: cannot write to {folder}: {error.strerror}.") from None


def require_unused(folder: Path) -> None:
    if folder.is_file():
        raise InputError(f"out: {folder} is a file. Name a new or empty folder.")
    if folder.is_dir() and any(each.name != ".lock" for each in folder.iterdir()):
        holds_study = (folder / "study.json").exists()
        advice = (
            f", or go on with that study: calib resume {shlex.quote(str(folder))}"
            if holds_study
            else "."
        )
        raise InputError(f"out: {folder} is not empty, and is left as it is. Name another{advice}")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes out. The system frees the lock if this one is killed."""
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another calib process. Wait for it to end, or stop it."
        ) from None
    except OSError as error:
        raise InputError(f"out: cannot write to {folder}: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


def read_record(folder: Path) -> dict[str, Any]:
    if not (folder / "study.json").is_file():
        why = "it holds a prediction" if (folder / PREDICTION).exists() else "it has no study.json"
        raise InputError(f"{folder} is not the output folder of a study: {why}.")
    record: dict[str, Any] = read_json(folder / "study.json")
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer calib. Upgrade to open it.")
    return record


def stages_in(folder: Path, summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The record of each stage of a finished study, in order."""
    names = [each["name"] for each in summary["stages"]] or [""]
    return [read_json(folder / name / "stage.json") for name in names]


def ledgers_in(folder: Path) -> list[Path]:
    """The study's own, without those of predictions and of stages that were superseded."""
    apart = [folder / "superseded", *(each.parent for each in folder.glob(f"*/{PREDICTION}"))]
    found = folder.rglob("evaluations")
    return [each for each in found if not any(map(each.is_relative_to, apart))]


def read_config(path: Path) -> dict[str, Any]:
    """A stored config, as plain data: text such as ${x} in a name stays text."""
    try:
        config = yaml.load(read_text(path), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(config, dict):
        raise InputError(f"{path} must hold keys and values.")
    return config


def relocated(config: Any, folder: Path) -> Any:
    """A stored config whose files are sought anew, if they moved together with the output."""
    then = read_record(folder)["folder"]

    def moved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: moved(each) for key, each in value.items()}
        if isinstance(value, list):
            return [moved(each) for each in value]
        if isinstance(value, str) and value.startswith(SQLITE):
            return SQLITE + moved(value.removeprefix(SQLITE))
        if not (isinstance(value, str) and os.path.isabs(value)):
            return value
        path, name = re.split(r"(?:(?<=\.py)|(?<=\.[Rr]))(?=:)|$", value, maxsplit=1)
        now = os.path.normpath(folder / os.path.relpath(path, then))
        return now + name if not os.path.exists(path) and os.path.exists(now) else value

    return moved(config)


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    text = yaml.dump(dict(config), Dumper=dumper, sort_keys=False, allow_unicode=True)
    write_text(folder / "config.yaml", text)


def digests(config: Mapping[str, Any]) -> dict[str, str]:
    """A hash for each key that defines the study."""
    return {
        key: hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:16]
        for key, value in config.items()
        if key not in CHANGEABLE
    }


def start_record(folder: Path, plan: Plan, budget: int, label: str) -> None:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    first = ("experiment", "about", "model", "strategy", "budget", "seed")
    config = {key: plan.written[key] for key in first} | plan.written | {"budget": budget}
    # Without `out`, running this config again cannot collide with this folder.
    del config["out"]
    write_config(folder, config)
    record = {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "label": label,
        "folder": str(folder),
        "started": time.time(),
        "budgets": [budget],
        "config": digests(config),
        "inputs": plan.inputs,
        "keys": keys_of(plan.main.targets),
        "versions": versions,
    }
    write_json(folder / "study.json", record)


def update_record(folder: Path, **changes: Any) -> None:
    write_json(folder / "study.json", read_record(folder) | changes)


def require_same_inputs(folder: Path, plan: Plan) -> None:
    require_same("An input or model file", *_inputs(folder, plan), folder)


def changed_inputs(folder: Path, plan: Plan) -> list[str]:
    """Of those that this plan reads, which may be fewer than the study did."""
    then, now = _inputs(folder, plan)
    return [name for name, digest in now.items() if digest not in then.get(name, digest)]


def _inputs(folder: Path, plan: Plan) -> tuple[dict[str, str], dict[str, str]]:
    """Hashes, then and now. Files are known by name and content, so that a project may move."""

    def by_name(inputs: Mapping[str, str]) -> dict[str, str]:
        digests: dict[str, str] = {}
        for path, digest in inputs.items():
            digests[Path(path).name] = digests.get(Path(path).name, "") + digest
        return digests

    then, now = read_record(folder)["inputs"], dict(plan.inputs)
    if MODEL_FUNCTION not in then:
        now.pop(MODEL_FUNCTION, None)
    elif MODEL_FUNCTION not in now:
        # The file is the same, but the script that began the study may have changed its module.
        now[MODEL_FUNCTION] = fingerprint(load_function(plan.written["model"]["function"]))
    return by_name(then), by_name(now)


def require_same(what: str, then: Mapping[str, str], now: Mapping[str, str], folder: Path) -> None:
    if changed := sorted(key for key in {*then, *now} if then.get(key) != now.get(key)):
        raise InputError(
            f"{what} changed since the study in {folder} began: {listed(changed)}. Results from "
            "before and after would not agree, so nothing was done. Undo the change, or start a "
            "new study."
        )
