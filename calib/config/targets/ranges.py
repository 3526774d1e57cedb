"""Targets that are only a range, whose centre stands for their value.

`{low: 0.2, high: 0.4}` may also be the values of two groups, such as those at low and at high risk,
and so may the columns `cases_low` and `cases_high`. Only the model's outputs can tell, and where
calib cannot run the model, they stay groups.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from calib.engine.backends.contract import Job, Workers
from calib.engine.backends.local import LocalBackend
from calib.errors import InputError, listed
from calib.priors.space import Space
from calib.problem.model import Batch, Model, UserModel, is_external
from calib.targets.keyed.labels import is_remark
from calib.targets.keyed.series import series_of
from calib.targets.likelihood.families import FAMILIES
from calib.targets.targets import DETAILS, STATED, Targets

ENDS = {
    **dict.fromkeys(("low", "lower", "min", "minimum", "lower_bound", "lb"), "low"),
    **dict.fromkeys(("high", "upper", "max", "maximum", "upper_bound", "ub"), "high"),
}
"""What the ends of a range without a value may be called."""

_TRIALS = 20
"""The most parameter sets at which a model may show its outputs. Only a failure leads to another,
and a model that fails on most of its prior still shows them.
"""


def inline_range(entry: Any) -> dict[str, Any] | None:
    """Read an entry without a `value` as the details of a range, or give None if it cannot be one.

    >>> inline_range({2019: {"low": 1, "high": 2}, 2020: {"low": 3, "high": 5}})
    {'low': {2019: 1, 2020: 3}, 'high': {2019: 2, 2020: 5}}
    """
    if not isinstance(entry, Mapping | pd.DataFrame) or not len(entry):
        return None
    given: dict[Any, Any] = {ENDS.get(key, key): each for key, each in entry.items()}
    if given.keys() & {"low", "high"}:
        others = given.keys() - {*DETAILS, *STATED, "columns"}
        is_whole = len(given) == len(entry.keys()) and all(is_remark(str(key)) for key in others)
        return given if is_whole else None
    inner = {}
    for label, each in given.items():
        if (details := inline_range(each)) is None:
            return None
        inner[label] = details
    keys = dict.fromkeys(key for each in inner.values() for key in each)
    return {
        key: {at: each.get(key, DETAILS.get(key)) for at, each in inner.items()} for key in keys
    }


def ranges_in(targets: Targets) -> list[str]:
    """Name the targets that are only a range."""
    return [name for name in targets.names if targets.statements.get(name, {}).get("is_range")]


def range_advice(targets: Targets) -> str:
    """Give a sentence for an error about targets that may be a range read as groups, or ""."""
    words = {word.lower() for name in targets.names for word in re.split(r"[\W_]", name)}
    if not {"low", "high"} <= {*map(ENDS.get, words)}:
        return ""
    return " If a low and a high are the ends of a range, start again with its name in `ranges`."


def under_likelihood(targets: Targets, families: Mapping[str, str]) -> tuple[Targets, list[str]]:
    """Suit ranges to their likelihoods, whose `families` are by target, and give any warning.

    A lognormal range is centred on the log scale, so that it is that likelihood's interval. A
    likelihood of counts would take the centre for an observed count, so there a range is left out.
    """
    ranges = {name: families[name] for name in ranges_in(targets) if name in families}
    logs = np.array([ranges.get(name) == "lognormal" for name in targets.names]) & (targets.low > 0)
    means = np.sqrt(np.where(logs, targets.low * targets.high, 0))
    targets = replace(targets, values=np.where(logs, means, targets.values))
    if not (counts := [name for name, family in ranges.items() if FAMILIES[family].counts]):
        return targets, []
    fault = f"{listed(counts, 3)} has only a range, but a {ranges[counts[0]]} likelihood needs"
    remedy = "Give its value, or give it `likelihood: normal`."
    kept = targets.where(~np.isin(targets.names, counts))
    if not kept.weights.any():
        raise InputError(f"targets: {fault} the count. {remedy}")
    return kept, [f"{fault} the count, so it is left out. {remedy}"]


def output_names(
    model: Model, space: Space, readings: Sequence[Targets], in_process: bool
) -> set[str] | None:
    """Name a model's outputs as they are joined to its targets, by one run if need be.

    At each parameter set the `readings` of the targets are tried in order, since a bare array fits
    only the right one. The result is None if calib cannot run the model, or if it fails each time.
    """
    if not isinstance(model, UserModel):
        return set(model.outputs)
    if is_external(model):
        return None
    values = space.complete(space.sample(np.random.default_rng(0), _TRIALS))
    backend, workers = LocalBackend(0 if in_process else 1), list[Workers]()
    with ExitStack() as stack:
        for (seed, row), (place, targets) in product(enumerate(values), enumerate(readings)):
            batch = Batch(space.all_names, row[np.newaxis], np.array([seed]))
            if place == len(workers):
                job = Job(model, space.parameters, targets)
                workers.append(stack.enter_context(closing(backend.open(job))))
            if not (run := workers[place].submit(batch, brief=False).result()).errors:
                # One number would serve a lone `low`, but only by position, as a notice then says.
                doubted = {notice.output for notice in run.notices}
                lone = (each for each in series_of(targets.every_row) if len(each.rows) == 1)
                return set(run.names) - {each.rows[0].name for each in lone if each.name in doubted}
    return None
