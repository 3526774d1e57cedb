"""Finds a posterior's modes by local optimisation from many starts.

Each *climb* is a trust-region search with derivatives by finite differences. Its curvature is that
of Gauss-Newton for the likelihood's residuals, plus a BFGS estimate for whatever they leave out,
such as all of a user's own log-likelihood (Nocedal and Wright 2006, Numerical Optimization). A mode
that one start in ten leads to is missed by 29 climbs one time in twenty.

A run or two on the way from a point to a summit show whether a valley lies between them. This is
the hill-valley test of Ursem (1999, Congress on Evolutionary Computation). It ends a climb that is
bound for a known mode, and picks starts that are not. Several climbs share each batch of runs.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from calib.arrays import Floats, Ints
from calib.priors.scores import cell_middles
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.stats.derivatives import trust_region_step
from calib.stats.mixture import Mixture, bounded, log_prior

_FIRST_RADIUS, _BLIND_RADIUS = 0.2, 0.07
"""The first step, in prior standard deviations for each parameter. A longer one leaps valleys. It
is shorter without residuals, as no curvature is yet known to hold it back, unless noise would then
hide its gain.
"""
_FIRST_DIFFERENCE, _LONGEST_DIFFERENCE = 1e-3, 0.5
"""Lengths of a finite difference, in prior standard deviations."""
_FINE, _COARSE = 0.003, 1.0
"""Later differences are this many conditional standard deviations long. The coarse ones see through
rounding.
"""
_OVER_NOISE = 3.0
"""A difference must change the residuals by this many times as much as the model's noise does."""
_FIRST_NOISY, _LATER_NOISY = 0.025, 0.06
"""Under noise, differences are no longer than these unless they must be, since longer ones reach
out of a narrow basin.
"""
_UNCLEAR = 2.0
"""A difference is lengthened if it changed the residuals by less than this many times the noise."""
_ARRIVED = 0.01
"""A climb has arrived when it expects the log posterior density to rise by less than this."""
_MOST_STEPS, _MOST_TRIALS = 100, 8
"""The most steps of one climb, and the most runs in the line search of one step."""
_NOISY_RETRIES = 3
"""Under noise, a climb that gains nothing runs its place again, since its height was probably a
lucky one, and goes on. It does so this many times.
"""
_RESCALING = 2.5
"""A BFGS estimate that a step shows to be wrong by this factor is rescaled as a whole (Oren and
Luenberger 1974, Management Science). That halves the runs under a heavy-tailed likelihood.
"""
_REACH = 5
"""The way to a summit is tested from this far below it, in log density for each parameter and one
more. From much farther, the way may rise all along though another mode is nearer.
"""
_SHALLOWEST_VALLEY = 0.55
"""A third of the way to the top of a normal mode, 4/9 of a start's depth below it is left. More
than this share hints at another mode.
"""
_UNIFORM_WIDTH = math.sqrt(12)
"""The width of a uniform distribution whose standard deviation is 1."""
_TOWARDS_A_BOUND = 0.9
"""A step covers at most this share of the way to a uniform prior's bound."""


@dataclass(frozen=True, eq=False)
class Probes:
    """Runs as a climb sees them."""

    scores: Floats
    log_likelihoods: Floats
    """They are minus infinity where a run failed or was not allowed."""
    residuals: Floats
    """Half the sum of their squares is some of what the log-likelihood loses. There may be none."""

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: slice) -> "Probes":
        return Probes(self.scores[rows], self.log_likelihoods[rows], self.residuals[rows])

    @property
    def heights(self) -> Floats:
        """The log of the prior times the likelihood, as a density over scores."""
        return np.asarray(self.log_likelihoods + log_prior(self.scores))


