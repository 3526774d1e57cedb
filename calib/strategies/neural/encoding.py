"""Turns runs' outputs into what the networks model.

They are put on good scales, and summarised if they are many. An output that follows exactly from
others is left out, since their joint density is degenerate.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.strategies.neural.scales import scale_of
from calib.strategies.neural.summaries import standardised, summarise

_MOST_SCALED = 2000
"""The most runs from which scales and redundancy are judged."""
_MOST_COMPARED = 100
"""More outputs than these are summarised without a search for redundant ones."""
_EXACT = 0.02
"""A relation is exact, but for rounding, if it leaves less than this share of an output's noise."""
_RUNS_PER_TERM = 4
_FEWEST_CHANGES = 10
"""Among fewer runs that differ from the usual value, two rare counts may be alike by chance."""


@dataclass(frozen=True, eq=False)
class Representation:
    """What an ensemble models: the outputs themselves, or their summaries."""

    values: Floats
    """The first axis has the value, and its cell's reach down and up. Then come run and output. All
    are in units of the output's noise.
    """
    used: Bools
    """Which columns count. The others are padding, so that one compiled network serves every round.
    """
    summarised: bool


@dataclass(frozen=True, eq=False)
class Encoded:
    """The runs' outputs, encoded. The last row of each array is the observed one."""

    views: list[Representation]
    linked: Floats
    """Every output that varies, on its scale."""
    varying: Ints
    redundant: Ints
    """`varying` and `redundant` are positions among the outputs."""
    series: list[Ints]
    """The columns of `linked` that form each series."""

    @property
    def gaps(self) -> Floats:
        """How far each run is from the data."""
        values = self.views[-1].values[0] if self.views else self.linked
        standard = standardised(values)
        return np.asarray(np.linalg.norm(standard[:-1] - standard[-1], axis=1))


def residual_of(inputs: Floats) -> Callable[[Floats], Floats]:
    """A function that gives the residuals of a regression on the inputs and their squares."""
    design = np.column_stack([np.ones(len(inputs)), inputs, inputs**2])
    if len(inputs) <= 6 * inputs.shape[1]:
        # There are too few runs for the squares.
        design = design[:, : 1 + inputs.shape[1]]
    solver = np.linalg.pinv(design)
    return lambda values: np.asarray(values - design @ (solver @ values))


def encode(
    rng: np.random.Generator,
    inputs: Floats,
    data: Floats,
    weights: Floats,
    series: Sequence[Ints],
    widest: int,
) -> Encoded:
    """Encode `data`, whose last row is the observed one.

    If there are more than `widest` outputs, only their summaries are kept.
    """
    varying = np.flatnonzero(np.ptp(data[:-1], axis=0) > 0)
    main = np.argsort(-weights, kind="stable")[: max(min(round(weights.sum()), _MOST_SCALED), 20)]
    residual, columns = residual_of(inputs[main]), []
    for values in data.T[varying]:
        if np.ptp(values[main]):
            columns.append(scale_of(values[main], values, residual)(values))
        else:
            columns.append(scale_of(values[:-1], values, lambda each: each - each.mean())(values))
    linked = np.stack(columns, axis=-1) if columns else np.empty((3, len(data), 0))
    kept = list(range(len(varying)))
    if len(varying) <= _MOST_COMPARED:
        rows = data[:-1][-_MOST_SCALED:, varying]
        kept = independent_columns(inputs[-_MOST_SCALED:], rows, data[-1, varying])
    runs = [np.flatnonzero(np.isin(varying, each)) for each in series]
    views, few = [], 2 * inputs.shape[1]
    # One width serves every round and view, and is compiled once.
    width = min(data.shape[1], widest) if len(kept) <= widest else few
    if 0 < len(kept) <= widest:
        views.append(_view(linked[..., kept], width, inputs, weights, False))
    if len(kept) > few and (summaries := summarise(rng, linked[0], runs, inputs, weights)).size:
        values = np.stack([summaries, 0 * summaries, 0 * summaries])
        views.append(_view(values, width, inputs, weights, True))
    return Encoded(views, linked[0], varying, np.delete(varying, kept), runs)


