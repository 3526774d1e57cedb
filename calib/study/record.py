"""An output folder's lock and its record, study.json, which guards a resume."""

import hashlib
import importlib.metadata
import json
import platform
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from calib.config.plan import MODEL_FUNCTION, Plan
from calib.errors import InputError, listed
from calib.files import write_json
from calib.records import FORMAT_VERSION, read_study_record, write_config
from calib.study.reuse.sources import keys_of
from calib.user_models.fingerprints import fingerprint
from calib.user_models.sources import load_function

CHANGEABLE = (
    *("budget", "time_limit", "give_up_after", "trust_model"),
    *("resources", "backend", "tracking", "report", "out", "predict"),
)
"""The keys that a resumed study may change."""
_PACKAGES = ("calib", "numpy", "scipy", "pandas", "numba", "pyarrow", "optuna", "ray", "mlflow")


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
    write_json(folder / "study.json", read_study_record(folder) | changes)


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

    then, now = read_study_record(folder)["inputs"], dict(plan.inputs)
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