@dataclass(eq=False)
class Summit:
    """Where a climb ended, with the Laplace approximation there."""

    normal: Mixture
    height: float
    climbs: int = 1
    """How many climbs have led here."""

    @property
    def scores(self) -> Floats:
        """Its place."""
        return np.asarray(self.normal.means[0])

    @property
    def log_mass(self) -> float:
        """A rough log integral of the mode, which is rougher without residuals."""
        return self.height - float(self.normal.log_density(self.normal.means)[0])

    def is_at(self, scores: Floats, height: float) -> bool:
        """Whether a point of this height lies nearer than a typical draw, and is not higher."""
        near = self.normal.squared_distances(scores[None])[0, 0] < len(scores) + 1
        return bool(near and height < self.height + 1)


class Place(NamedTuple):
    """Where a climb has been."""

    scores: Floats
    height: float
    log_mass: float
    """The Laplace approximation's. It is infinite without residuals, as it cannot then be told."""


Evaluate = Callable[[Floats], Probes]
"""Runs the model at some scores. At a limit it may give only the first ones."""
_Requests = Generator[Floats, Probes, None]
"""Yields the scores that are to be run, and is sent the results."""


class _NaturalScale:
    """Coordinates in which a model is usually smoother than in normal scores.

    That of a uniform prior is its cumulative probability, scaled to a standard deviation of 1. Any
    other is the score.
    """

    def __init__(self, space: Space) -> None:
        uniform = np.array([isinstance(prior, Uniform) for prior in space.priors])
        self._space, self.uniform = space, uniform & ~space.dependent & ~space.discrete

    def stretch(self, scores: Floats) -> Floats:
        """The derivative of each score by its natural coordinate."""
        densities = np.exp(-np.minimum(scores**2, 200) / 2) / math.sqrt(2 * math.pi)
        return np.where(self.uniform, 1 / (_UNIFORM_WIDTH * densities), 1)

    def moved(self, scores: Floats, steps: Floats) -> Floats:
        """The scores after each of these steps. An integer's is the middle of its cell."""
        from scipy.special import ndtr, ndtri

        # Measuring from the nearer bound keeps the digits of a point that is close to it.
        sides = np.where(scores > 0, -1, 1)
        near, left = ndtr(sides * scores), 1 - _TOWARDS_A_BOUND
        unit = np.clip(near + sides * steps / _UNIFORM_WIDTH, left * near, 1 - left * (1 - near))
        moved = np.where(self.uniform & (steps != 0), sides * ndtri(unit), scores + steps)
        return cell_middles(self._space, moved)

    def displacement(self, start: Floats, ends: Floats) -> Floats:
        """The steps that lead from a start to these ends."""
        from scipy.special import ndtr

        sides = np.where(start > 0, -1, 1)
        unit = sides * (ndtr(sides * ends) - ndtr(sides * start))
        return np.where(self.uniform, _UNIFORM_WIDTH * unit, ends - start)

    def towards(self, starts: Floats, ends: Floats, share: float) -> Floats:
        """The scores at this share of the straight way from each start to its end."""
        return self.moved(starts, share * self.displacement(starts, ends))


