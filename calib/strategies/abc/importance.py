"""Population Monte Carlo that keeps every generation.

Each generation is drawn from a mixture fitted to the particles so far (Beaumont et al. 2009).
A particle's weight is the prior over the sum of all generations' proposals (Cornuet et al.
2012), so every simulation within the tolerance counts, whichever generation made it.
"""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Literal

import numpy as np

from calib.arrays import Floats
from calib.inference.budget import remaining_budget
from calib.inference.known import GUIDED, KnownRuns, closest
from calib.inference.particles import Particles
from calib.inference.proposals import Drawing, Proposal, queue_length
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import Mixture, fit_proposal, log_prior
from calib.stats.weighted import running_effective_size
from calib.strategies.abc.common import most_draws, negative_distance
from calib.strategies.abc.particles import (
    Aim,
    Generation,
    Generations,
    cannot_shrink,
    rounding_error,
)
from calib.strategies.abc.plateaus import beneath_plateau
from calib.strategies.abc.scouts import Scouts
from calib.strategies.abc.storage import OutputStore
from calib.strategies.abc.weights import rows_to_keep

Ending = Literal["limit", "reached", "acceptance", "floor", "collapse"]

Density = Proposal | KnownRuns

_GUIDE_SIZES = (1, 3, 10)
"""In working sizes: the runs of unknown density that shape the first proposals, the last first."""
_STALLED = 0.9
"""A tolerance that keeps this share of the last one may be resting on a plateau."""
_CAUTION = 0.8
"""The share of the expected draws to count on."""


