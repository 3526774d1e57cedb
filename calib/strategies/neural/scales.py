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
    if step * _FINEST_LATTICE <= spread and not len(atoms):
        step = 0.0
    floor = distinct[0] if distinct[0] in atoms and every.min() >= distinct[0] else -np.inf
    ceiling = distinct[-1] if distinct[-1] in atoms and every.max() <= distinct[-1] else np.inf
    links = _links(values, every, step)
    # Counts that are often 0 always get the root.
    if not (step and floor == 0 and counts[0] > 0.1 * len(values)):
        half = step / 2 or 1e-6 * spread

        def loss(link: Callable[[Floats], Floats]) -> float:
            slopes = np.maximum(link(values + half) - link(values - half), 1e-300)
            error = np.abs(residual(link(values))).mean()
            return float(np.log(error + 1e-300) - np.log(slopes).mean())

        losses = [loss(links[0]), *(loss(each) + _CLEAR_GAIN for each in links[1:])]
        links = [links[0], links[int(np.argmin(losses))]]
    return OutputScale(
        links[min(1, len(links) - 1)], step, tuple(atoms), floor, ceiling, _ATOM_WIDTH * spread
    )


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