def _view(
    values: Floats, width: int, inputs: Floats, weights: Floats, summarised: bool
) -> Representation:
    design, roots = np.column_stack([np.ones(len(inputs)), inputs]), np.sqrt(weights)[:, None]
    slopes = np.linalg.lstsq(design * roots, values[0, :-1] * roots)[0]
    noise = np.sqrt(np.average(np.square(values[0, :-1] - design @ slopes), 0, weights))
    # An output without noise must not outrun single precision, nor a rare count its cell.
    least = 1e-4 * values[0, :-1].std(axis=0) + 0.2 * np.median(values[1:].min(axis=0), axis=0)
    padded, count = np.zeros((*values.shape[:2], width)), values.shape[2]
    padded[..., :count] = values / np.hypot(noise, least)
    padded[0, :, :count] -= slopes[0] / np.hypot(noise, least)
    return Representation(padded, np.arange(width) < count, summarised)


def independent_columns(inputs: Floats, values: Floats, observed: Floats) -> list[int]:
    """The columns that vary, and do not follow from earlier ones.

    Beside huge values, any noise looks like rounding. So a relation must also hold among the runs
    that are nearest to the observed value, unless those are too much alike to tell.
    """
    kept: list[int] = []
    noises = residual_of(inputs)(values).std(axis=0)
    for column in np.flatnonzero(np.ptp(values, axis=0) > 0).tolist():
        own, others = values[:, column], values[:, kept]
        follows = bool(kept) and _follows(own, others, noises[column])
        if follows:
            # There must be enough runs to fit a quadratic in the other outputs.
            count = max(len(own) // 4, 2 * _RUNS_PER_TERM * math.comb(len(kept) + 2, 2))
            near = np.argsort(np.abs(own - observed[column]), kind="stable")[:count]
            own, others = own[near], others[near][:, np.ptp(others[near], axis=0) > 0]
            if others.size and _changes(own) > max(count // 2, _FEWEST_CHANGES):
                follows = _follows(own, others, residual_of(inputs[near])(own).std())
        if not follows:
            kept.append(column)
    return kept


def _changes(values: Floats) -> int:
    """How many values differ from the usual one."""
    return int(np.count_nonzero(values != np.median(values)))


def _follows(own: Floats, others: Floats, noise: float) -> bool:
    """Whether an output is monotone in another, or is a sum, product, ratio or quadratic."""
    ranks, unusual = _ranks(own), _changes(own)
    if unusual < _FEWEST_CHANGES:
        return False
    if any(np.array_equal(ranks, _ranks(sign * each)) for each in others.T for sign in (1, -1)):
        return True
    standard = (others - others.mean(axis=0)) / others.std(axis=0)
    first, second = np.triu_indices(others.shape[1])
    for terms in (standard, np.hstack([standard, standard[:, first] * standard[:, second]])):
        if _RUNS_PER_TERM * terms.shape[1] < unusual and _residual_sd(own, terms) < _EXACT * noise:
            return True
    # A ratio's parts may be 0 in some runs.
    rows = (own > 0) & (others[:, (usable := (others > 0).mean(axis=0) > 0.5)] > 0).all(axis=1)
    if np.count_nonzero(rows) <= max(len(own) / 2, _RUNS_PER_TERM * (usable.sum() + 1)):
        return False
    logs = np.log(own[rows])
    limit = float(_EXACT * logs.std() * noise / own.std())
    return _residual_sd(logs, np.log(others[rows][:, usable])) < limit


def _ranks(values: Floats) -> Floats:
    return np.unique(values, return_inverse=True)[1].astype(float)


def _residual_sd(values: Floats, terms: Floats) -> float:
    design = np.column_stack([np.ones(len(values)), terms])
    return float(np.std(values - design @ np.linalg.lstsq(design, values)[0]))
