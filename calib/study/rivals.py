"""Tells which finished runs are of one model, and names the models."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from calib.study.folder import read_record
from calib.tracking.content import leaves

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
    inputs = read_record(folder)["inputs"]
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