class _Climb:
    """One local search. It minimises the *cost*, which is minus the height.

    Steps, gradients and curvatures are on the `_NaturalScale`.
    """

    def __init__(
        self, space: Space, start: Probes, summits: list[Summit], noise: float, is_chosen: bool
    ) -> None:
        self._space, self._summits, self._here = space, summits, start
        self.is_chosen = is_chosen
        """Whether its start was picked for its promise, and not drawn from the prior."""
        self._natural = _NaturalScale(space)
        self._moving = np.flatnonzero(~space.categorical & ~(space.discrete & space.dependent))
        size = len(space)
        is_blind = not start.residuals.size and not noise
        self._radius = (_BLIND_RADIUS if is_blind else _FIRST_RADIUS) * math.sqrt(size)
        self._fineness = _FINE + _OVER_NOISE * noise
        self._unclear = _UNCLEAR * noise if start.residuals.size else 0.0
        """A smaller change of the residuals may be noise. Without residuals there is no telling."""
        longest = _FIRST_NOISY if self._unclear else _FIRST_RADIUS
        first = min(_FIRST_DIFFERENCE * self._fineness / _FINE, longest)
        self._differences = np.full(size, first)
        self._retries = _NOISY_RETRIES if noise else 0
        self._shortest = np.zeros(size)
        """The least difference that has changed the outputs, where a shorter one did not."""
        self._curvature, self._secant = np.eye(size), np.zeros((size, size))
        """The cost's whole curvature, and the part of it that BFGS estimates."""
        self.runs, self.joined = 0, list[Summit]()
        self.trail: list[Place] = []
        """Each place from which it has taken a step."""
        self._requests = self._search()
        self.wanted: Floats | None = next(self._requests, None)
        """The scores to run next, or None once the climb has ended."""

    @property
    def height(self) -> float:
        return float(self._here.heights[0])

    def tell(self, found: Probes) -> None:
        """Take the results at the `wanted` scores."""
        self.runs += len(found)
        try:
            self.wanted = self._requests.send(found)
        except StopIteration:
            self.wanted = None

    def summit(self) -> Summit:
        """The present place, as the top of a mode."""
        scores = self._here.scores[0]
        precisions, axes = self._principal_axes()
        root = self._natural.stretch(scores)[:, None] * axes / np.sqrt(precisions)
        # An integer or a choice has the same likelihood all over its cell.
        cells = np.diag(np.where(self._space.discrete, self._differences / _UNIFORM_WIDTH, 0))
        root = np.asarray(np.linalg.qr(np.hstack([root, cells]).T, mode="r")).T
        return Summit(Mixture.normal(scores, bounded(root, widest=1.0)), self.height)

    def _search(self) -> _Requests:
        before: tuple[Floats, Floats] | None = None
        for _ in range(_MOST_STEPS if len(self._moving) else 0):
            here = self._here
            scores, stretch = here.scores[0], self._natural.stretch(here.scores[0])

            jacobian, rest = yield from self._slopes()
            if before:
                self._update_secant(self._natural.displacement(before[0], scores), rest - before[1])
            gradient = jacobian.T @ here.residuals[0] + rest + scores * stretch
            gradient[np.setdiff1d(np.arange(len(scores)), self._moving)] = 0
            of_prior = stretch**2 * np.where(self._natural.uniform, 1 + scores**2, 1)
            self._curvature = jacobian.T @ jacobian + self._secant + np.diag(of_prior)
            if not np.isfinite(self._curvature).all() or not np.isfinite(gradient).all():
                self._curvature = np.diag(of_prior)
                return
            precisions, axes = self._principal_axes()
            newton = -axes @ (axes.T @ gradient / precisions)
            gain = float(-gradient @ newton) / 2
            volume = np.log(stretch).sum() + np.log(2 * math.pi / precisions).sum() / 2
            log_mass = self.height + gain + volume if here.residuals.size else math.inf
            self.trail.append(Place(scores, self.height, float(log_mass)))
            goal = self._natural.moved(scores, newton[None])[0]
            self.joined = [each for each in self._summits if each.is_at(goal, self.height + gain)]
            if self.joined or gain < _ARRIVED or (yield from self._joins_over_a_slope()):
                return
            yield from self._line_search(gradient, precisions, axes)
            before = scores, rest
            if self._here is here and self._retries:
                again = yield here.scores
                self._here = again if np.isfinite(again.heights[0]) else here
                self._retries, self._radius, before = (
                    self._retries - 1,
                    self._first_radius(newton),
                    None,
                )
                if not self._retries and self._fineness >= _COARSE:
                    return
            elif self._here is here:
                if self._fineness >= _COARSE:
                    return
                # The slopes misled it, as they do where outputs are rounded or rough.
                self._fineness, self._radius, before = _COARSE, self._first_radius(newton), None
            self._differences = self._next_differences(gain)

    def _joins_over_a_slope(self) -> Generator[Floats, Probes, bool]:
        """Join the nearest summit if it is a little higher, and the way to it rises all along.

        This serves where a mode is far from normal, so that Newton's step does not point to its
        top.
        """
        scores, height = self._here.scores, self.height
        best = max((each.height for each in self._summits), default=-math.inf)
        reach = _REACH * (scores.shape[1] + 1)
        near = [
            each
            for each in self._summits
            if max(best - reach, height) <= each.height < height + reach
        ]
        if not near:
            return False
        summit = min(near, key=lambda each: float(np.linalg.norm(each.scores - scores)))
        for share in (1 / 3, 2 / 3):
            found = yield self._natural.towards(scores, summit.scores, share)
            # A concave hill lies above the straight line from here to its top.
            if not height + share * (summit.height - height) < found.heights[0] < summit.height + 1:
                return False
        self.joined = [summit]
        return True

    def _next_differences(self, gain: float) -> Floats:
        """They are longer far from the top, where large residuals magnify a slope's error."""
        near = self._fineness / np.sqrt(self._curvature.diagonal())
        if not (self._here.residuals.size or self._secant.any()):
            # With no curvature yet, the gain is a wild guess.
            gain = 0.0
        far = np.minimum(near * math.sqrt(gain) / 10, _LATER_NOISY if self._unclear else math.inf)
        return np.asarray(np.clip(np.maximum(near, far), self._shortest, _LONGEST_DIFFERENCE))

    def _first_radius(self, newton: Floats) -> float:
        return min(float(np.linalg.norm(newton)), _FIRST_RADIUS * math.sqrt(len(newton)))

    def _slopes(self) -> Generator[Floats, Probes, tuple[Floats, Floats]]:
        """The Jacobian of the residuals, and the gradient of the rest of the likelihood's cost.

        A difference goes towards the prior's centre, or the other way if that run fails. One that
        changes nothing, as where the model rounds, or no more than noise does, is lengthened.
        """
        here, size = self._here, len(self._space)
        scores, pending = here.scores[0], self._moving
        sides, turned = np.where(scores > 0, -1.0, 1.0), np.zeros(size, dtype=bool)
        jacobian, rest = np.zeros((here.residuals.shape[1], size)), np.zeros(size)
        while len(pending):
            ends = self._natural.moved(scores, np.diag(sides * self._differences)[pending])
            lengths = self._natural.displacement(scores, ends)[np.arange(len(pending)), pending]
            flat, failed = lengths == 0, np.zeros(len(pending), dtype=bool)
            if not flat.all():
                run = ~flat
                found = yield ends[run]
                failed[run] = ~np.isfinite(found.log_likelihoods)
                flat[run] = found.log_likelihoods == here.log_likelihoods[0]
                changes = found.residuals - here.residuals
                others = here.log_likelihoods - found.log_likelihoods
                others -= (changes * (here.residuals + changes / 2)).sum(axis=1)
                sizes = np.maximum(np.linalg.norm(changes, axis=1), np.abs(others))
                flat[run] |= sizes < self._unclear
                good, columns = ~failed[run], pending[run & ~failed]
                jacobian[:, columns] = changes[good].T / lengths[run][good]
                rest[columns] = others[good] / lengths[run][good]
            longer = pending[flat & (self._differences[pending] < _LONGEST_DIFFERENCE)]
            self._differences[longer] = np.minimum(
                8 * self._differences[longer], _LONGEST_DIFFERENCE
            )
            self._shortest[longer] = self._differences[longer]
            other_way = pending[failed & ~turned[pending]]
            sides[other_way], turned[other_way] = -sides[other_way], True
            pending = np.union1d(longer, other_way)
        return jacobian, rest

    def _line_search(self, gradient: Floats, precisions: Floats, axes: Floats) -> _Requests:
        """Shrink the trust region until a step gains, and then seek the first top along it."""
        start, height = self._here.scores[0], self.height

        def trial(step: Floats) -> Generator[Floats, Probes, float]:
            found = yield self._natural.moved(start, step[None])
            if found.heights[0] > self.height:
                self._here = found
            return height - float(found.heights[0])

        for _ in range(_MOST_TRIALS):
            if not self._radius > 0:
                # Noise has made a step of no length look like a gain.
                return
            step = axes @ trust_region_step(-axes.T @ gradient, precisions, self._radius)
            slope, cost = float(gradient @ step), (yield from trial(step))
            best = -slope / (2 * (cost - slope)) if cost > slope else math.inf
            if cost < 0:
                break
            self._radius = float(np.linalg.norm(step)) * min(max(best, 0.1), 0.5)
        else:
            return
        # Each further trial is at the least of a parabola through the three best so far.
        tried = {0.0: 0.0, 1.0: cost}
        for _ in range(_MOST_TRIALS):
            now = min(tried, key=tried.__getitem__)
            if abs(best / now - 1) < 0.25:
                break
            length = min(best, 2.5 * now)
            tried[length] = yield from trial(length * step)
            best = _least_of_parabola(tried)
        self._radius = 2 * float(
            np.linalg.norm(self._natural.displacement(start, self._here.scores[0]))
        )

    def _update_secant(self, step: Floats, change: Floats) -> None:
        """The BFGS update, which begins from a multiple of the identity."""
        if not (along := float(step @ change)) > 1e-3 * float(step @ step):
            return
        is_first = not self._secant.any()
        if is_first:
            self._secant = np.eye(len(step))
        ratio = along / float(step @ self._secant @ step)
        if is_first or not 1 / _RESCALING < ratio < _RESCALING:
            self._secant *= ratio
        pushed = self._secant @ step
        self._secant += np.outer(change, change) / along - np.outer(
            pushed, pushed / (step @ pushed)
        )

    def _principal_axes(self) -> tuple[Floats, Floats]:
        precisions, axes = np.linalg.eigh(self._curvature)
        # The prior alone gives about this much, so any less is rounding error.
        return np.maximum(precisions, 0.5), axes


