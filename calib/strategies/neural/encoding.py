"""Turns runs' outputs into what the networks model: on even scales, and summarised if many."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.strategies.neural.redundancy import informative
from calib.strategies.neural.scales import scale_of
from calib.strategies.neural.summaries import standardised, summarise

_MOST_SCALED = 2000
"""Runs from which scales and redundancy are judged."""
_MOST_COMPARED = 100
"""More outputs than these are summarised without a search for redundant ones."""


@dataclass(frozen=True, eq=False)
class View:
    """What an ensemble models: the outputs themselves, or their summaries."""

    values: Floats
    """Axes: the value and its cell's reach down and up; run; output. They are in units of noise."""
    used: Bools
    summarised: bool


@dataclass(frozen=True, eq=False)
class Encoded:
    """The last row is the observed one."""

    views: list[View]
    linked: Floats
    """Every output that varies, on its scale."""
    varying: Ints
    redundant: Ints
    """Places among the outputs."""
    series: list[Ints]
    """Places in `linked`."""

    @property
    def gaps(self) -> Floats:
        """How far each run is from the data."""
        values = self.views[-1].values[0] if self.views else self.linked
        standard = standardised(values)
        return np.asarray(np.linalg.norm(standard[:-1] - standard[-1], axis=1))


def residual_of(inputs: Floats) -> Callable[[Floats], Floats]:
    """Takes from values what a regression on the inputs, and on their squares, explains."""
    design = np.column_stack([np.ones(len(inputs)), inputs, inputs**2])
    design = design[:, : 1 + inputs.shape[1] * (1 + (len(inputs) > 6 * inputs.shape[1]))]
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
    """`data` ends with the observed row. More than `widest` outputs are only seen in summary."""
    varying = np.flatnonzero(np.ptp(data[:-1], axis=0) > 0)
    chief = np.argsort(-weights, kind="stable")[: max(min(round(weights.sum()), _MOST_SCALED), 20)]
    residual, columns = residual_of(inputs[chief]), []
    for values in data.T[varying]:
        if np.ptp(values[chief]):
            columns.append(scale_of(values[chief], values, residual)(values))
        else:
            columns.append(scale_of(values[:-1], values, lambda each: each - each.mean())(values))
    linked = np.stack(columns, axis=-1) if columns else np.empty((3, len(data), 0))
    kept = list(range(len(varying)))
    if len(varying) <= _MOST_COMPARED:
        rows = data[:-1][-_MOST_SCALED:, varying]
        kept = informative(rows, residual_of(inputs[-_MOST_SCALED:])(rows).std(axis=0))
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


def _view(values: Floats, width: int, inputs: Floats, weights: Floats, summarised: bool) -> View:
    design, roots = np.column_stack([np.ones(len(inputs)), inputs]), np.sqrt(weights)[:, None]
    slopes = np.linalg.lstsq(design * roots, values[0, :-1] * roots)[0]
    noise = np.sqrt(np.average(np.square(values[0, :-1] - design @ slopes), 0, weights))
    # An output without noise must not outrun single precision, nor a rare count its cell.
    least = 1e-4 * values[0, :-1].std(axis=0) + 0.2 * np.median(values[1:].min(axis=0), axis=0)
    padded, count = np.zeros((*values.shape[:2], width)), values.shape[2]
    padded[..., :count] = values / np.hypot(noise, least)
    padded[0, :, :count] -= slopes[0] / np.hypot(noise, least)
    return View(padded, np.arange(width) < count, summarised)
