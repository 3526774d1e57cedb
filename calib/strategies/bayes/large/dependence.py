"""Finds which inputs each response depends on, by changing one parameter at a time.

A hyperparameter that the model does not read is then no input of the surrogate. And where each
target depends on few parameters, as a region's do, one run teaches every group of them at once. A
dependence that is missed costs precision, and biases nothing.
"""

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.priors.scores import to_points, to_scores
from calib.problem.model import CallFailed, has_jacobian
from calib.problem.search import Evaluations, Search
from calib.strategies.bayes.large.inputs import ModelInputs
from calib.strategies.bayes.large.responses import Responses
from calib.targets.jacobians import Differentiable

_SLIGHT, _UNSEEN = 1e-3, 0.02
"""A parameter does not count if it moves a response by less than this share of what all do, and by
less than so many standard errors. An adaptive solver's steps couple independent equations so.
"""
_BY_SLOPES = 2
"""So many probes may use a model's own Jacobian. Later ones look for what a slope cannot show."""
_LEAST_SHARE = 1 / 3
"""A response joins a group if it reads at least this share of the group's inputs, and no others."""


class Dependence:
    """What the probes so far have shown."""

    def __init__(self, search: Search, inputs: ModelInputs, responses: Responses) -> None:
        self._search, self._inputs, self._responses = search, inputs, responses
        size = len(search.problem.space)
        self._moves = np.zeros((len(responses), size), dtype=bool)
        self._is_measured = np.zeros(size, dtype=bool)
        self.probes = 0

    @property
    def reads(self) -> Bools:
        """Axes: response, input. A parameter that could not be changed counts for all."""
        return np.asarray((self._moves | ~self._is_measured)[:, self._inputs.owners])

    @property
    def parameters_read(self) -> int:
        """How many parameters some output of the model depends on, or may."""
        moved = self._moves[: self._responses.outputs].any(axis=0)
        return int(np.count_nonzero(moved | ~self._is_measured))

    def probe(self, base: Floats, others: Floats, power: float) -> None:
        """Run the model at these scores, and with each input moved as far as the `others` spread.

        The runs share their random numbers, so that a noisy model's structure shows too. `power`
        is that of the likelihood, under which the others were drawn.
        """
        responses = self._responses
        points = _one_at_a_time(self._search, self._inputs.has_value, base, others)
        runs = self._run(points)
        self.probes += 1
        if len(runs) < len(points) or not runs.succeeded[0]:
            return
        good = runs.succeeded & (points != points[0]).any(axis=1)
        found = responses.of(runs[np.append(0, np.flatnonzero(good))])
        is_log = np.asarray((found > 0).all(axis=0) & (not responses.is_scalar))
        linked = responses.linked(found, is_log)
        changes = np.abs(linked[1:] - linked[0]).T
        least = _SLIGHT * np.linalg.norm(changes, axis=1)
        if responses.is_scalar:
            least[:] = 0
        elif power:
            least = np.minimum(least, _UNSEEN / responses.precisions(found[0], is_log) / power**0.5)
        self._moves[:, good[1:]] |= changes > (least + 1e-11 * np.abs(linked[0]))[:, None]
        self._is_measured |= good[1:]

    def _run(self, points: Floats) -> Evaluations:
        """Run the points, but for those that the model's own Jacobian at the first one predicts."""
        search, problem, noise = (
            self._search,
            self._search.problem,
            np.full(len(points), self.probes),
        )
        has_slopes = has_jacobian(problem.model) and not self._responses.is_scalar
        if not (has_slopes and isinstance(search, Differentiable)) or self.probes >= _BY_SLOPES:
            return search.evaluate(points, noise=noise)
        base = search.evaluate(points[:1], noise=noise[:1])
        if not base.succeeded.any():
            return base
        try:
            slopes = search.jacobian(points[0], self.probes) * problem.likelihood.scales_of_outputs
        except CallFailed:
            return Evaluations.join([base, search.evaluate(points[1:], noise=noise[1:])])
        steps = problem.space.complete(points) - problem.space.complete(points[:1])
        is_given = np.isfinite(slopes[:, problem.targets.weights > 0]).all(axis=1)
        runs = base[np.zeros(len(points), dtype=np.int64)]
        runs.points[:] = points
        runs.outputs[:] += steps[:, is_given] @ slopes[is_given]
        rows = np.flatnonzero(steps[:, ~is_given].any(axis=1))
        if len(found := search.evaluate(points[rows], noise=noise[rows])) < len(rows):
            return base
        runs.fill(rows, found)
        return runs


def groups_of(reads: Bools) -> list[tuple[Ints, Ints]]:
    """Gather responses that read much the same inputs, and give each group's inputs and responses.

    >>> reads = np.array([[1, 1, 0], [1, 0, 0], [0, 0, 1]], dtype=bool)
    >>> [(inputs.tolist(), responses.tolist()) for inputs, responses in groups_of(reads)]
    [([0, 1], [0, 1]), ([2], [2])]
    """
    patterns, members = np.unique(reads, axis=0, return_inverse=True)
    sizes = patterns.sum(axis=1)
    leaders = np.arange(len(patterns))
    chosen = np.empty(0, dtype=np.int64)
    for own in np.argsort(-sizes, kind="stable"):
        fits = patterns[chosen][:, patterns[own]].all(axis=1)
        fits &= sizes[own] >= _LEAST_SHARE * sizes[chosen]
        if fits.any():
            leaders[own] = chosen[fits][-1]
        else:
            chosen = np.append(chosen, own)
    owners = leaders[members.ravel()]
    return [(np.flatnonzero(patterns[each]), np.flatnonzero(owners == each)) for each in chosen]


def _one_at_a_time(search: Search, has_value: Bools, base: Floats, others: Floats) -> Floats:
    """The base's point, and then one for each parameter, in which only that one's input differs.

    It moves to the far end of the others' central 80%.
    """
    space = search.problem.space
    point, own = to_points(space, base[None]), np.arange(len(space))
    now = np.where(has_value, point[0], base)
    spread = np.where(has_value, to_points(space, others), others)
    low, high = np.quantile(spread, [0.1, 0.9], axis=0, method="nearest")
    moved = np.tile(now, (len(space) + 1, 1))
    moved[own + 1, own] = np.where(high - now > now - low, high, low)
    if has_value.all():
        return moved
    # Those that are known by their scores follow any parent that has moved.
    scores = np.where(has_value, to_scores(space, np.where(has_value, moved, point)), moved)
    return np.where(has_value, moved, to_points(space, scores))
