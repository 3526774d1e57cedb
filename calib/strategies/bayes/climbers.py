"""Climbs to the posterior's modes by quadratic regression, as in Abdolmaleki et al. (2015).

Tempering loses a narrow mode while it has little mass. A climber is one component of the proposal,
so its simulations count like any others.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from calib.arrays import Floats, Ints
from calib.strategies.bayes.normals import Normals, bounded
from calib.strategies.bayes.pool import Pool

_MOST_CROSSED = 12
"""With more parameters, a quadratic has only its squares, as cross terms cost too many runs."""
_MOST_ACTIVE = 24
_ROUNDS_PER_CLIMB = 5
_MOST_CANDIDATES = 1000
_POINTS_PER_COEFFICIENT = 1.6
_NEGLECT = 3.0
"""The logarithm of a weight that is too heavy."""
_NEGLIGIBLE = 13.0
"""A mode whose log mass is this much lower still is not worth a component."""
_GOOD_FIT = 3
"""The trust in a quadratic that errs by a ninth of the heights' spread."""
_PATIENCE = 4
"""Rounds without a gain, after which a climber gives up."""


@dataclass(eq=False)
class Climber:
    normal: Normals
    top: Floats
    height: float
    """The highest log posterior density that it has seen, which was at `top`."""
    idle: int = 0
    arrived: bool = False


