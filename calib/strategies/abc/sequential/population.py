"""Population Monte Carlo ABC (Beaumont, Cornuet, Marin and Robert 2009, Biometrika).

Each generation is drawn from a mixture that is fitted to the particles within the last tolerance.
calib departs from the paper in two ways, both to save simulations:

- All generations share one `ImportancePool`, so every run within the tolerance counts.
- The next tolerance is the smallest that the rest of the budget is forecast to fill.
"""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from calib.arrays import Floats
from calib.inference.budget import remaining_budget
from calib.inference.importance import ImportancePool, OutputStore
from calib.inference.known import GUIDED, KnownRuns, closest
from calib.inference.particles import Particles, most_draws
from calib.inference.proposals import Proposal, ProposalBatch, ProposalQueue, queue_length
from calib.problem.search import Search
from calib.stats.mixture import Mixture
from calib.stats.weighted import running_effective_size
from calib.strategies.abc.checks.verdict import negative_distance
from calib.strategies.abc.proposal import fit_proposal
from calib.strategies.abc.sequential.mode_recovery import ModeRecovery
from calib.strategies.abc.sequential.schedule import (
    Ending,
    Generation,
    Generations,
    ToleranceSchedule,
    cannot_shrink,
    rounding_error,
)
from calib.strategies.abc.tolerance import beneath_plateau, rows_to_keep

_GUIDE_SIZES = (10, 3, 1)
"""How many known runs of unknown density shape each of the first proposals, in working sizes."""
_STALLED = 0.9
"""A tolerance that keeps this share of the last one may be resting on a plateau."""
_CAUTION = 0.8
"""The share of the forecast draws to count on."""
_ATTAINABLE = 0.9
"""Where a size is out of reach, this share of the largest will do, at a much smaller tolerance."""
_COLLAPSED, _MOST_COLLAPSES = 10, 3
"""The weights have collapsed after three generations in a row with ten particles to a draw."""
_LAST_GENERATION = 1.3
"""A generation takes all that is left if that is less than this many times its size."""
_MOST_BENEFIT = 3
"""The most by which a new proposal is expected to raise the yield of effective draws."""


