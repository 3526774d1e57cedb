"""Rejection ABC (Pritchard et al. 1999, Molecular Biology and Evolution)."""

import math
from typing import ClassVar

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt

from calib.arrays import Floats
from calib.inference.budget import cut_short, limit_reached, remaining_budget, until_stopped
from calib.inference.importance import ImportancePool
from calib.inference.known import KnownRuns, closest, weighted_runs
from calib.inference.particles import Particles, as_posterior, most_draws
from calib.inference.proposals import queue_length
from calib.priors.scores import to_scores
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Outcome, Search
from calib.stats.mixture import Mixture
from calib.stats.weighted import effective_sample_size
from calib.strategies.abc.base import ABCStrategy
from calib.strategies.abc.checks.verdict import check_selective, no_draws
from calib.strategies.abc.tolerance import FEWEST_DRAWS, below, beneath_plateau, rows_to_keep


class Rejection(ABCStrategy):
    """Draws from the prior, and keeps the draws whose simulations come closest to the targets."""

    extendable: ClassVar[bool] = True

    epsilon: NonNegativeFloat | None = None
    """Keep distances below this. By default, the whole budget is spent and the closest are kept."""
    samples: PositiveInt | None = None
    """How many draws to keep."""

    @property
    def _has_tolerance(self) -> bool:
        return self.epsilon is not None

    @property
    def _has_size(self) -> bool:
        return self.samples is not None

    def default_budget(self, problem: Problem) -> int:
        per_draw = 100 if self.epsilon is None else 1000
        return max(10_000, per_draw * (self.samples or 100))

    def sample(self, search: Search) -> Outcome:
        most = max(self.samples or 0, most_draws(search))
        sampler = _Sampler(search, most, self.epsilon)

        def sampling(budget: int, limit: int) -> Outcome:
            usual = self._size_for(weighted_runs(search, budget))
            wanted = self.samples or min(max(1000, usual), most)
            sampler.advance(wanted, limit)
            if not len(sampler.closest):
                return no_draws(search, budget)
            return self._outcome(sampler, wanted, budget, limit)

        return self.through_budgets(search, sampling)

    def _size_for(self, simulations: int) -> int:
        """How many draws to keep: 1% of many simulations, and a larger share of few."""
        size = max(2 * math.sqrt(simulations), simulations / 100)
        # The regression takes out most of what a wider tolerance adds.
        size *= 1 if self.adjust == "none" else 3
        return math.ceil(min(size, simulations / 5))

    def _outcome(self, sampler: "_Sampler", wanted: int, budget: int, limit: int) -> Outcome:
        search, runs, drawn = sampler.search, sampler.closest, sampler.drawn
        ending, checks = limit_reached(search, budget), cut_short(search, limit)
        if self.epsilon is not None and (inside := sampler.accepted):
            count, epsilon, acceptance = min(inside, wanted), self.epsilon, inside / drawn
            if inside >= wanted:
                ending, checks = f"{count:,} draws came within the tolerance.", []
            checks.append(self._check_reached(count, wanted, float(runs.distances[0])))
        else:
            count, on_plateau = self._rows_to_keep(sampler)
            if on_plateau:
                ending += (
                    " Many simulations had much the same distance, and only closer ones count."
                )
            if self.epsilon is not None:
                count = min(count, self._size_for(drawn))
                checks.append(self._check_reached(0, count, float(runs.distances[0])))
            epsilon, acceptance = float(runs.distances[count - 1]), count / drawn
            if self.epsilon is None and epsilon != 0:
                checks.append(check_selective(count, drawn - sampler.failed))
        kept = runs[np.argsort(runs.index[:count])]
        weights = sampler.weights(kept)
        size = round(effective_sample_size(weights))
        checks.append(
            Check.either(
                "effective_size",
                size >= FEWEST_DRAWS,
                if_passed=f"The posterior is worth {size:,} independent draws.",
                if_failed=f"{size:,} draws are too few for a posterior.",
                value=size,
                limit=FEWEST_DRAWS,
                remedy="Raise the budget or samples.",
                more_runs_help=not self.samples or count < self.samples,
            )
        )
        headline = (
            f"Rejection kept {count:,} of {drawn:,} draws, within a tolerance of {epsilon:.4g}."
        )
        findings = Findings({"epsilon": epsilon, "acceptance_rate": acceptance}, [headline])
        posterior = as_posterior(kept, weights)
        return Outcome.from_checks(ending, checks, posterior=posterior, findings=findings)

    def _rows_to_keep(self, sampler: "_Sampler") -> tuple[int, bool]:
        """How many of the closest runs to keep, and whether a plateau made them fewer."""
        runs, usual = sampler.closest, self._size_for(sampler.drawn)
        count = min(self.samples or 0, len(runs))
        count = count or rows_to_keep(runs.distances, np.arange(1.0, len(runs) + 1), usual)
        # The whole of a tie is tested, even if `samples` would split it.
        near = runs[runs.distances <= runs.distances[count - 1]]
        scores = to_scores(sampler.search.problem.space, near.points)
        if (beneath := beneath_plateau(scores, near.distances)) is None:
            return count, False
        return min(count, int(np.count_nonzero(runs.distances <= beneath))), True

    def _check_reached(self, inside: int, wanted: int, least: float) -> Check:
        """With no draw `inside` the tolerance, `wanted` is how many are given instead."""
        needed = self.samples or 1
        message = f"{inside:,} draws came within the tolerance."
        if not inside:
            message = (
                f"No simulation came within the tolerance of {self.epsilon:g}; the closest "
                f"was at {least:.4g}. The {wanted:,} closest are given instead."
            )
        elif inside < needed:
            message = f"Only {inside:,} of {wanted:,} draws came within the tolerance."
        passed = inside >= needed
        return Check("tolerance_reached", passed, message, inside, needed, more_runs_help=True)


