"""A search for the posterior's modes, since tempering loses a narrow one while it has little mass.

Each *ascent* is a normal distribution that climbs towards a mode. It fits a quadratic to the log
posterior of the nearest runs, and steps within a trust region, as in model-based relative entropy
search (Abdolmaleki et al. 2015, NeurIPS). An ascent is one component of the round's proposal, so
its simulations count like any others.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from calib.arrays import Floats, Ints
from calib.stats.mixture import Mixture, bounded
from calib.strategies.bayes.particles import LikelihoodParticles

_MOST_FOR_CROSS_TERMS = 12
"""With more parameters, a quadratic has only its squares, as cross terms cost too many runs."""
_MOST_ACTIVE = 24
_ROUNDS_PER_ASCENT = 5
"""An ascent is started only if the allowance pays for this many rounds of it."""
_MOST_CANDIDATES = 1000
_POINTS_PER_COEFFICIENT = 1.6
_SPARE_DRAWS = 8
_NEGLECTED = 3.0
"""A mode is neglected if a draw at its top would have this log weight, over the mean weight."""
_NEGLIGIBLE = 13.0
"""A mode whose log mass is this much lower still is not worth a component."""
_GOOD_FIT, _MOST_TRUST = 3, 30
"""Values of the trust. It is 3 for a quadratic that errs by a ninth of the heights' spread."""
_LEAST_GAIN = 0.5
"""A smaller rise of the log posterior density counts as none."""
_PATIENCE = 4
"""An ascent gives up after this many rounds without a gain."""
_LEAST_PRECISION, _ARRIVED_PRECISION = 0.4, 4
"""Precisions in an ascent's own coordinates. The first bounds how fast it widens. It has arrived
only once a step would narrow it by less than the second.
"""


@dataclass(eq=False)
class Ascent:
    """One climb towards a mode."""

    normal: Mixture
    """Where it draws next."""
    top: Floats
    height: float
    """The highest log posterior density that it has seen, which was at `top`."""
    idle: int = 0
    """The number of rounds since it last gained height."""
    arrived: bool = False