class PopulationSampler:
    """Runs the generations, and holds their weighted particles.

    If it `may_give_way`, it stops when its weights collapse, so that moves can take over.
    """

    def __init__(self, search: Search, generations: Generations, may_give_way: bool) -> None:
        self.search, self.generations, self._may_give_way = search, generations, may_give_way
        self.mode_recovery, self.store = ModeRecovery(), OutputStore(len(search.problem.targets))
        self._known, self._queue = KnownRuns(search), ProposalQueue(search)
        empty = self.store.without_outputs(Particles.empty(search))
        self._pool = ImportancePool(empty, self._known)
        self.epsilon = np.inf
        """The present tolerance."""
        self.plateau = np.inf
        """The distance of a plateau that the tolerance was taken beneath."""
        self._cut = float(np.finfo(float).max)
        """The distance beyond which runs have been dropped, and the tolerance can never rise."""
        self._guides: list[Particles] = []
        self._has_read_known = self._has_explored = self._at_floor = False
        self._latest = range(0)
        """The latest generation's rows in the ledger."""
        self._rounding, self._collapses = rounding_error(search.problem), 0
        self._yield_before_refit, self._benefit = 0.5, 1.0

    @property
    def particles(self) -> Particles:
        """Every run within the cut, closest first. The `store` may hold their outputs."""
        return self._pool.particles

    def advance(self, schedule: ToleranceSchedule) -> Ending:
        """Run generations until there is a reason to stop."""
        self._read_known(schedule)
        ending = self._descend(schedule)
        if self._queue.queued:
            self._add_generation(self._queue.collect(), schedule)
            self._lower_tolerance(schedule)
        return ending

    def draw_from_prior(self, schedule: ToleranceSchedule) -> None:
        """Fill the pool from the prior alone, until enough simulations have succeeded."""
        self._read_known(schedule)
        prior, wanted = Mixture.prior(len(self.search.problem.space)), max(schedule.samples, 3)
        while len(self._pool) < wanted and (left := remaining_budget(self.search, schedule.limit)):
            count = min(max(3 * schedule.samples, self._queue.fewest_to_add()), left)
            self._add_generation(self._queue.run(prior, count), schedule)
            if not self._latest:
                break

    def closest(self, size: float) -> Particles:
        """The particles within the smallest tolerance that gives this effective size."""
        if not len(particles := self.particles):
            return particles
        sizes = running_effective_size(particles.log_weights)
        if sizes.max() < size:
            size = _ATTAINABLE * sizes.max()
        return particles[: rows_to_keep(particles.distances, sizes, size)]

    def size_accepting(self, share: float) -> int:
        """The effective size within the tolerance that this share of the latest runs met."""
        latest = np.cumsum(self.particles.runs.index >= self._latest.start)
        rows = np.searchsorted(latest, share * len(self._latest)) + 1
        return round(self.particles[:rows].effective_size)

    def leave_plateau(self, population: Particles, schedule: ToleranceSchedule) -> bool:
        """Give up for good a plateau that holds the tolerance up, however few lie beneath it."""
        beneath = beneath_plateau(population.scores, population.distances)
        if beneath is None or population.distances.max() <= schedule.goal:
            return False
        self.plateau = float(np.median(population.distances[population.distances > beneath]))
        self._cut_at(max(beneath, schedule.goal))
        return True

    def _descend(self, schedule: ToleranceSchedule) -> Ending:
        search, queue = self.search, self._queue
        while not self._has_reached(schedule):
            if not (left := remaining_budget(search, schedule.limit)):
                return "limit"
            population = self.particles.within(self.epsilon)
            if len(population) > 2 and (ending := self._obstacle(schedule, population)):
                return ending
            proposal, count = self._next_generation(schedule, population, left)
            count = min(max(count, queue.fewest_to_add()), left)
            leave = queue_length(search) if count < left else 0
            self._add_generation(queue.run(proposal, count, leave), schedule)
            if not self._latest:
                return "limit"
            self._lower_tolerance(schedule)
        return "reached"

    def _has_reached(self, schedule: ToleranceSchedule) -> bool:
        if schedule.close_enough and len(self._pool):
            population = self.closest(schedule.samples)
            enough = population.effective_size >= schedule.samples / 2
            return enough and schedule.close_enough(population)
        return self.particles.within(schedule.goal).effective_size >= schedule.samples

    def _obstacle(self, schedule: ToleranceSchedule, population: Particles) -> Ending | None:
        if self.generations[-1].acceptance < schedule.min_acceptance:
            return "acceptance"
        if self._may_give_way and self._collapses >= _MOST_COLLAPSES:
            return "collapse"
        exact = self.particles.within(0).effective_size
        plenty = max(schedule.samples, most_draws(self.search))
        if exact >= plenty and not negative_distance(self.search):
            return "floor"
        return "floor" if self._at_floor and population.effective_size >= schedule.samples else None

    def _next_generation(
        self, schedule: ToleranceSchedule, population: Particles, left: int
    ) -> tuple[Mixture, int]:
        """The next proposal, and its number of simulations."""
        rng, prior = self.search.rng, Mixture.prior(len(self.search.problem.space))
        # A large first generation from the prior is what finds separate modes.
        first = max(2 * self._working_size(schedule), min(left / 10, 10 * schedule.samples))
        explored, self._has_explored = self._has_explored or self._known.from_prior >= first, True
        if not (explored and self.generations):
            return prior, left if left < _LAST_GENERATION * first else math.ceil(first)
        count = self._generation_size(schedule, population, left)
        if len(population) <= 2:
            return prior, count
        proposal = fit_proposal(rng, population.scores, population.weights)
        if self._guides and len(guide := self._guides.pop(0).within(self.epsilon)) > 2:
            guided = fit_proposal(rng, guide.scores)
            proposal = Mixture.blend([(1 - GUIDED, proposal), (GUIDED, guided)])
        return self.mode_recovery.added_to(proposal, self.particles), count

    def _generation_size(
        self, schedule: ToleranceSchedule, population: Particles, left: int
    ) -> int:
        """Enough runs to add 60% to the population, but no more than half of those so far."""
        working, size = self._working_size(schedule), population.effective_size
        rate = self._yield(population)
        count = max(working, 0.6 * size) / (rate * self._benefit)
        count = max(min(count, self.search.used / 2), 3 * working)
        if self.epsilon <= schedule.goal or self._at_floor:
            count = min(count, max(1.1 * (schedule.samples - size) / rate, working / 2))
        return left if left < _LAST_GENERATION * count else math.ceil(count)

    def _working_size(self, schedule: ToleranceSchedule) -> float:
        """The effective size to fit a proposal to. A small one lets the tolerance fall fast."""
        wanted = max(schedule.samples / 8, 25 + 8 * len(self.search.problem.space))
        return min(schedule.samples, wanted)

    def _largest_pool(self, schedule: ToleranceSchedule) -> int:
        return 10 * max(schedule.samples, min(most_draws(self.search), 2000))

    def _read_known(self, schedule: ToleranceSchedule) -> None:
        """Take runs of known density for a generation. Other runs guide the first proposals."""
        search, known = self.search, self._known
        if self._has_read_known or not search.known.count:
            return
        self._has_read_known, working = True, math.ceil(self._working_size(schedule))
        guides = known.guides(max(_GUIDE_SIZES) * working)
        self._guides = [guides[: size * working] for size in _GUIDE_SIZES]
        most = self._largest_pool(schedule)
        runs = closest(search, most + 1, known.counts)
        if len(runs) > most and runs.distances[0] < runs.distances[-1]:
            # A tie that is only partly here would be no fair sample.
            runs = runs[runs.distances < runs.distances[-1]]
        if not len(runs):
            return
        if len(runs) < len(known):
            self._cut = float(runs.distances[-1])
        self._pool.add_known(self.store.without_outputs(known.particles(runs)))
        self._latest = range(-search.known.reused - 1, search.used)
        self._lower_tolerance(schedule)

    def _add_generation(
        self, batches: Iterable[ProposalBatch], schedule: ToleranceSchedule
    ) -> None:
        first = stop = self._queue.collected
        parts, drawn, most = [self.particles[:0]], Counter[Proposal](), self._largest_pool(schedule)
        for batch in batches:
            drawn[batch.proposal] += batch.drawn
            stop += len(batch.particles)
            parts.append(self.store.without_outputs(batch.particles.within(self._cut)))
            if len(self._pool) + sum(map(len, parts)) > 2 * most:
                parts = [self._trimmed(Particles.join(parts), most)]
        self._latest = range(first, stop)
        if self._latest:
            self._pool.add(self._trimmed(Particles.join(parts), most), drawn)
            self._pool.keep(np.argsort(self.particles.distances, kind="stable"))
            self.store.keep_only(self.particles)

    def _trimmed(self, new: Particles, most: int) -> Particles:
        """Cut the pool and these particles at one distance, which leaves both a fair sample."""
        distances = np.append(self.particles.distances, new.distances)
        if len(distances) > most:
            self._cut_at(float(np.partition(distances, most - 1)[most - 1]))
        return new.within(self._cut)

    def _cut_at(self, distance: float) -> None:
        self._cut = distance
        self._pool.keep(self.particles.distances <= distance)

    def _yield(self, population: Particles) -> float:
        """The latest generation's effective draws among these particles, per simulation."""
        latest = population[population.runs.index >= self._latest.start]
        return max(latest.effective_size, 1) / len(self._latest)

    def _lower_tolerance(self, schedule: ToleranceSchedule) -> None:
        """Choose the tolerance after a generation, record it, and drop what it will never need."""
        if not (len(self._pool) and self._latest):
            return
        # The next proposal should raise the yield about as much as the last one did.
        benefit = self._yield(self.particles.within(self.epsilon)) / self._yield_before_refit
        self._benefit = min(max(benefit, 1), _MOST_BENEFIT)
        sizes = running_effective_size(self.particles.log_weights)
        epsilon = float(self.particles.distances[self._rows_affordable(schedule, sizes) - 1])
        epsilon = (
            self.epsilon if self._at_floor else max(epsilon, schedule.next_below(self.epsilon))
        )
        population = self.particles.within(epsilon)
        if epsilon > _STALLED * self.epsilon and self.leave_plateau(population, schedule):
            population, epsilon, self._at_floor = self.particles, self._cut, False
        self._at_floor = self._at_floor or cannot_shrink(population, self._rounding)
        self.epsilon, size = epsilon, population.effective_size
        self._yield_before_refit = self._yield(population)
        self._collapses = self._collapses + 1 if len(population) > _COLLAPSED * size else 0
        accepted = int(np.count_nonzero(population.runs.index >= self._latest.start))
        acceptance = accepted / len(self._latest)
        self.generations.record(Generation(self._latest.stop, epsilon, acceptance, size))
        # Four times the wanted size is kept, in case the tolerance must rise again.
        distances = self.particles.distances
        kept = rows_to_keep(distances, sizes[: len(distances)], 4 * schedule.samples)
        if max(kept, len(population)) < len(distances):
            self._cut_at(max(float(distances[kept - 1]), epsilon))

    def _rows_affordable(self, schedule: ToleranceSchedule, sizes: Floats) -> int:
        """The fewest rows that can fit a proposal, and whose tolerance the budget can fill."""
        particles, working = self.particles, self._working_size(schedule)
        # For a tolerance at each row: the effective draws that one more generation would add.
        latest = particles.runs.index >= self._latest.start
        gains = np.append(0, running_effective_size(particles.log_weights[latest]))
        gains = gains[np.cumsum(latest)]
        ceiling = self._yield(particles.within(self.epsilon)) * len(self._latest)
        gains = np.minimum(self._benefit * gains, np.maximum(gains, ceiling))
        generations_left = max(schedule.limit - self._latest.stop, 0) / len(self._latest)
        forecast = sizes + _CAUTION * gains * generations_left
        needed = working if schedule.tolerances else schedule.samples
        return max(
            rows_to_keep(particles.distances, sizes, min(working, _ATTAINABLE * sizes.max())),
            rows_to_keep(particles.distances, forecast, min(needed, _ATTAINABLE * forecast.max())),
        )
