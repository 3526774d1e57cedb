"""Converts a posterior to ArviZ's form."""

import importlib
import sys
import tempfile
import warnings
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from calib.stats.resampling import systematic_resample
from calib.stats.weighted import effective_sample_size

_AXES = ("chain", "draw")
"""ArviZ's own axes, whose names no variable may have."""

_Columns = dict[str, np.ndarray[Any, Any]]


def to_arviz(
    posterior: pd.DataFrame, chains: Sequence[int] | None, fit: pd.DataFrame, seed: int
) -> Any:
    """Return an `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

    Chains keep their order. Any other sample becomes one chain, and if its weights differ it is
    resampled to its effective size, so that ArviZ does not take it for more than it is worth.
    """
    weights = posterior["weight"].to_numpy(dtype=float)
    draws = posterior.drop(columns=["weight", "evaluation"], errors="ignore")
    resampled = chains is None and not np.allclose(weights, weights[0], rtol=1e-9, atol=0)
    if chains is not None:
        members = [np.flatnonzero(np.equal(chains, chain)) for chain in np.unique(chains)]
        length = min(map(len, members))
        rows = np.array([each[-length:] for each in members])
    elif resampled:
        rng = np.random.default_rng(seed)
        count = round(effective_sample_size(weights))
        rows = rng.permutation(systematic_resample(weights, count, rng))[np.newaxis]
    else:
        rows = np.arange(len(weights))[np.newaxis]
    legacy = metadata.version("arviz").startswith("0.")
    numbers, choices = _variables(draws, slashes=legacy)
    groups = {
        "posterior": {name: values[rows] for name, values in numbers.items()},
        "observed_data": {"observed": fit["observed"].to_numpy(dtype=float)},
    }
    axes = {"coords": {"target": list(fit["name"])}, "dims": {"observed": ["target"]}}
    with warnings.catch_warnings():
        # ArviZ guesses that short chains are transposed ones, and 0.23 announces its successor.
        warnings.filterwarnings("ignore", r"(?s).*(More chains|chain dimension|major refactor)")
        arviz = _import_legacy() if legacy else importlib.import_module("arviz")
        if legacy:
            data = arviz.from_dict(posterior=groups["posterior"])
            data.extend(arviz.from_dict(observed_data=groups["observed_data"], **axes))
        else:
            data = arviz.from_dict({"posterior": groups["posterior"]})
            observed = arviz.from_dict({"observed_data": groups["observed_data"]}, **axes)
            data["observed_data"] = observed["observed_data"]
    for name, values in choices.items():
        data["posterior"].coords[name] = ("chain", "draw"), values[rows]
    data["posterior"].attrs.update(inference_library="calib", resampled=int(resampled))
    return data


def _variables(draws: pd.DataFrame, slashes: bool) -> tuple[_Columns, _Columns]:
    """Split the draws into numbers and choices, under names that ArviZ allows.

    ArviZ can summarise only numbers. So each choice also gets a variable that is 1 where it was
    drawn, and whose mean is its probability. `slashes` says whether a name may have one.
    """
    taken = {*draws.columns, *_AXES}

    def unused(name: str) -> str:
        name = name.replace("/", "_per_")
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    numbers, choices = {}, {}
    for name in draws:
        own = f"parameter.{name}" if name in _AXES else str(name)
        if own != name or ("/" in own and not slashes):
            own = unused(own)
        if pd.api.types.is_numeric_dtype(column := draws[name]):
            numbers[own] = column.to_numpy(dtype=np.int8 if column.dtype == bool else None)
            continue
        choices[own] = texts = np.array([str(each) for each in column])
        for choice in np.unique(texts):
            numbers[unused(f"{own}={choice}")] = (texts == choice).astype(np.int8)
    return numbers, choices


def _import_legacy() -> Any:
    """Import ArviZ 0.x with a scratch cache, since 0.23 fails if the user's own is read-only."""
    if "arviz" in sys.modules:
        return sys.modules["arviz"]
    from unittest import mock

    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch("platformdirs.user_cache_dir", return_value=scratch),
    ):
        return importlib.import_module("arviz")
