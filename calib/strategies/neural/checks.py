"""Whether a learned likelihood can be trusted: its members, held-out runs, and the data."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.stats.weighted import normalised
from calib.strategies.neural.likelihood import Learned
from calib.strategies.neural.summaries import standardised, textures

LEVEL = 0.9
_MOST_HELD_OUT, _MOST_COMPARED = 200, 1000
_TOLERATED = 0.08
"""A shortfall in coverage. A single member is a little more confident than the ensemble."""
_RELEVANT = 0.5
"""The least weight of a run that the data are compared with."""
_BEYOND = 0.5
"""Of the distance from the median to the most extreme run: how far the data may lie beyond that."""
_ROUNDED = 0.01
_LEAST_LIKELY, _MARGIN = 0.003, 3.0
"""The data must not fit worse than this share of the runs do, by more than so many nats."""


def disagreement(members: Floats, usual: Floats, points: Floats) -> Floats:
    """For each parameter, the jackknife's error of the posterior mean, in posterior sds.

    `points` are draws under the log-likelihood `usual`, and `members` has each member's at them.
    """
    means = np.array([normalised(each - usual) @ points for each in members])
    spreads = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
    return np.asarray(means.std(axis=0) * np.sqrt(len(means) - 1) / spreads)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Runs taken for data, each by the member that had not seen it, with the others as the prior.

    The rank of a run's true parameter in its posterior is uniform if the likelihood is right.
    """

    ranks: Floats
    """Axes: run, parameter."""
    logs: Floats
    """Each run's log-likelihood at its own parameters."""

    @classmethod
    def of(cls, rng: np.random.Generator, learned: Learned) -> "HeldOut":
        rows = _relevant(learned)[-_MOST_COMPARED:]
        own = learned.of_runs(rows, learned.frame(learned.points[rows]))[
            learned.folds[rows], np.arange(len(rows))
        ]
        rows = rows[-_MOST_HELD_OUT:]
        points, count = learned.points[rows], len(rows)
        logs = learned.of_runs(np.repeat(rows, count), np.tile(learned.frame(points), (count, 1)))
        logs = logs.reshape(-1, count, count)[learned.folds[rows], np.arange(count)]
        weights = np.array([normalised(each) for each in logs])
        below, equal = (
            np.einsum("ij,ijp->ip", weights, f(points, points[:, None]))
            for f in (np.less, np.equal)
        )
        return cls(below + rng.random(below.shape) * equal, own)

    def coverage(self, level: float = LEVEL) -> Floats:
        return np.asarray((np.abs(self.ranks - 0.5) <= level / 2).mean(axis=0))

    @property
    def least_coverage(self) -> float:
        """That chance explains."""
        return float(LEVEL - _TOLERATED - 3 * np.sqrt(LEVEL * (1 - LEVEL) / len(self.ranks)))


@dataclass(frozen=True, eq=False)
class Novelty:
    """How the data differ from every run near the posterior."""

    outputs: Ints
    """Those that lie far beyond every run, among the fitted targets."""
    together: bool
    """Whether the outputs do not go together as they do in any run."""

    @classmethod
    def of(
        cls, learned: Learned, held_out: HeldOut, points: Floats, usual: Floats, observed: Floats
    ) -> "Novelty":
        """`points` are posterior draws, and `usual` has the outputs of any run near them."""
        encoded, rows = learned.encoded, [*_relevant(learned)[-5 * _MOST_COMPARED :], -1]
        linked = encoded.linked[rows]
        far = _beyond(linked, encoded.linked[:-1].std(axis=0))
        texture = textures(linked, encoded.series)
        # Taken alone, each output may be ordinary, and yet be far from every run.
        lonely = _beyond(_loneliness(standardised(linked[-_MOST_COMPARED:])), 0, True).any()
        unlikely = (
            learned.of_runs(np.full(len(points), -1), learned.frame(points)).max()
            < np.quantile(held_out.logs, _LEAST_LIKELY) - _MARGIN
        )
        together = lonely or unlikely or _beyond(texture, texture[:-1].std(axis=0)).any()
        # Of those that never vary, a count may be rare and a value rounded.
        slack = np.where((usual % 1 == 0) & (observed % 1 == 0), 1, _ROUNDED * np.abs(usual))
        missed = np.abs(observed - usual) > slack + 1e-9
        missed[encoded.varying] = far
        return cls(np.flatnonzero(missed), bool(together))

    def __bool__(self) -> bool:
        return self.together or len(self.outputs) > 0


def _relevant(learned: Learned) -> Ints:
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
