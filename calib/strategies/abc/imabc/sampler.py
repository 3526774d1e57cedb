"""IMABC's iterations: propose around some centres, simulate, weigh, and shrink the intervals.

calib adds two things to the paper, both against a posterior that is too narrow:

- The draws form two halves, and each is proposed from the other's pool. A draw that guides its own
  proposals lowers its own weight, most of all in the tails.
- A share of each iteration comes from a broad mixture that is fitted to the whole pool. The normal
  distributions around the centres close in on the best fits, and leave the tails unvisited.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.importance import ImportancePool
from calib.inference.known import GUIDED, KnownRuns
from calib.inference.observing import may_be_noisy
from calib.inference.particles import Particles
from calib.inference.proposals import Proposal, ProposalBatch, ProposalQueue, queue_length
from calib.priors.scores import unit_to_scores
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import NARROWEST, Mixture
from calib.stats.replicates import Replicates
from calib.stats.weighted import running_effective_size
from calib.strategies.abc.imabc.intervals import Intervals
from calib.strategies.abc.proposal import fit_proposal
from calib.strategies.abc.tolerance import FEWEST_DRAWS, beneath_plateau, rows_to_keep

Ending = Literal["reached", "limit", "iterations", "empty", "full"]
"""Why the iterations stopped. The pool is `empty` if none of the first draws was accepted."""

_BROAD_AT_FIRST, _BROAD_AT_THE_END = 0.4, 0.75
"""The broad mixture's share of an iteration, before and after the intervals have been reached."""
_GUIDED_ITERATIONS = 4
"""Known runs of unknown density help to shape the proposals of this many iterations."""
_CAUTION = 0.7
"""The share of the latest iteration's yield that a forecast counts on."""
_PAIRS = 16
"""The most pairs of runs that one iteration spends on measuring the noise."""
_PEELED = 0.85
"""The share of the pool that each small cut of the derived intervals keeps."""
_ALIKE, _CROWDED = 0.05, 0.3
"""A plateau is suspected if 30% of the residuals lie within 5% of their median. Residuals that are
spread evenly put only 5% there.
"""
_LOPSIDED = 10
"""Weights are lopsided if the heaviest is this many times the mean."""


@dataclass(frozen=True)
class Sizes:
    """The numbers that `IMABC` works out from its settings and the budget."""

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
class IMABCIteration:
    """The figures of one iteration, for the trace and the report."""

    simulations: int
    """How many had been used by its end."""
    acceptance: float
    pool: int
    effective_size: float
    bounds: Floats


class _LatinHypercube(Mixture):
    """The prior, with each batch of draws a Latin hypercube. Make one with `prior`."""

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        cells = rng.permuted(np.tile(np.arange(count)[:, None], self.dimension), axis=0)
        return unit_to_scores((cells + rng.random(cells.shape)) / count)