class _Sampler:
    """Simulates draws from the prior, and holds the `most` closest of them and the known runs."""

    def __init__(self, search: Search, most: int, epsilon: float | None) -> None:
        self.search, self._most, self._known = search, most, KnownRuns(search)
        self._goal = -np.inf if epsilon is None else below(epsilon)
        self.closest = closest(search, most, self._known.counts, self._goal)
        """The runs that are held, closest first.

        Those within the tolerance keep their own order, so that the first few are a fair sample.
        """
        self.drawn, self.failed = len(self._known), 0

    @property
    def accepted(self) -> int:
        """How many runs came within a given tolerance."""
        return int(np.count_nonzero(self.closest.distances <= self._goal))

    def advance(self, wanted: int, limit: int) -> None:
        """Simulate until `wanted` runs are accepted, or `search.used` reaches `limit`."""
        search = self.search
        while (left := remaining_budget(search, limit)) and self.accepted < wanted:
            count = min(left, search.batch_limit)
            if self._goal > -np.inf:
                # Aim at the draws still wanted, but trust a rate only as far as it was seen.
                needed = (wanted - self.accepted) * (self.drawn + 1) / (self.accepted + 1)
                trusted = min(math.ceil(needed), max(wanted, 2 * self.drawn))
                count = min(count, max(trusted, 16, 2 * queue_length(search)))
            draws = search.problem.space.draws(search.rng, count, until=until_stopped(search))
            parts = (search.submit(points, draws=ProposalRecord())() for points in draws)
            batch = Evaluations.join([self.closest[:0], *parts])
            self.drawn += len(batch)
            self.failed += int(np.count_nonzero(~batch.succeeded))
            runs = Evaluations.join([self.closest, batch[batch.succeeded]])
            order = np.argsort(np.maximum(runs.distances, self._goal), kind="stable")
            self.closest = runs[order[: self._most]]

    def weights(self, kept: Evaluations) -> Floats:
        """The weights of these runs, which are in the ledger's order, and so known ones first."""
        known, space = self._known, self.search.problem.space
        if len(known) == known.from_prior:
            return np.full(len(kept), 1 / len(kept))
        particles = Particles.unweighted(to_scores(space, kept.points), kept)
        pool, is_known = ImportancePool(particles[:0], known), known.counts(kept.index)
        pool.add_known(particles[is_known])
        drawn = (self.drawn - len(known)) / math.exp(known.log_share(space))
        pool.add(particles[~is_known], {Mixture.prior(len(space)): drawn})
        return pool.particles.weights