@dataclass(eq=False)
class ModeSearch:
    """The ascents so far."""

    dimension: int
    active: list[Ascent] = field(default_factory=list)
    finished: list[Ascent] = field(default_factory=list)
    _spent: int = 0
    _tried: set[int] = field(default_factory=set)
    """The ledger's rows of the runs that ascents have started from."""

    @property
    def draws(self) -> int:
        """The number of simulations that one ascent needs in one round."""
        return _SPARE_DRAWS + self._coefficients

    @property
    def rising(self) -> bool:
        """Whether any ascent has just gained height, and so may be on its way to a mode."""
        return any(not each.idle for each in self.active)

    def advance(self, pool: LikelihoodParticles, allowance: float, count: float) -> None:
        """Prepare a round of `count` simulations, starting new ascents within an `allowance`."""
        pool = pool[pool.possible]
        self._step_all(pool)
        affordable = (allowance - self._spent) / (_ROUNDS_PER_ASCENT * self.draws)
        most = min(affordable, count / self.draws, _MOST_ACTIVE)
        # One ascent alone would find only the mode that tempering finds.
        if most >= 2 or self._tried:
            self._start(pool, int(most) - len(self.active))
        self._spent += len(self.active) * self.draws

    def neglected(self, mixture: Mixture, pool: LikelihoodParticles) -> list[Mixture]:
        """A component on each top where the posterior's density far exceeds the mixture's."""
        level = pool.log_integral + _NEGLECTED
        return [
            Mixture.normal(each.top, each.normal.roots[0])
            for each in (*self.active, *self.finished)
            if each.height > level + mixture.log_density(each.top[None])[0]
            and each.height > level + each.normal.log_density(each.normal.means)[0] - _NEGLIGIBLE
        ]

    @property
    def _has_cross_terms(self) -> bool:
        return self.dimension <= _MOST_FOR_CROSS_TERMS

    @property
    def _coefficients(self) -> int:
        """Those of the quadratic. Without cross terms it fits worse, so each counts twice."""
        size = self.dimension
        return (size + 1) * (size + 2) // 2 if self._has_cross_terms else 2 * (2 * size + 1)

    @property
    def _fitted_points(self) -> int:
        return math.ceil(_POINTS_PER_COEFFICIENT * self._coefficients) + 6

    def _step_all(self, pool: LikelihoodParticles) -> None:
        """Step each ascent, and retire those that have arrived, stalled or met another."""
        going: list[Ascent] = []
        for ascent in sorted(self.active, key=lambda each: -each.height):
            if not ascent.arrived:
                self._step(ascent, pool)
                if any(_meet(ascent, other) for other in (*going, *self.finished)):
                    continue
                if ascent.idle < _PATIENCE:
                    going.append(ascent)
                    continue
            self.finished.append(ascent)
        self.active = going

    def _start(self, pool: LikelihoodParticles, count: int) -> None:
        """Start up to `count` ascents, from points that are higher than all their neighbours."""
        if count < 1 or len(pool) < self._fitted_points:
            return
        # The first starts must beat more neighbours, so that the clearest peaks come first.
        neighbours = (2 + self.dimension) * (1 if self._tried else 2)
        for row in _peaks(pool, neighbours).tolist():
            index, start = int(pool.runs.index[row]), pool.scores[row]
            others = (*self.active, *self.finished)
            if index in self._tried or any(_holds(each.normal, start) for each in others):
                continue
            self._tried.add(index)
            squares = np.sort(np.square(pool.scores - start).sum(axis=1))
            spread = math.sqrt(squares[self._fitted_points // 2] / self.dimension)
            root = bounded(min(spread, 1.0) * np.eye(self.dimension))
            ascent = Ascent(Mixture.normal(start, root), top=start, height=-np.inf)
            self._step(ascent, pool)
            if not any(_meet(ascent, other) for other in others):
                self.active.append(ascent)
                if (count := count - 1) < 1:
                    return

    def _step(self, ascent: Ascent, pool: LikelihoodParticles) -> None:
        """Fit a quadratic around an ascent, in its own coordinates, and move it uphill."""
        size, normal, count = self.dimension, ascent.normal, self._fitted_points
        standard = normal.standardised(pool.scores)[0].T
        near = np.argsort(np.square(standard).sum(axis=1))[: round(1.25 * count)]
        # The lowest fifth are left out: they are the least like a quadratic, and matter least.
        rows = near[np.argsort(-pool.log_posteriors[near])[:count]]
        heights = pool.log_posteriors[rows]
        gain, behind = heights[0] - ascent.height, pool.log_posteriors.max() - heights[0]
        ascent.idle = 0 if gain > max(_LEAST_GAIN, behind / 10) else ascent.idle + 1
        if gain > 0:
            ascent.top, ascent.height = pool.scores[rows[0]], heights[0]
        if not (span := heights[0] - heights[-1]):
            return
        scaled = (heights - heights[0]) / span
        slope, curvature, error = _fit_quadratic(standard[rows], scaled, self._has_cross_terms)
        curvatures, axes = np.linalg.eigh(curvature)
        # The better the quadratic fits, the farther it is followed, and the less it is tempered.
        trust = min(math.sqrt(np.std(scaled) / error), _MOST_TRUST)
        radius = max(trust, 1) * (1 + math.sqrt(size)) / 2
        shift = _trust_region_step(axes.T @ slope, np.maximum(curvatures, 0), radius)
        power = min(span, max(math.sqrt(size) / 2, 1) / error)
        precisions = power * curvatures + (1 - power / span) / 2
        if math.sqrt(shift @ shift) > 0.99 * radius:
            # While the top is out of reach, narrowing along the way would shorten the next step.
            precisions = np.minimum(precisions, 1 / np.maximum((shift / radius) ** 2 * 4, 1e-9))
        precisions = np.maximum(precisions, _LEAST_PRECISION)
        at_top = power == span and shift**2 @ precisions < size
        ascent.arrived = at_top and precisions.max() < _ARRIVED_PRECISION
        if gain < _LEAST_GAIN and not ascent.arrived and trust < _GOOD_FIT:
            # The quadratic has misled it, perhaps with points from another mode's slopes.
            ascent.normal = Mixture.normal(ascent.top, bounded(normal.roots[0] / 2))
            return
        root = normal.roots[0] @ axes
        mean = normal.means[0] + root @ shift
        ascent.normal = Mixture.normal(mean, bounded(root / np.sqrt(precisions), widest=1.0))


def _fit_quadratic(
    points: Floats, heights: Floats, cross_terms: bool
) -> tuple[Floats, Floats, float]:
    """The slope at 0, the negative Hessian, and the generalised cross-validation error."""
    from scipy.linalg import cho_factor, cho_solve

    size = points.shape[1]
    centre, scale = points.mean(axis=0), max(float(points.std(axis=0).mean()), 1e-100)
    points = (points - centre) / scale
    one, other = np.triu_indices(size) if cross_terms else np.diag_indices(size)
    design = np.column_stack([np.ones(len(points)), points, points[:, one] * points[:, other]])
    gram = design.T @ design
    gram[np.diag_indices_from(gram)] += 1e-9 * gram.trace() / len(gram)
    fitted = cho_solve(cho_factor(gram), design.T @ heights)
    freedom = max(len(points) - len(fitted), 1)
    error = math.sqrt(np.square(heights - design @ fitted).sum() * len(points)) / freedom
    curvature = np.zeros((size, size))
    curvature[one, other] = -fitted[1 + size :] / scale**2
    curvature += curvature.T
    return fitted[1 : 1 + size] / scale + curvature @ centre, curvature, max(error, 1e-12)


def _trust_region_step(slope: Floats, curvatures: Floats, radius: float) -> Floats:
    """The highest point of a concave quadratic within a radius of 0, by bisecting the damping."""
    damping = max(math.sqrt(slope @ slope) / radius, 1e-100)
    low, high = 1e-12 * damping, damping
    for _ in range(20):
        damping = math.sqrt(low * high)
        too_long = np.square(slope / (curvatures + damping)).sum() > radius**2
        low, high = (damping, high) if too_long else (low, damping)
    return slope / (curvatures + high)


def _peaks(pool: LikelihoodParticles, neighbours: int) -> Ints:
    """The rows that are higher than their nearest neighbours, the highest first."""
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


def _holds(normal: Mixture, point: Floats, factor: float = 2.0) -> bool:
    """Whether a point's squared distance is within about `factor` times that of a typical draw."""
    return bool(normal.squared_distances(point[None])[0, 0] < factor * (len(point) + 2))


def _meet(one: Ascent, other: Ascent) -> bool:
    """Whether one ascent is bound for the top that a higher one is on."""
    return np.array_equal(one.top, other.top) or (
        other.height >= one.height - 1
        and _holds(one.normal, other.normal.means[0], 0.25)
        and _holds(other.normal, one.normal.means[0], 4)
    )