class IMABCSampler:
    """Holds the accepted draws and the intervals. `relative` ranks misses by the targets' size."""

    def __init__(self, search: Search, intervals: Intervals, relative: bool) -> None:
        self._search, self.intervals, self._relative = search, intervals, relative
        self.history: list[IMABCIteration] = []
        self._known, self._queue = KnownRuns(search), ProposalQueue(search)
        self._pool = ImportancePool(Particles.empty(search), self._known, groups=2)
        self._half_of: dict[Proposal, int] = {}
        self._guides, self._has_explored = self.particles, False
        self._repeats = self._outputs
        """The outputs of the latest pairs of runs, each pair in successive rows."""
        self._pending_repeats: Callable[[], Evaluations] | None = None

    @property
    def particles(self) -> Particles:
        """The draws within the current intervals."""
        return self._pool.particles

    def advance(self, sizes: Sizes, limit: int) -> Ending:
        """Iterate until `search.used` reaches `limit`, or there is a reason to stop sooner."""
        ending = self._read_known(sizes, limit) or self._iterate(sizes, limit)
        self._add(self._queue.collect())
        return ending

    @property
    def _outputs(self) -> Floats:
        return self.particles.runs.outputs

    @property
    def _compete(self) -> bool:
        """Whether several derived intervals have to share the budget."""
        return bool(np.count_nonzero(np.ptp(self._outputs, axis=0)[self.intervals.derived]) > 1)

    def _iterate(self, sizes: Sizes, limit: int) -> Ending:
        search, queue = self._search, self._queue
        while left := remaining_budget(search, limit):
            if len(self.history) >= sizes.iterations:
                return "iterations"
            count = sizes.per_iteration if len(self._pool) and self._has_explored else sizes.initial
            count, first = min(max(count, queue.fewest_to_add()), left), queue.collected
            # An iteration's parts are queued together, as none depends on another's results.
            together = queue_length(search) + min(count, search.batch_limit)
            for half, proposal, share in self._next_proposals(sizes, count):
                self._half_of[proposal] = half
                self._add(queue.run(proposal, share, leave=together))
            self._add(queue.collect(leave=queue_length(search) if count < left else 0))
            if queue.collected == first:
                break
            if not len(self._pool):
                return "empty"
            if not self.history:
                self.intervals = self.intervals.opened(self._outputs)
            if ending := self._end_iteration(sizes, first, limit):
                return ending
        return "limit"

    def _next_proposals(self, sizes: Sizes, count: int) -> list[tuple[int, Mixture, int]]:
        """Each proposal, with the half that it serves and its number of simulations."""
        rng, finished = self._search.rng, self.intervals.finished
        explored, self._has_explored = self._has_explored, True
        plans = []
        for half, share in enumerate((count - count // 2, count // 2)):
            other = self.particles[self._pool.groups != half]
            if not (len(other) and explored):
                plans.append((half, _LatinHypercube.prior(len(self._search.problem.space)), share))
                continue
            distances = self.intervals.distances(other.runs.outputs, self._relative)
            centres = choose_centres(
                distances, other.weights, math.ceil(sizes.centres / 2), finished
            )
            local = normals_around(other.scores, centres, max(2, sizes.neighbours // 2))
            broad = fit_proposal(rng, other.scores, other.weights)
            from_broad = int(share * (_BROAD_AT_THE_END if finished else _BROAD_AT_FIRST))
            if len(self._guides) > 2 and len(self.history) <= _GUIDED_ITERATIONS:
                guided = fit_proposal(rng, self._guides.scores)
                broad = Mixture.blend([(1 - GUIDED, broad), (GUIDED, guided)])
                from_broad = int(share * _BROAD_AT_THE_END)
            plans += [(half, local, share - from_broad), (half, broad, from_broad)]
        return plans

    def _add(self, batches: Iterable[ProposalBatch]) -> None:
        """Add the accepted ones of these simulations to the pool."""
        for proposal, own in groupby(batches, key=lambda batch: batch.proposal):
            accepted, drawn = [], 0
            for batch in own:
                accepted.append(self._accepted(batch.particles))
                drawn += batch.drawn
            self._pool.add(Particles.join(accepted), {proposal: drawn}, self._half_of[proposal])

    def _accepted(self, particles: Particles) -> Particles:
        return particles[particles.runs.succeeded & self.intervals.accepts(particles.runs.outputs)]

    def _end_iteration(self, sizes: Sizes, first: int, limit: int) -> Ending | None:
        """Shrink the intervals and record the iteration, whose runs begin at row `first`."""
        before = self.intervals.current
        self._shrink(sizes, first, limit)
        used, size = self._queue.collected, self.particles.effective_size
        acceptance = np.count_nonzero(self.particles.runs.index >= first) / (used - first)
        self.history.append(
            IMABCIteration(used, acceptance, len(self._pool), size, self.intervals.current)
        )
        settled = np.array_equal(before, self.intervals.current) or not self.intervals.derived.any()
        if self.intervals.finished and settled and size >= sizes.enough and self._has_explored:
            return "reached"
        return "full" if len(self._pool) >= sizes.largest_pool else None

    def _read_known(self, sizes: Sizes, limit: int) -> Ending | None:
        """Take runs of known density for a first iteration. Other runs guide the proposals."""
        search, known = self._search, self._known
        if self.history or not search.known.count:
            return None
        self._guides, kept = known.guides(2 * sizes.neighbours), Particles.empty(search)
        for part in search.known.scan():
            part = part[part.succeeded & known.counts(part.index)]
            if len(part := part[self.intervals.accepts(part.outputs)]):
                kept = self._at_most(Particles.join([kept, known.particles(part)]), sizes)
        if not len(kept):
            return None
        self._pool.add_known(kept)
        self._has_explored = known.from_prior >= sizes.initial
        self._open(self._outputs)
        first, count = -search.known.reused - 1, math.inf
        while len(self._pool) < count:
            count = len(self._pool)
            self._shrink(sizes, first, limit)
        return self._end_iteration(sizes, first, limit)

    def _open(self, outputs: Floats) -> None:
        if np.isinf(self.intervals.start[:, self.intervals.fitted]).any():
            self.intervals = self.intervals.opened(outputs)

    def _at_most(self, particles: Particles, sizes: Sizes) -> Particles:
        """Narrow the intervals until these fill half the largest pool, to keep memory level."""
        count = math.inf
        while sizes.largest_pool / 2 < len(particles) < count:
            count, outputs = len(particles), particles.runs.outputs
            self._open(outputs)
            if not self.intervals.finished:
                self.intervals = self.intervals.pressed(outputs, count // 2)
            elif self.intervals.derived.any():
                order = np.argsort(self.intervals.remoteness(outputs, np.zeros(outputs.shape[1])))
                self.intervals = self.intervals.around(outputs[order[: int(_PEELED * count)]])
            particles = self._accepted(particles)
        return particles

    def _shrink(self, sizes: Sizes, first: int, limit: int) -> None:
        keep = sizes.neighbours
        if not self.intervals.finished and len(self._pool) >= 2 * keep:
            distances = self.intervals.distances(self._outputs, self._relative)
            self._adopt(self.intervals.shrunk(self._outputs, distances, keep))
        if not self.intervals.finished and len(self._pool) >= 2 * keep:
            self._adopt(self.intervals.pressed(self._outputs, keep))
        if not self.intervals.finished:
            # On the last iteration, a small sample of the right posterior is the better result.
            spent = not remaining_budget(self._search, limit)
            last = spent or len(self.history) + 1 >= sizes.iterations
            inside = self.particles[self.intervals.stopped().accepts(self._outputs)]
            usable = last and inside.effective_size >= FEWEST_DRAWS
            if len(inside) >= min(keep, len(self._pool)) or usable:
                self._adopt(self.intervals.stopped())
        if self.intervals.finished and self.intervals.derived.any():
            self._narrow_derived(sizes, first, limit)

    def _narrow_derived(self, sizes: Sizes, first: int, limit: int) -> None:
        """Narrow the derived intervals as far as the rest of the budget can fill them.

        The pool is peeled a little at a time, so that each cut falls on the targets that are
        widest by then. One deep cut would eat into the noise of all the others.
        """
        self._leave_plateaus()
        noise, queue = self._measure_noise(first, limit), self._queue
        to_come = (remaining_budget(self._search, limit) + queue.queued) / (queue.collected - first)
        to_come = min(to_come, sizes.iterations - len(self.history) - 1)
        while True:
            particles = self.particles
            remoteness = self.intervals.remoteness(self._outputs, noise)
            order = np.argsort(remoteness, kind="stable")
            remoteness, log_weights = remoteness[order], particles.log_weights[order]
            # For a cut at each row: the effective draws now, and those that an iteration adds.
            latest, now = particles.runs.index[order] >= first, running_effective_size(log_weights)
            gains = np.append(0, running_effective_size(log_weights[latest]))[np.cumsum(latest)]
            needed = max(
                rows_to_keep(remoteness, now + _CAUTION * gains * to_come, sizes.samples),
                rows_to_keep(remoteness, now, min(sizes.neighbours, sizes.samples)),
            )
            beneath = beneath_plateau(particles.scores[order[:needed]], remoteness[:needed])
            if beneath is not None:
                self._adopt(self.intervals.around(self._outputs[order[remoteness <= beneath]]))
                return
            peeled = np.searchsorted(remoteness, remoteness[int(_PEELED * len(order))])
            kept = order[: max(needed, int(peeled) if self._compete else 0)]
            collapsed = np.ptp(particles.scores[kept], axis=0).min() < 1000 * NARROWEST
            if collapsed or len(kept) == len(order):
                return
            self._adopt(self.intervals.around(self._outputs[kept]))
            if len(kept) == needed or len(self._pool) == len(order):
                return

    def _leave_plateaus(self) -> None:
        """Narrow past a miss that many draws share, which would pass for the target's noise."""
        for target in np.flatnonzero(self.intervals.derived):
            misses = np.abs(self._outputs[:, target] - self.intervals.values[target])
            level = np.median(misses)
            if np.mean(np.abs(misses - level) < _ALIKE * level) < _CROWDED:
                continue
            near = misses < (1 + _ALIKE) * level
            if (beneath := beneath_plateau(self.particles.scores[near], misses[near])) is not None:
                self._adopt(self.intervals.around(self._outputs[misses <= beneath]))

    def _measure_noise(self, first: int, limit: int) -> Floats:
        """Each target's standard deviation, from the latest pairs of runs at the closest draws."""
        search, pending = self._search, None
        count = min(_PAIRS, (search.used - first) // 100) if len(self._repeats) else _PAIRS
        count = min(count, remaining_budget(search, limit) // 20)
        if count and may_be_noisy(search) and self._compete:
            order = np.argsort(self.intervals.distances(self._outputs, self._relative))
            points = self.particles.runs.points[np.resize(order, count)]
            pending = search.submit(np.repeat(points, 2, axis=0))
        # Behind a queue, they are read one iteration later.
        if self._queue.queued:
            ready, self._pending_repeats = self._pending_repeats, pending
        else:
            ready, self._pending_repeats = pending, None
        if ready:
            runs = ready()
            pairs = runs.succeeded[: len(runs) // 2 * 2].reshape(-1, 2)
            new = runs.outputs[: pairs.size][np.repeat(pairs.all(axis=1), 2)]
            self._repeats = np.concatenate([self._repeats, new])[-4 * _PAIRS :]
        return Replicates.in_blocks(self._repeats, 2).sd

    def _adopt(self, intervals: Intervals) -> None:
        self.intervals = intervals
        self._pool.keep(intervals.accepts(self._outputs))


def choose_centres(distances: Floats, weights: Floats, count: int, finished: bool) -> Ints:
    """The closest draws; or, once `finished`, the heaviest, where the sample is thinnest."""
    lopsided = finished and weights.max() >= _LOPSIDED / len(weights)
    return np.argsort(-weights if lopsided else distances, kind="stable")[:count]


def normals_around(scores: Floats, centres: Ints, neighbours: int) -> Mixture:
    """A normal component at each centre, with the covariance of its nearest draws.

    With fewer draws than `neighbours`, each has half the prior's standard deviation.
    """
    dimension, shares = scores.shape[1], np.full(len(centres), 1 / len(centres))
    if len(scores) < neighbours:
        return Mixture(
            shares, scores[centres], np.tile(np.eye(dimension) / 2, (len(centres), 1, 1))
        )
    count, roots = max(neighbours, len(scores) // len(centres)), []
    for centre in scores[centres]:
        nearest = np.argpartition(np.square(scores - centre).sum(axis=1), count - 1)[:count]
        covariance = np.atleast_2d(np.cov(scores[nearest], rowvar=False))
        variances = np.diag(covariance)
        if count <= dimension + 1:
            covariance = np.diag(variances)
        roots.append(np.linalg.cholesky(covariance + np.diag(1e-12 * variances + NARROWEST**2)))
    return Mixture(shares, scores[centres], np.array(roots))
