"""Measures a learned likelihood by its members' disagreement, coverage and the data's novelty."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.stats.weighted import normalised
from calib.strategies.neural.likelihood import LearnedLikelihood
from calib.strategies.neural.summaries import standardised, textures

LEVEL = 0.9
"""The level of the intervals whose coverage is checked."""
_MOST_HELD_OUT, _MOST_COMPARED = 200, 1000
_TOLERATED = 0.08
"""Coverage may fall short by this much, as one member is a little more confident than the ensemble.
"""
_RELEVANT = 0.5
"""The least weight of a run that the data are compared with."""
_BEYOND = 0.5
"""The data may lie beyond the most extreme run by this share of that run's distance from the
median.
"""
_ROUNDED = 0.01
"""An output that never varies may differ from the data by this share of itself, as if rounded."""
_LEAST_LIKELY, _MARGIN = 0.003, 3.0
"""The data's log-likelihood may be at most three nats below the 0.3% quantile of the runs' own."""


def disagreement(members: Floats, usual: Floats, points: Floats) -> Floats:
    """The jackknife error of each posterior mean, in posterior standard deviations.

    `points` are draws under the log-likelihood `usual`, and `members` has each member's at them.
    """
    means = np.array([normalised(each - usual) @ points for each in members])
    spreads = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
    return np.asarray(means.std(axis=0) * np.sqrt(len(means) - 1) / spreads)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Simulation-based calibration (Talts et al. 2018) on held-out runs, at no cost in simulations.

    Each run is taken for data by the member that had not seen it, with the other runs as the prior.
    The rank of its true parameter in its posterior is uniform if the likelihood is right.
    """

    ranks: Floats
    """Axes: run, parameter."""
    logs: Floats
    """Each run's log-likelihood at its own parameters."""

    @classmethod
    def of(cls, rng: np.random.Generator, learned: LearnedLikelihood) -> "HeldOut":
        """Rank the latest runs near the posterior."""
        rows = _relevant(learned)[-_MOST_COMPARED:]
        own = learned.of_runs(rows, learned.region(learned.points[rows]))[
            learned.folds[rows], np.arange(len(rows))
        ]
        rows = rows[-_MOST_HELD_OUT:]
        points, count = learned.points[rows], len(rows)
        logs = learned.of_runs(np.repeat(rows, count), np.tile(learned.region(points), (count, 1)))
        logs = logs.reshape(-1, count, count)[learned.folds[rows], np.arange(count)]
        weights = np.array([normalised(each) for each in logs])
        below, equal = (
            np.einsum("ij,ijp->ip", weights, f(points, points[:, None]))
            for f in (np.less, np.equal)
        )
        return cls(below + rng.random(below.shape) * equal, own)

    def coverage(self, level: float = LEVEL) -> Floats:
        """For each parameter, the share of the runs whose central interval holds the true value."""
        return np.asarray((np.abs(self.ranks - 0.5) <= level / 2).mean(axis=0))

    @property
    def least_coverage(self) -> float:
        """The lowest coverage at `LEVEL` that chance explains."""
        return float(LEVEL - _TOLERATED - 3 * np.sqrt(LEVEL * (1 - LEVEL) / len(self.ranks)))


@dataclass(frozen=True, eq=False)
class Novelty:
    """How the data differ from every run near the posterior. It is false if they do not."""

    outputs: Ints
    """The positions, among the fitted targets, of those that lie far beyond every run."""
    together: bool
    """Whether the outputs do not go together as they do in any run."""

    @classmethod
    def of(
        cls,
        learned: LearnedLikelihood,
        held_out: HeldOut,
        points: Floats,
        usual: Floats,
        observed: Floats,
    ) -> "Novelty":
        """Compare the data with the runs.

        `points` are posterior draws, and `usual` is any run near the posterior.
        """
        encoded, rows = learned.encoded, [*_relevant(learned)[-5 * _MOST_COMPARED :], -1]
        linked = encoded.linked[rows]
        far = _beyond(linked, encoded.linked[:-1].std(axis=0))
        texture = textures(linked, encoded.series)
        # Taken alone, each output may be ordinary, and yet be far from every run.
        lonely = _beyond(
            _loneliness(standardised(linked[-_MOST_COMPARED:])), 0, only_above=True
        ).any()
        unlikely = (
            learned.of_runs(np.full(len(points), -1), learned.region(points)).max()
            < np.quantile(held_out.logs, _LEAST_LIKELY) - _MARGIN
        )
        together = lonely or unlikely or _beyond(texture, texture[:-1].std(axis=0)).any()
        # Among the outputs that never vary, a count may be rare and a value rounded.
        slack = np.where((usual % 1 == 0) & (observed % 1 == 0), 1, _ROUNDED * np.abs(usual))
        missed = np.abs(observed - usual) > slack + 1e-9
        missed[encoded.varying] = far
        return cls(np.flatnonzero(missed), bool(together))

    def __bool__(self) -> bool:
        return self.together or len(self.outputs) > 0


def _relevant(learned: LearnedLikelihood) -> Ints:
    return np.flatnonzero(learned.weights >= min(_RELEVANT, np.median(learned.weights)))


def _beyond(values: Floats, least: Floats | float, only_above: bool = False) -> np.ndarray:
    """Whether the last row is far outside the others' range, and by more than `least`."""
    low, middle, high = np.quantile(values[:-1], [0, 0.5, 1], axis=0)
    # The extremes of few runs say little, and a count that is nearly always 0 may still be 1.
    factor = _BEYOND * max(1, (200 / len(values)) ** 0.5)
    above, below = (np.maximum(factor * e, least) + 1e-9 for e in (high - middle, middle - low))
    return np.asarray(
        ((values[-1] > high + above) | (values[-1] < low - below) & (not only_above)) & (high > low)
    )


def _loneliness(standard: Floats) -> Floats:
    """Each row's distance to the nearest run but itself, as one column."""
    squares = np.square(standard).sum(axis=1)
    gaps = squares[:, None] + squares[:-1] - 2 * standard @ standard[:-1].T
    np.fill_diagonal(gaps, np.inf)
    return np.asarray(np.sqrt(np.maximum(gaps.min(axis=1, keepdims=True), 0)))
