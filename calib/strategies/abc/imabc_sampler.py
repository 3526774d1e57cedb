"""IMABC's iterations: simulate, shrink the intervals, weigh the pool, propose.

The draws form two halves, and each is proposed from the other's pool. A draw that guides its own
proposals lowers its own weight, most of all in the tails, which makes a posterior too narrow.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calib.arrays import Floats, Ints
from calib.problem.search import Search
from calib.problem.weighted import effective_sample_size
from calib.strategies.abc.common import room
from calib.strategies.abc.imabc_intervals import Intervals
from calib.strategies.abc.imabc_proposals import (
    Hypercube,
    Proposal,
    choose_centres,
    normals_around,
)
from calib.strategies.abc.mixture import NARROWEST, fit_proposal
from calib.strategies.abc.observing import may_be_noisy
from calib.strategies.abc.particles import Particles
from calib.strategies.abc.plateaus import beneath_plateau
from calib.strategies.abc.scores import log_prior, to_points
from calib.strategies.abc.weights import FEWEST_DRAWS, rows_to_keep, running_effective_size

Ending = Literal["reached", "limit", "iterations", "empty", "full"]

# The share of an iteration that is drawn from a mixture fitted to the weighted pool.
_BROAD_AT_FIRST = 0.4
_BROAD_AT_THE_END = 0.75
_MOST_DRAWS_PER_SIMULATION = 10_000
# The share of the latest iteration's yield that a forecast counts on.
_TRUST = 0.7
_PAIRS = 16
_PEELED = 0.85
# Misses that are spread evenly put only 5% within 5% of their median.
_ALIKE, _CROWDED = 0.05, 0.3


@dataclass(frozen=True)
class Sizes:
    initial: int
    centres: int
    per_iteration: int
    neighbours: int
    samples: int
    """The effective sample size that derived intervals must leave room for."""
    enough: int
    """The effective sample size at which to stop."""
    largest_pool: int
    iterations: float


@dataclass(frozen=True, eq=False)
class Iteration:
    simulations: int
    """So far."""
    acceptance: float
    pool: int
    effective_size: float
    bounds: Floats


@dataclass(frozen=True, eq=False)
class _Component:
    half: int
    first: int
    """Its first row in the ledger."""
    proposal: Proposal
    drawn: int

    def log_intensity(self, scores: Floats) -> Floats:
        return math.log(self.drawn) + self.proposal.log_density(scores)


class Sampler:
    def __init__(self, search: Search, intervals: Intervals, relative: bool) -> None:
        self._search, self._relative = search, relative
        self.intervals = intervals
        none = search.best[:0]
        self.pool = Particles(none.points, none, none.distances)
        self.history: list[Iteration] = []
        self._made: list[_Component] = []
        self._differences = none.outputs

    def advance(self, sizes: Sizes, limit: int) -> Ending:
        """Iterate until `search.used` reaches `limit`, or there is a reason to stop sooner."""
        search = self._search
        while left := room(search, limit):
            if len(self.history) >= sizes.iterations:
                return "iterations"
            first = search.used
            for half, proposal, count in self._next_proposals(sizes, left):
                self._simulate(half, proposal, count)
            if search.used == first:
                break
            if not len(self.pool):
                return "empty"
            if not self.history:
                self.intervals = self.intervals.opened(self._outputs)
            before = self.intervals.current
            self._shrink(sizes, first, limit)
            self._record(first)
            settled = np.array_equal(before, self.intervals.current)
            settled |= not self.intervals.derived.any()
            if self.intervals.finished and settled and self.pool.size >= sizes.enough:
                return "reached"
            if len(self.pool) >= sizes.largest_pool:
                return "full"
        return "limit"

    @property
    def _outputs(self) -> Floats:
        return self.pool.simulations.outputs

    @property
    def _compete(self) -> bool:
        """Whether several derived intervals have to share the budget."""
        return bool(np.count_nonzero(np.ptp(self._outputs, axis=0)[self.intervals.derived]) > 1)

    def _next_proposals(self, sizes: Sizes, left: int) -> list[tuple[int, Proposal, int]]:
        """Each proposal, with the half that it serves and its number of simulations."""
        count = min(left, sizes.per_iteration if len(self.pool) else sizes.initial)
        finished = self.intervals.finished
        plans: list[tuple[int, Proposal, int]] = []
        for half, share in enumerate((count - count // 2, count // 2)):
            guide = self.pool[self._halves(self.pool) != half]
            if not len(guide):
                plans.append((half, Hypercube(len(self._search.problem.space)), share))
                continue
            distances = self.intervals.distances(guide.simulations.outputs, self._relative)
            wanted = math.ceil(sizes.centres / 2)
            centres = choose_centres(distances, guide.weights, wanted, finished)
            normals = normals_around(guide.scores, centres, max(2, sizes.neighbours // 2))
            # The centres' normals alone close in on the best fits, and leave the tails unvisited.
            broad = int(share * (_BROAD_AT_THE_END if finished else _BROAD_AT_FIRST))
            mixture = fit_proposal(self._search.rng, guide.scores, guide.weights)
            plans += [(half, normals, share - broad), (half, mixture, broad)]
        return plans

    def _halves(self, draws: Particles) -> Ints:
        firsts, halves = np.array([(0, 0), *((each.first, each.half) for each in self._made)]).T
        return np.asarray(halves[np.searchsorted(firsts, draws.simulations.index, "right") - 1])

    def _simulate(self, half: int, proposal: Proposal, count: int) -> None:
        """Pool the accepted ones of `count` simulations, and weigh the whole pool again."""
        search, space = self._search, self._search.problem.space
        first, drawn, parts = search.used, 0, [self.pool[:0]]
        while wanted := room(search, first + count):
            done = search.used - first
            if drawn > max(_MOST_DRAWS_PER_SIMULATION * done, 1_000_000):
                break
            asked = min(math.ceil(wanted * (drawn + 1) / (done + 1)), max(wanted, 20_000))
            scores = proposal.sample(search.rng, asked)
            points = to_points(space, scores)
            allowed = np.flatnonzero(space.allowed(points))
            for start in range(0, min(wanted, len(allowed)), search.batch_limit):
                rows = allowed[start : min(wanted, start + search.batch_limit)]
                found = search.evaluate(points[rows])
                batch = Particles(scores[rows[: len(found)]], found, np.zeros(len(found)))
                parts.append(batch[found.succeeded & self.intervals.accepts(found.outputs)])
            # Draws that break a constraint cost nothing, yet count towards the density.
            simulated = search.used - first - done
            drawn += asked if simulated == len(allowed) else int(allowed[simulated])
        if drawn:
            self._weigh(Particles.join(parts), _Component(half, first, proposal, drawn))

    def _weigh(self, new: Particles, latest: _Component) -> None:
        """A weight is the prior over the sum of its half's proposals, each times its draws."""
        totals = np.full(len(new), -np.inf)
        for earlier in self._made:
            if earlier.half == latest.half:
                totals = np.logaddexp(totals, earlier.log_intensity(new.scores))
        self._made.append(latest)
        totals = np.append(log_prior(self.pool.scores) - self.pool.log_weights, totals)
        pool = Particles.join([self.pool, new])
        own = self._halves(pool) == latest.half
        totals[own] = np.logaddexp(totals[own], latest.log_intensity(pool.scores[own]))
        self.pool = Particles(pool.scores, pool.simulations, log_prior(pool.scores) - totals)

    def _shrink(self, sizes: Sizes, first: int, limit: int) -> None:
        keep = sizes.neighbours
        if not self.intervals.finished and len(self.pool) >= 2 * keep:
            distances = self.intervals.distances(self._outputs, self._relative)
            self._adopt(self.intervals.shrunk(self._outputs, distances, keep))
        if not self.intervals.finished and len(self.pool) >= 2 * keep:
            self._adopt(self.intervals.pressed(self._outputs, keep))
        if not self.intervals.finished:
            # On the last iteration, a small sample of the right posterior is the better result.
            last = not room(self._search, limit) or len(self.history) + 1 >= sizes.iterations
            inside = self.pool[self.intervals.stopped().accepts(self._outputs)]
            if len(inside) >= min(keep, len(self.pool)) or (last and inside.size >= FEWEST_DRAWS):
                self._adopt(self.intervals.stopped())
        if self.intervals.finished and self.intervals.derived.any():
            self._derive(sizes, first, limit)

    def _derive(self, sizes: Sizes, first: int, limit: int) -> None:
        """Narrow the derived intervals as far as the rest of the budget can fill them.

        The pool is peeled a little at a time, so that each cut falls on the targets that are
        widest by then. One deep cut would eat into the noise of all the others.
        """
        self._leave_plateaus()
        noise = self._noise(first, limit)
        to_come = room(self._search, limit) / (self._search.used - first)
        to_come = min(to_come, sizes.iterations - len(self.history) - 1)
        while True:
            remoteness = self.intervals.remoteness(self._outputs, noise)
            order = np.argsort(remoteness, kind="stable")
            remoteness, log_weights = remoteness[order], self.pool.log_weights[order]
            latest = self.pool.simulations.index[order] >= first
            now = running_effective_size(log_weights)
            gains = np.append(0, running_effective_size(log_weights[latest]))[np.cumsum(latest)]
            needed = max(
                rows_to_keep(remoteness, now + _TRUST * gains * to_come, sizes.samples),
                rows_to_keep(remoteness, now, min(sizes.neighbours, sizes.samples)),
            )
            beneath = beneath_plateau(self.pool.scores[order[:needed]], remoteness[:needed])
            if beneath is not None:
                self._adopt(self.intervals.around(self._outputs[order[remoteness <= beneath]]))
                return
            peeled = np.searchsorted(remoteness, remoteness[int(_PEELED * len(order))])
            kept = order[: max(needed, int(peeled) if self._compete else 0)]
            narrow = np.ptp(self.pool.scores[kept], axis=0).min() < 1000 * NARROWEST
            if narrow or len(kept) == len(order):
                return
            self._adopt(self.intervals.around(self._outputs[kept]))
            if len(kept) == needed or len(self.pool) == len(order):
                return

    def _leave_plateaus(self) -> None:
        """Narrow past a miss that many draws share, which would pass for the target's noise."""
        for place in np.flatnonzero(self.intervals.derived):
            misses = np.abs(self._outputs[:, place] - self.intervals.values[place])
            level = np.median(misses)
            if np.mean(np.abs(misses - level) < _ALIKE * level) < _CROWDED:
                continue
            near = misses < (1 + _ALIKE) * level
            if (beneath := beneath_plateau(self.pool.scores[near], misses[near])) is not None:
                self._adopt(self.intervals.around(self._outputs[misses <= beneath]))

    def _noise(self, first: int, limit: int) -> Floats:
        """Each target's standard deviation, from the latest pairs of runs at the closest draws."""
        search, held = self._search, self._differences
        count = _PAIRS if not len(held) else min(_PAIRS, (search.used - first) // 100)
        count = min(count, room(search, limit) // 20)
        if count and may_be_noisy(search) and self._compete:
            order = np.argsort(self.intervals.distances(self._outputs, self._relative))
            points = self.pool.simulations.points[np.resize(order, count)]
            found = search.evaluate(np.repeat(points, 2, axis=0)).outputs
            new = found[1::2] - found[: len(found) // 2 * 2 : 2]
            new[:, ~self.intervals.fitted] = 0
            held = np.concatenate([held, new[np.isfinite(new).all(axis=1)]])[-2 * _PAIRS :]
        self._differences = held
        return np.asarray(np.sqrt(np.square(held).sum(axis=0) / max(2 * len(held), 1)))

    def _adopt(self, intervals: Intervals) -> None:
        self.intervals, self.pool = intervals, self.pool[intervals.accepts(self._outputs)]

    def _record(self, first: int) -> None:
        used, pool = self._search.used, self.pool
        acceptance = np.count_nonzero(pool.simulations.index >= first) / (used - first)
        size = effective_sample_size(pool.weights)
        self.history.append(Iteration(used, acceptance, len(pool), size, self.intervals.current))