@dataclass(eq=False)
class Climbers:
    dimension: int
    active: list[Climber] = field(default_factory=list)
    finished: list[Climber] = field(default_factory=list)
    _spent: int = 0
    _tried: set[int] = field(default_factory=set)

    @property
    def _crossed(self) -> bool:
        return self.dimension <= _MOST_CROSSED

    @property
    def coefficients(self) -> int:
        size = self.dimension
        return (size + 1) * (size + 2) // 2 if self._crossed else 2 * size + 1

    @property
    def draws(self) -> int:
        """What one climber needs in one round."""
        return 8 + (self.coefficients if self._crossed else 2 * self.coefficients)

    @property
    def fitted_points(self) -> int:
        return math.ceil(_POINTS_PER_COEFFICIENT * (self.draws - 8)) + 6

    def advance(self, pool: Pool, allowance: float, count: float) -> None:
        """Prepare a round of `count` simulations, starting new climbers within an `allowance`."""
        self._step_all(pool)
        affordable = (allowance - self._spent) / (_ROUNDS_PER_CLIMB * self.draws)
        most = min(affordable, count / self.draws, _MOST_ACTIVE)
        # One climber alone would find only the mode that tempering finds.
        if most >= 2 or self._tried:
            self._recruit(pool, int(most) - len(self.active))
        self._spent += len(self.active) * self.draws

    @property
    def rising(self) -> bool:
        """Whether any has just gained height, and so may be on its way to a mode."""
        return any(not each.idle for each in self.active)

    def neglected(self, mixture: Normals, pool: Pool) -> list[Normals]:
        """A component on each top where the posterior's density far exceeds the mixture's."""
        level = pool.log_integral - self.dimension / 2 * math.log(2 * math.pi) + _NEGLECT
        return [
            Normals.one(each.top, each.normal.roots[0])
            for each in (*self.active, *self.finished)
            if each.height > level + mixture.log_density(each.top[None])[0]
            and each.height > level + each.normal.log_density(each.normal.means)[0] - _NEGLIGIBLE
        ]

    def _step_all(self, pool: Pool) -> None:
        """Step each climber, and retire those that have arrived, stalled or met another."""
        pool, going = pool[pool.possible], list[Climber]()
        for climber in sorted(self.active, key=lambda each: -each.height):
            if not climber.arrived:
                self._step(climber, pool)
                if any(_meet(climber, other) for other in (*going, *self.finished)):
                    continue
                if climber.idle < _PATIENCE:
                    going.append(climber)
                    continue
            self.finished.append(climber)
        self.active = going

    def _recruit(self, pool: Pool, count: int) -> None:
        """Start up to `count` climbers, from points that are higher than all their neighbours."""
        if count < 1 or np.count_nonzero(pool.possible) < self.fitted_points:
            return
        pool = pool[pool.possible]
        # The clearest peaks come first.
        neighbours = (2 + self.dimension) * (1 if self._tried else 2)
        for row in _peaks(pool, neighbours).tolist():
            index, start = int(pool.simulations.index[row]), pool.scores[row]
            known = (*self.active, *self.finished)
            if index in self._tried or any(_holds(each.normal, start) for each in known):
                continue
            self._tried.add(index)
            gaps = np.sort(np.square(pool.scores - start).sum(axis=1))
            reach = math.sqrt(gaps[self.fitted_points // 2] / self.dimension)
            root = bounded(min(reach, 1.0) * np.eye(self.dimension))
            climber = Climber(Normals.one(start, root), start, -np.inf)
            self._step(climber, pool)
            if not any(_meet(climber, other) for other in known):
                self.active.append(climber)
                if (count := count - 1) < 1:
                    return

    def _step(self, climber: Climber, pool: Pool) -> None:
        size, normal = self.dimension, climber.normal
        standard = normal.standardised(pool.scores)[0].T
        near = np.argsort(np.square(standard).sum(axis=1))[: round(1.25 * self.fitted_points)]
        # The lowest points are the least like a quadratic, and matter least.
        rows = near[np.argsort(-pool.log_posteriors[near])[: self.fitted_points]]
        heights = pool.log_posteriors[rows]
        gain = heights[0] - climber.height
        behind = pool.log_posteriors.max() - heights[0]
        climber.idle = 0 if gain > max(0.5, behind / 10) else climber.idle + 1
        if gain > 0:
            climber.top, climber.height = pool.scores[rows[0]], heights[0]
        if not (span := heights[0] - heights[-1]):
            return
        slope, curvature, misfit = _quadratic(
            standard[rows], (heights - heights[0]) / span, self._crossed
        )
        bends, axes = np.linalg.eigh(curvature)
        slope = axes.T @ slope
        # The better the quadratic fits, the farther it is followed, and the less it is flattened.
        trust = min(math.sqrt(np.std(heights / span) / misfit), 30)
        radius = max(trust, 1) * (1 + math.sqrt(size)) / 2
        shift = _within(slope, np.maximum(bends, 0), radius)
        power = min(span, max(math.sqrt(size) / 2, 1) / misfit)
        precisions = np.maximum(power * bends + (1 - power / span) / 2, 0.4)
        length = math.sqrt(shift @ shift)
        if length > 0.99 * radius:
            # While the top is out of reach, narrowing along the way would shorten the next step.
            precisions = np.minimum(precisions, 1 / np.maximum((shift / radius) ** 2 * 4, 1e-9))
            precisions = np.maximum(precisions, 0.4)
        climber.arrived = power == span and shift**2 @ precisions < size and precisions.max() < 4
        if gain < 0.5 and not climber.arrived and trust < _GOOD_FIT:
            # The quadratic has misled it, perhaps with points from another mode's slopes.
            climber.normal = Normals.one(climber.top, bounded(normal.roots[0] / 2))
            return
        root = normal.roots[0] @ axes
        mean = normal.means[0] + root @ shift
        climber.normal = Normals.one(mean, bounded(root / np.sqrt(precisions), 1.0))


def _quadratic(points: Floats, heights: Floats, crossed: bool) -> tuple[Floats, Floats, float]:
    """The slope at 0, the negative Hessian, and the error of a prediction."""
    from scipy.linalg import cho_factor, cho_solve

    size = points.shape[1]
    centre, scale = points.mean(axis=0), max(float(points.std(axis=0).mean()), 1e-100)
    points = (points - centre) / scale
    one, other = np.triu_indices(size) if crossed else np.diag_indices(size)
    design = np.column_stack([np.ones(len(points)), points, points[:, one] * points[:, other]])
    gram = design.T @ design
    gram[np.diag_indices_from(gram)] += 1e-9 * gram.trace() / len(gram)
    fitted = cho_solve(cho_factor(gram), design.T @ heights)
    spare = max(len(points) - len(fitted), 1)
    misfit = math.sqrt(np.square(heights - design @ fitted).sum() * len(points)) / spare
    curvature = np.zeros((size, size))
    curvature[one, other] = -fitted[1 + size :] / scale**2
    curvature += curvature.T
    return fitted[1 : 1 + size] / scale + curvature @ centre, curvature, max(misfit, 1e-12)


def _within(slope: Floats, bends: Floats, radius: float) -> Floats:
    """The highest point of a concave quadratic within a radius of 0."""
    damping = max(math.sqrt(slope @ slope) / radius, 1e-100)
    low, high = 1e-12 * damping, damping
    for _ in range(20):
        damping = math.sqrt(low * high)
        long = np.square(slope / (bends + damping)).sum() > radius**2
        low, high = (damping, high) if long else (low, damping)
    return slope / (bends + high)


def _peaks(pool: Pool, neighbours: int) -> Ints:
    """Rows that are higher than their nearest neighbours, the highest first."""
    from scipy.spatial.distance import cdist

    # The first rounds are spread most evenly, and so show what later ones have left behind.
    rows = np.argsort(pool.rounds, kind="stable")[: 4 * _MOST_CANDIDATES]
    rows = rows[np.argsort(-pool.log_posteriors[rows], kind="stable")]
    top = rows[: min(_MOST_CANDIDATES, max(len(rows) // 2, 1))]
    peaks = []
    for first in range(0, len(top), 250):
        places = np.arange(first, min(first + 250, len(top)))
        gaps = cdist(pool.scores[top[places]], pool.scores[rows], "sqeuclidean")
        higher = np.where(np.arange(len(top)) < places[:, None], gaps[:, : len(top)], np.inf)
        peaks.append(places[(gaps < higher.min(axis=1)[:, None]).sum(axis=1) > neighbours])
    return np.asarray(top[np.concatenate(peaks)])


def _holds(normal: Normals, point: Floats, share: float = 2.0) -> bool:
    return bool(np.square(normal.standardised(point[None])).sum() < share * (len(point) + 2))


def _meet(one: Climber, other: Climber) -> bool:
    """Whether a climber is bound for the top that a higher one is on."""
    return np.array_equal(one.top, other.top) or (
        other.height >= one.height - 1
        and _holds(one.normal, other.normal.means[0], 0.25)
        and _holds(other.normal, one.normal.means[0], 4)
    )