def _least_of_parabola(costs: dict[float, float]) -> float:
    """Where a line's cost is least, from the best trial and its neighbours. It may be infinite."""
    lengths = sorted(costs)
    at = lengths.index(min(costs, key=costs.__getitem__))
    left, middle, right = lengths[min(at, len(lengths) - 2) - 1 :][:3]
    if math.isinf(costs[right]):
        return (middle + right) / 2
    falling = (costs[middle] - costs[left]) / (middle - left)
    rising = (costs[right] - costs[middle]) / (right - middle)
    if not rising > falling:
        return math.inf
    return (left + middle) / 2 - falling * (right - left) / (2 * (rising - falling))


@dataclass(eq=False)
class Climbs:
    """The climbs so far, and where they led.

    Args:
        space: The priors.
        width: How many climbs go on at once.
        noise: How much the residuals, or else the log-likelihood, vary between runs at one set.
    """

    space: Space
    width: int
    noise: float = 0.0
    summits: list[Summit] = field(default_factory=list)
    spent: int = 0
    from_prior: int = 0
    """How many of the climbs that have ended began at a draw from the prior."""
    _waiting: list[_Climb] = field(default_factory=list)
    _halted: list[Summit] = field(default_factory=list)
    _trails: list[Place] = field(default_factory=list)

    @property
    def finished(self) -> int:
        """How many climbs have ended at a summit."""
        return sum(each.climbs for each in self.summits)

    @property
    def unfinished(self) -> list[Summit]:
        """Where the climbs stand that were halted, or had begun when the runs gave out."""
        return [*self._halted, *(each.summit() for each in self._waiting if each.runs)]

    def halt(self) -> None:
        """End the queued climbs where they stand. Those places then serve the tests for valleys."""
        self._halted = self.unfinished
        self._trails, self._waiting = self.places, []

    @property
    def places(self) -> list[Place]:
        """Everywhere that the climbs have been."""
        return [*self._trails, *(place for each in self._waiting for place in each.trail)]

    def runs_to_come(self, usual: int) -> int:
        """About how many more runs the queued climbs will take, given the usual number for one.

        A climb that is taking longer is expected to take as long again.
        """
        return sum(max(usual - each.runs, each.runs) for each in self._waiting)

    def add(self, starts: Probes, are_chosen: bool = False) -> None:
        """Queue a climb from each of these runs that has a likelihood.

        Starts that `are_chosen` for their promise go first. Others must be draws from the prior.
        """
        rows = np.flatnonzero(np.isfinite(starts.log_likelihoods)).tolist()
        new = [
            _Climb(self.space, starts[row : row + 1], self.summits, self.noise, are_chosen)
            for row in rows
        ]
        self._waiting = [*new, *self._waiting] if are_chosen else [*self._waiting, *new]

    def beyond_valleys(self, evaluate: Evaluate, runs: Probes, tests: int) -> Ints:
        """The rows of the runs that seem to lie on the slopes of unknown modes, the clearest first.

        Those are tested that lie highest above the Laplace approximation at their nearest summit.
        Each test is one run, a third of the way to that summit.
        """
        from scipy.spatial import KDTree

        # A mode's own draws lie about half of this below its top, and must not stand out.
        margin, summits = len(self.space) + 1, [*self.summits, *self._halted]
        best = max((each.height for each in summits), default=0)
        summits = [each for each in summits if each.height > best - _REACH * margin]
        if not summits or min(tests, len(runs)) < 1:
            return np.empty(0, dtype=np.int64)
        tops = np.array([each.scores for each in summits])
        nearest, expected = KDTree(tops).query(runs.scores)[1], np.zeros(len(runs))
        for each in np.unique(nearest).tolist():
            own = nearest == each
            expected[own] = summits[each].normal.squared_distances(runs.scores[own]).ravel() / 2
        heights = np.array([each.height for each in summits])[nearest]
        depths = np.maximum(heights - runs.heights, 0) + margin
        rows = np.argsort(depths / (expected + margin), kind="stable")[:tests]
        scale = _NaturalScale(self.space)
        found = evaluate(scale.towards(runs.scores[rows], tops[nearest[rows]], 1 / 3))
        self.spent, rows = self.spent + len(found), rows[: len(found)]
        # A failed run shows a valley, but not a deep one.
        shares = np.nan_to_num((heights[rows] - found.heights) / depths[rows], posinf=1)
        order = np.argsort(-shares, kind="stable")
        return np.asarray(rows[order[shares[order] > _SHALLOWEST_VALLEY]])

    def run(self, evaluate: Evaluate, allowance: int) -> bool:
        """Climb until `spent` would pass the allowance, and say whether every climb has ended."""
        while self._waiting:
            going, left = [], allowance - self.spent
            for climb in self._waiting[: self.width]:
                if climb.wanted is None:
                    self._end(climb)
                elif (left := left - len(climb.wanted)) >= 0:
                    going.append((climb, climb.wanted))
            if going and not self._step(evaluate, going):
                return False
            if not going and left < 0:
                return False
        return True

    def _step(self, evaluate: Evaluate, going: list[tuple[_Climb, Floats]]) -> bool:
        """Run what these climbs want, and say whether all of it could be run."""
        asked = np.concatenate([wanted for _, wanted in going])
        found, first = evaluate(asked), 0
        self.spent += len(found)
        if len(found) < len(asked):
            return False
        with np.errstate(all="ignore"):
            for climb, wanted in going:
                climb.tell(found[first : first + len(wanted)])
                first += len(wanted)
        return True

    def _end(self, climb: _Climb) -> None:
        self._waiting.remove(climb)
        self._trails += climb.trail
        if not climb.is_chosen:
            self.from_prior += 1
        own = climb.summit()
        known = climb.joined or [
            each for each in self.summits if each.is_at(own.scores, own.height)
        ]
        if known:
            known[0].climbs += 1
        else:
            self.summits.append(own)