class ImportanceSampler:
    def __init__(self, search: Search, generations: Generations, may_give_way: bool) -> None:
        self.search, self._may_give_way = search, may_give_way
        self.generations, self.scouts = generations, Scouts()
        none = search.best[:0]
        self.store = OutputStore(len(search.problem.targets))
        self.pool = self.store.without_outputs(Particles(none.points, none, none.distances))
        """Every simulation within `_cut`, closest first. `store` may hold their outputs."""
        self.epsilon = np.inf
        self.plateau = np.inf
        """The distance of a plateau that the tolerance was taken beneath."""
        self._cut = float(np.finfo(float).max)
        self._proposals: list[tuple[Density, int]] = []
        self._drawing, self._known, self._first = Drawing(search), KnownRuns(search), search.used
        self._guides: list[Particles] = []
        self._begun = self._looked = False
        self._latest = range(0)
        self._rounding = rounding_error(search.problem)
        self._collapses, self._at_floor = 0, False
        self._rate_before_fitting, self._benefit = 0.5, 1.0

    def advance(self, aim: Aim) -> Ending:
        self._take_in_known(aim)
        ending = self._descend(aim)
        if self._drawing.queued:
            self._pool(self._drawing.collect(), aim)
            self._lower_tolerance(aim)
        return ending

    def draw_from_prior(self, aim: Aim) -> None:
        """Fill the pool from the prior alone, until enough simulations have succeeded."""
        self._take_in_known(aim)
        prior = Mixture.prior(len(self.search.problem.space))
        while len(self.pool) < max(aim.samples, 3) and (
            left := remaining_budget(self.search, aim.limit)
        ):
            count = min(max(3 * aim.samples, self._drawing.fewest()), left)
            self._pool(self._drawing.run(prior, count, 0, self.search.batch_limit), aim)
            if not self._latest:
                break

    def _descend(self, aim: Aim) -> Ending:
        search, drawing = self.search, self._drawing
        while not self._has_reached(aim):
            if not (left := remaining_budget(search, aim.limit)):
                return "limit"
            population = self.pool.within(self.epsilon)
            if len(population) > 2 and (ending := self._obstacle(aim, population)):
                return ending
            proposal, count = self._next_generation(aim, population, left)
            count = min(max(count, drawing.fewest()), left)
            leave = queue_length(search) if count < left else 0
            self._pool(drawing.run(proposal, count, leave, search.batch_limit), aim)
            if not self._latest:
                return "limit"
            self._lower_tolerance(aim)
        return "reached"

    def _next_generation(self, aim: Aim, population: Particles, left: int) -> tuple[Mixture, int]:
        search, prior = self.search, Mixture.prior(len(self.search.problem.space))
        # A wide first look is what finds separate modes.
        look = max(2 * self._working_size(aim), min(left / 10, 10 * aim.samples))
        looked, self._looked = self._looked or self._known.from_prior >= look, True
        if not (looked and self.generations):
            return prior, left if left < 1.3 * look else math.ceil(look)
        count = self._generation_size(aim, left)
        if len(population) <= 2:
            return prior, count
        proposal = fit_proposal(search.rng, population.scores, population.weights)
        if self._guides and len(guide := self._guides.pop().within(self.epsilon)) > 2:
            proposal = proposal.blended(
                fit_proposal(search.rng, guide.scores, guide.weights), GUIDED
            )
        return self.scouts.added_to(proposal, self.pool), count

    def _take_in_known(self, aim: Aim) -> None:
        """Runs of known density are a generation. The closest others guide the first proposals."""
        search, known = self.search, self._known
        if self._begun or not search.known.count:
            return
        self._begun, working = True, math.ceil(self._working_size(aim))
        others = closest(search, _GUIDE_SIZES[-1] * working, lambda index: ~known.counts(index))
        others = others[np.sort(np.unique(others.points, axis=0, return_index=True)[1])]
        guides = Particles(known.scores(others), others, np.zeros(len(others)))
        self._guides = [guides[: size * working] for size in _GUIDE_SIZES]
        found = closest(search, (most := self._most(aim)) + 1, known.counts)
        if len(found) > most and found.distances[0] < found.distances[-1]:
            # A tie that is only partly here would be no fair sample.
            found = found[found.distances < found.distances[-1]]
        if not len(found):
            return
        if len(found) < len(known):
            self._cut = float(found.distances[-1])
        scores = known.scores(found)
        logs = known.log_corrections(found.index) - known.log_ratio(found.points)
        self.pool = self.store.without_outputs(Particles(scores, found, logs))
        self._proposals.append((known, 1))
        self._latest = range(-search.known.reused - 1, search.used)
        self._lower_tolerance(aim)

    def closest(self, size: float) -> Particles:
        """The particles within the smallest tolerance that gives this effective size."""
        if not len(self.pool):
            return self.pool
        sizes = running_effective_size(self.pool.log_weights)
        if sizes.max() < size:
            size = 0.9 * sizes.max()
        return self.pool[: rows_to_keep(self.pool.distances, sizes, size)]

    def size_accepting(self, share: float) -> int:
        """The effective size within the tolerance that this share of the latest runs met."""
        latest = np.cumsum(self.pool.simulations.index >= self._latest.start)
        return round(self.pool[: np.searchsorted(latest, share * len(self._latest)) + 1].size)

    def _working_size(self, aim: Aim) -> float:
        """The effective size that fits a proposal: small, so that the tolerance falls quickly."""
        return min(aim.samples, max(aim.samples / 8, 25 + 8 * len(self.search.problem.space)))

    def _has_reached(self, aim: Aim) -> bool:
        if aim.close_enough and len(self.pool):
            population = self.closest(aim.samples)
            return population.size >= aim.samples / 2 and aim.close_enough(population)
        return self.pool.within(aim.goal).size >= aim.samples

    def _obstacle(self, aim: Aim, population: Particles) -> Ending | None:
        if self.generations[-1].acceptance < aim.min_acceptance:
            return "acceptance"
        if self._may_give_way and self._collapses >= 3:
            return "collapse"
        exact = self.pool.within(0)
        if exact.size >= max(aim.samples, most_draws(self.search)) and not negative_distance(
            self.search
        ):
            return "floor"
        return "floor" if self._at_floor and population.size >= aim.samples else None

    def _generation_size(self, aim: Aim, left: int) -> int:
        working, population = self._working_size(aim), self.pool.within(self.epsilon)
        rate, size = self._rate(population), population.size
        count = max(working, 0.6 * size) / (rate * self._benefit)
        count = max(min(count, self.search.used / 2), 3 * working)
        if self.epsilon <= aim.goal or self._at_floor:
            count = min(count, max(1.1 * (aim.samples - size) / rate, working / 2))
        return left if left < 1.3 * count else math.ceil(count)

    def _most(self, aim: Aim) -> int:
        return 10 * max(aim.samples, min(most_draws(self.search), 2000))

    def _pool(self, results: Iterable[tuple[Proposal, Floats, Evaluations, int]], aim: Aim) -> None:
        """Add these simulations to the pool as one generation, and reweigh the pool."""
        first = stop = self.search.used - self._drawing.queued
        parts, most, drawn = [self.pool], self._most(aim), Counter[Density]()
        for proposal, scores, found, count in results:
            drawn[proposal], stop = drawn[proposal] + count, stop + len(found)
            batch = Particles(scores, found, np.zeros(len(found)))
            parts.append(self.store.without_outputs(batch.within(self._cut)))
            if sum(map(len, parts)) > 2 * most:
                parts = [self._trimmed(Particles.join(parts), most)]
        self._latest = range(first, stop)
        if self._latest:
            self._reweigh(self._trimmed(Particles.join(parts), most), list((+drawn).items()))
            self.store.keep_only(self.pool)

    def _trimmed(self, particles: Particles, most: int) -> Particles:
        """Closest first, and cut at a distance, so that what remains is still a fair sample."""
        order = np.argsort(particles.distances, kind="stable")
        if len(order) > most:
            self._cut = float(particles.distances[order[most - 1]])
            tied = np.count_nonzero(particles.distances <= self._cut)
            order = order[:tied]
        return particles[order]

    def _reweigh(self, pool: Particles, latest: list[tuple[Density, int]]) -> None:
        index = pool.simulations.index
        new, known = index >= self._latest.start, index < self._first
        log_priors = log_prior(pool.scores)
        log_priors[known] += self._known.log_corrections(index[known])
        log_totals = np.where(new, -np.inf, log_priors - pool.log_weights)
        log_totals[new] = _log_total(self._proposals, pool.scores[new])
        log_totals = np.logaddexp(log_totals, _log_total(latest, pool.scores))
        self._proposals += latest
        self.pool = Particles(pool.scores, pool.simulations, log_priors - log_totals)

    def _rate(self, population: Particles) -> float:
        """The latest generation's effective draws among these, per simulation."""
        latest = population.simulations.index >= self._latest.start
        return max(population[latest].size, 1) / len(self._latest)

    def _lower_tolerance(self, aim: Aim) -> None:
        pool = self.pool
        if not (len(pool) and self._latest):
            return
        # Fitting the next proposal should help about as much as fitting the last one did.
        benefit = self._rate(pool.within(self.epsilon)) / self._rate_before_fitting
        self._benefit = min(max(benefit, 1), 3)
        sizes = running_effective_size(pool.log_weights)
        epsilon = float(pool.distances[self._rows_affordable(aim, sizes) - 1])
        epsilon = max(epsilon, aim.step_below(self.epsilon))
        epsilon = self.epsilon if self._at_floor else epsilon
        population = pool.within(epsilon)
        if epsilon > _STALLED * self.epsilon and self.leave_plateau(population, aim):
            pool, epsilon, self._at_floor = self.pool, self._cut, False
            population, sizes = pool, sizes[: len(pool)]
        self._at_floor = self._at_floor or cannot_shrink(population, self._rounding)
        self.epsilon, size = epsilon, population.size
        self._rate_before_fitting = self._rate(population)
        self._collapses = self._collapses + 1 if len(population) > 10 * size else 0
        accepted = int(np.count_nonzero(population.simulations.index >= self._latest.start))
        self.generations.note(
            Generation(self._latest.stop, epsilon, accepted / len(self._latest), size)
        )
        kept = max(rows_to_keep(pool.distances, sizes, 4 * aim.samples), len(population))
        if kept < len(pool):
            self._cut, self.pool = max(float(pool.distances[kept - 1]), epsilon), pool[:kept]

    def leave_plateau(self, population: Particles, aim: Aim) -> bool:
        """Give up for good a plateau that holds the tolerance up, however few lie beneath it."""
        beneath = beneath_plateau(population.scores, population.distances)
        if beneath is None or population.distances.max() <= aim.goal:
            return False
        self.plateau = float(np.median(population.distances[population.distances > beneath]))
        self._cut = max(beneath, aim.goal)
        self.pool = self.pool.within(self._cut)
        return True

    def _rows_affordable(self, aim: Aim, sizes: Floats) -> int:
        """As few as can fit a proposal, if the rest of the budget can fill their tolerance."""
        pool, working = self.pool, self._working_size(aim)
        latest = pool.simulations.index >= self._latest.start
        gains = np.append(0, running_effective_size(pool.log_weights[latest]))[np.cumsum(latest)]
        generations_left = max(aim.limit - self._latest.stop, 0) / len(self._latest)
        ceiling = self._rate(pool.within(self.epsilon)) * len(self._latest)
        gains = np.minimum(self._benefit * gains, np.maximum(gains, ceiling))
        expected = sizes + _CAUTION * gains * generations_left
        needed = working if aim.tolerances else aim.samples
        return max(
            rows_to_keep(pool.distances, sizes, min(working, 0.9 * sizes.max())),
            rows_to_keep(pool.distances, expected, min(needed, 0.9 * expected.max())),
        )


def _log_total(proposals: list[tuple[Density, int]], scores: Floats) -> Floats:
    total = np.full(len(scores), -np.inf)
    for proposal, drawn in proposals:
        total = np.logaddexp(total, math.log(drawn) + proposal.log_density(scores))
    return total
