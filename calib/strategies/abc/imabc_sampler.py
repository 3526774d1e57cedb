"""IMABC's iterations: simulate, shrink the intervals, weigh the pool, propose.

The draws form two halves, and each is proposed from the other's pool. A draw that guides its own
proposals lowers its own weight, most of all in the tails, which makes a posterior too narrow.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.known import GUIDED, KnownRuns, closest
from calib.inference.observing import may_be_noisy
from calib.inference.particles import Particles
from calib.inference.proposals import Drawing, Proposal, queue_length
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import NARROWEST, fit_proposal, log_prior
from calib.stats.weighted import effective_sample_size, running_effective_size
from calib.strategies.abc.imabc_intervals import Intervals
from calib.strategies.abc.imabc_proposals import (
    Hypercube,
    choose_centres,
    normals_around,
)
from calib.strategies.abc.plateaus import beneath_plateau
from calib.strategies.abc.weights import FEWEST_DRAWS, rows_to_keep

Ending = Literal["reached", "limit", "iterations", "empty", "full"]

# The share of an iteration that is drawn from a mixture fitted to the weighted pool.
_BROAD_AT_FIRST = 0.4
_BROAD_AT_THE_END = 0.75
# Known runs of unknown density help to shape the proposals of so many iterations.
_GUIDED_ITERATIONS = 4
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
    proposal: Proposal | KnownRuns
    drawn: float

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
        self._drawing, self._known, self._first = Drawing(search), KnownRuns(search), search.used
        self._half_of: dict[Proposal, int] = {}
        self._guide, self._looked = none.points, False
        self._pairs: Callable[[], Evaluations] | None = None

    def advance(self, sizes: Sizes, limit: int) -> Ending:
        """Iterate until `search.used` reaches `limit`, or there is a reason to stop sooner."""
        ending = self._take_in_known(sizes, limit) or self._iterate(sizes, limit)
        if self._drawing.queued:
            self._pool(self._drawing.collect())
        return ending

    def _iterate(self, sizes: Sizes, limit: int) -> Ending:
        search, drawing = self._search, self._drawing
        while left := remaining_budget(search, limit):
            if len(self.history) >= sizes.iterations:
                return "iterations"
            count = sizes.per_iteration if len(self.pool) and self._looked else sizes.initial
            count, first = min(max(count, drawing.fewest()), left), self._collected
            # An iteration's parts are queued together, as none depends on another's results.
            together = queue_length(search) + min(count, search.batch_limit)
            for half, proposal, share in self._next_proposals(sizes, count):
                self._half_of[proposal] = half
                self._pool(drawing.run(proposal, share, together, max(share, 20_000)))
            self._pool(drawing.collect(queue_length(search) if count < left else 0))
            if self._collected == first:
                break
            if not len(self.pool):
                return "empty"
            if not self.history:
                self.intervals = self.intervals.opened(self._outputs)
            if ending := self._narrow(sizes, first, limit):
                return ending
        return "limit"

    def _narrow(self, sizes: Sizes, first: int, limit: int) -> Ending | None:
        before = self.intervals.current
        self._shrink(sizes, first, limit)
        self._record(first)
        settled = np.array_equal(before, self.intervals.current)
        settled |= not self.intervals.derived.any()
        enough = self.pool.size >= sizes.enough and self._looked
        if self.intervals.finished and settled and enough:
            return "reached"
        return "full" if len(self.pool) >= sizes.largest_pool else None

    def _take_in_known(self, sizes: Sizes, limit: int) -> Ending | None:
        """Runs of known density are shared between the halves, as a first iteration."""
        search, known = self._search, self._known
        if self.history or not search.known.count:
            return None
        guide = closest(search, 2 * sizes.neighbours, lambda index: ~known.counts(index))
        self._guide = known.scores(guide)
        for part in search.known.scan():
            part = part[part.succeeded & known.counts(part.index)]
            part = part[self.intervals.accepts(part.outputs)]
            if len(part):
                new = Particles(known.scores(part), part, np.zeros(len(part)))
                self.pool = Particles.join([self.pool, new])
            while len(self.pool) > sizes.largest_pool / 2 and self._thin(sizes):
                pass
        if not len(self.pool):
            return None
        found = self.pool.simulations
        logs = known.log_corrections(found.index) - known.log_ratio(found.points) + math.log(2)
        self.pool = Particles(self.pool.scores, found, logs)
        self._made += [_Component(half, self._first, known, 0.5) for half in (0, 1)]
        self._looked = known.from_prior >= sizes.initial
        if np.isinf(self.intervals.start[:, self.intervals.fitted]).any():
            self.intervals = self.intervals.opened(self._outputs)
        first, count = -search.known.reused - 1, math.inf
        while len(self.pool) < count:
            count = len(self.pool)
            self._shrink(sizes, first, limit)
        return self._narrow(sizes, first, limit)

    def _thin(self, sizes: Sizes) -> bool:
        """Narrow the intervals to keep memory level, and say whether any draw left."""
        count, outputs = len(self.pool), self._outputs
        if np.isinf(self.intervals.start[:, self.intervals.fitted]).any():
            self.intervals = self.intervals.opened(outputs)
        if not self.intervals.finished:
            self._adopt(self.intervals.pressed(outputs, count // 2))
        elif self.intervals.derived.any():
            order = np.argsort(self.intervals.remoteness(outputs, np.zeros(outputs.shape[1])))
            self._adopt(self.intervals.around(outputs[order[: int(_PEELED * count)]]))
        return len(self.pool) < count

    @property
    def _collected(self) -> int:
        return self._search.used - self._drawing.queued

    @property
    def _outputs(self) -> Floats:
        return self.pool.simulations.outputs

    @property
    def _compete(self) -> bool:
        """Whether several derived intervals have to share the budget."""
        return bool(np.count_nonzero(np.ptp(self._outputs, axis=0)[self.intervals.derived]) > 1)

    def _next_proposals(self, sizes: Sizes, count: int) -> list[tuple[int, Proposal, int]]:
        """Each proposal, with the half that it serves and its number of simulations."""
        finished, looked, self._looked = self.intervals.finished, self._looked, True
        plans: list[tuple[int, Proposal, int]] = []
        for half, share in enumerate((count - count // 2, count // 2)):
            guide = self.pool[self._halves(self.pool) != half]
            if not (len(guide) and looked):
                plans.append((half, Hypercube(len(self._search.problem.space)), share))
                continue
            distances = self.intervals.distances(guide.simulations.outputs, self._relative)
            wanted = math.ceil(sizes.centres / 2)
            centres = choose_centres(distances, guide.weights, wanted, finished)
            normals = normals_around(guide.scores, centres, max(2, sizes.neighbours // 2))
            # The centres' normals alone close in on the best fits, and leave the tails unvisited.
            broad = int(share * (_BROAD_AT_THE_END if finished else _BROAD_AT_FIRST))
            mixture = fit_proposal(self._search.rng, guide.scores, guide.weights)
            if len(self._guide) > 2 and len(self.history) <= _GUIDED_ITERATIONS:
                evenly = np.full(len(self._guide), 1 / len(self._guide))
                guided = fit_proposal(self._search.rng, self._guide, evenly)
                mixture, broad = mixture.blended(guided, GUIDED), int(share * _BROAD_AT_THE_END)
            plans += [(half, normals, share - broad), (half, mixture, broad)]
        return plans

    def _halves(self, draws: Particles) -> Ints:
        firsts, halves = np.array([(0, 0), *((each.first, each.half) for each in self._made)]).T
        index = draws.simulations.index
        own = halves[np.searchsorted(firsts, index, "right") - 1]
        return np.where(index < self._first, index % 2, own)

    def _pool(self, results: Iterable[tuple[Proposal, Floats, Evaluations, int]]) -> None:
        """Pool the accepted ones of these simulations, and weigh the whole pool again."""
        for proposal, parts in groupby(results, key=lambda part: part[0]):
            kept, drawn, first = [self.pool[:0]], 0, None
            for _, scores, found, count in parts:
                first = int(found.index[0]) if first is None and len(found) else first
                batch, drawn = Particles(scores, found, np.zeros(len(found))), drawn + count
                kept.append(batch[found.succeeded & self.intervals.accepts(found.outputs)])
            if first is not None:
                latest = _Component(self._half_of[proposal], first, proposal, drawn)
                self._weigh(Particles.join(kept), latest)

    def _weigh(self, new: Particles, latest: _Component) -> None:
        """A weight is the prior over the sum of its half's proposals, each times its draws."""
        totals = np.full(len(new), -np.inf)
        for earlier in self._made:
            if earlier.half == latest.half:
                totals = np.logaddexp(totals, earlier.log_intensity(new.scores))
        self._made.append(latest)
        pool = Particles.join([self.pool, new])
        log_priors, index = log_prior(pool.scores), pool.simulations.index
        log_priors[index < self._first] += self._known.log_corrections(index[index < self._first])
        totals = np.append(log_priors[: len(self.pool)] - self.pool.log_weights, totals)
        own = self._halves(pool) == latest.half
        totals[own] = np.logaddexp(totals[own], latest.log_intensity(pool.scores[own]))
        self.pool = Particles(pool.scores, pool.simulations, log_priors - totals)

    def _shrink(self, sizes: Sizes, first: int, limit: int) -> None:
        keep = sizes.neighbours
        if not self.intervals.finished and len(self.pool) >= 2 * keep:
            distances = self.intervals.distances(self._outputs, self._relative)
            self._adopt(self.intervals.shrunk(self._outputs, distances, keep))
        if not self.intervals.finished and len(self.pool) >= 2 * keep:
            self._adopt(self.intervals.pressed(self._outputs, keep))
        if not self.intervals.finished:
            # On the last iteration, a small sample of the right posterior is the better result.
            last = (
                not remaining_budget(self._search, limit)
                or len(self.history) + 1 >= sizes.iterations
            )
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
        to_come = (remaining_budget(self._search, limit) + self._drawing.queued) / (
            self._collected - first
        )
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
        search, held, asked = self._search, self._differences, None
        count = _PAIRS if not len(held) else min(_PAIRS, (search.used - first) // 100)
        count = min(count, remaining_budget(search, limit) // 20)
        if count and may_be_noisy(search) and self._compete:
            order = np.argsort(self.intervals.distances(self._outputs, self._relative))
            points = self.pool.simulations.points[np.resize(order, count)]
            asked = search.submit(np.repeat(points, 2, axis=0))
        # Behind a queue, they are read one iteration later.
        asked, self._pairs = (self._pairs, asked) if self._drawing.queued else (asked, None)
        if asked:
            found = asked().outputs
            new = found[1::2] - found[: len(found) // 2 * 2 : 2]
            new[:, ~self.intervals.fitted] = 0
            held = np.concatenate([held, new[np.isfinite(new).all(axis=1)]])[-2 * _PAIRS :]
        self._differences = held
        return np.asarray(np.sqrt(np.square(held).sum(axis=0) / max(2 * len(held), 1)))

    def _adopt(self, intervals: Intervals) -> None:
        self.intervals, self.pool = intervals, self.pool[intervals.accepts(self._outputs)]

    def _record(self, first: int) -> None:
        used, pool = self._collected, self.pool
        acceptance = np.count_nonzero(pool.simulations.index >= first) / (used - first)
        size = effective_sample_size(pool.weights)
        self.history.append(Iteration(used, acceptance, len(pool), size, self.intervals.current))
