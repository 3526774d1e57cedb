"""Puts each output on a scale where its noise is close to normal, and gives counts their cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats

_FINEST_LATTICE = 200
"""Values pass for continuous if a standard deviation spans more steps of their lattice than this.
"""
_ATOM = 0.02
"""A value that this share of the runs have is an atom of the distribution."""
_ATOM_WIDTH = 0.02
"""The width of an atom's cell in the midst of continuous values, in standard deviations."""
_WILD, _TAME = 15.0, 3.0
"""Values 15 robust standard deviations out call for a scale that draws in those beyond 3."""
_CLEAR_GAIN = 0.03
"""A curved scale must gain this many nats for each run."""
_FINER = 5.0
"""The logarithm is taken, whatever the other runs favour, if it shows values near the observed one
this many times as finely. Under any other scale, a prior that allows huge counts hides small ones.
"""
_ENDLESS = 1e3
"""A cell at the end of the range is this many times as long as the others."""


@dataclass(frozen=True, eq=False)
class OutputScale:
    """The scale of one output."""

    link: Callable[[Floats], Floats]
    step: float = 0.0
    """The step between the values that can occur, or 0 if they are continuous."""
    atoms: tuple[float, ...] = ()
    """The values that many runs share."""
    floor: float = -np.inf
    ceiling: float = np.inf
    """An atom at an end stands for all beyond it, as a count of 0 does."""
    width: float = 0.0

    def __call__(self, values: Floats) -> Floats:
        """Three rows: the values on this scale, and how far their cells reach down and up."""
        values = np.clip(values, self.floor, self.ceiling)
        half = np.where(np.isin(values, self.atoms), self.width, 0) if not self.step else self.step
        low, middle, high = (self.link(values + side * half / 2) for side in (-1, 0, 1))
        if self.step:
            middle = (low + high) / 2
        reach = _ENDLESS * (high - low)
        below = np.where(values == self.floor, reach, middle - low)
        return np.array([middle, below, np.where(values == self.ceiling, reach, high - middle)])


def scale_of(values: Floats, every: Floats, residual: Callable[[Floats], Floats]) -> OutputScale:
    """Choose the scale on which a regression on the parameters has the highest likelihood.

    Args:
        values: Those to choose it for.
        every: All that it must take, with the observed one last.
        residual: Takes from some values what that regression explains.
    """
    distinct, counts = np.unique(values, return_counts=True)
    atoms = distinct[counts >= max(_ATOM * len(values), 3)]
    spread, step = float(values.std()), _step(np.unique(every[:-1]))
    # Huge values elsewhere must not make small counts near the observed one pass for continuous.
    nearby = float(np.median(np.abs(values - every[-1])))
    if step * _FINEST_LATTICE <= min(spread, _WILD * nearby) and not len(atoms):
        step = 0.0
    floor = distinct[0] if distinct[0] in atoms and every.min() >= distinct[0] else -np.inf
    ceiling = distinct[-1] if distinct[-1] in atoms and every.max() <= distinct[-1] else np.inf
    links, half = _links(values, every, step), step / 2 or 1e-6 * min(spread, nearby or spread)

    def loss(link: Callable[[Floats], Floats], at: Floats) -> float:
        """The log of the regression's error, in the output's own units at these values."""
        slopes = np.maximum(link(at + half) - link(at - half), 1e-300)
        error = np.abs(residual(link(values))).mean()
        return float(np.log(error + 1e-300) - np.log(slopes).mean())

    if step and floor == 0 and counts[0] > 0.1 * len(values):
        # Counts that are often 0 get the root.
        link = links[1]
    else:
        losses = [loss(links[0], values), *(loss(each, values) + _CLEAR_GAIN for each in links[1:])]
        link = links[int(np.argmin(losses))]
    if loss(links[-1], every[-1:]) + np.log(_FINER) < loss(link, every[-1:]):
        link = links[-1]
    width = _ATOM_WIDTH * min(spread, _WILD * nearby or spread)
    return OutputScale(link, step, tuple(atoms), floor, ceiling, width)


def _step(distinct: Floats) -> float:
    """The step of counts, or of shares of a fixed number, even if they were rounded."""
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-9 * np.ptp(distinct)]
    if not (distinct % 1).any():
        return float(np.gcd.reduce(np.minimum(gaps, 2**53).astype(np.int64)))
    multiples = gaps / gaps.min()
    near = multiples < 5
    on_lattice = (
        near.sum() > len(gaps) / 2 and np.abs(multiples - np.rint(multiples))[near].max() < 0.05
    )
    return float(gaps.min()) if on_lattice else 0.0


def _links(values: Floats, every: Floats, step: float) -> list[Callable[[Floats], Floats]]:
    """The candidates: the plainest first, and then a root and a logarithm where they exist."""
    middle = float(np.median(values))
    deviations = np.abs(values - middle)
    usual = 1.5 * float(np.median(deviations[deviations > 0]))
    links: list[Callable[[Floats], Floats]] = [lambda each: each]
    if deviations.max() > _WILD * usual:
        links = [lambda each: np.arcsinh((each - middle) / (_TAME * usual))]
    if every.min() >= 0:
        shift = step or (0 if every.min() > 0 else float(np.quantile(values[values > 0], 0.05)))
        least = (every.min() + shift) / 4
        links.append(lambda each: np.sqrt(np.maximum(each + (step or shift) / 2, 0)))
        links.append(lambda each: np.log(np.maximum(each + shift, least)))
    return links
