"""Markov chain Monte Carlo ABC."""

import math
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from calib.errors import InputError
from calib.inference.budget import remaining_budget
from calib.inference.known import weighted_runs
from calib.inference.particles import Particles
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search
from calib.strategies.abc.chains import Chains
from calib.strategies.abc.common import (
    NEVER_NEGATIVE,
    PosteriorStrategy,
    limit_reached,
    most_draws,
    negative_distance,
    timed_out,
)
from calib.strategies.abc.metropolis import log_kernel
from calib.strategies.abc.mixing import assess_mixing
from calib.strategies.abc.particles import Aim, below
from calib.strategies.abc.random_walk import fault_in, scales_of
from calib.strategies.abc.sequential import Sequential
from calib.strategies.abc.weights import merged

_CHAINS, _WORKERS_PER_CHAIN = 4, 8
_GAUSSIAN_REACH = 6
"""In widths. The kernel is 1e-8 there, so a plateau gets no weight however broad it is."""


class MCMC(PosteriorStrategy):
    """Chains whose steps are accepted by a kernel of the distance, started by a short SMC run."""

    extendable: ClassVar[bool] = True

    h: PositiveFloat | None = None
    """The kernel's width. By default, as narrow as lets the chains mix within the budget."""
    kernel: Literal["gaussian", "uniform", "epanechnikov"] = "gaussian"
    steps: PositiveInt | None = None
    """For each chain, with the burn-in. By default, as many as the budget allows."""
    burn_in: NonNegativeInt | None = None
    thin: PositiveInt | None = None
    """Keep every so many steps."""
    chains: PositiveInt | None = None
    samples: PositiveInt | None = None
    """How many draws to keep from all chains together, unless `thin` is given."""
    proposal_sd: PositiveFloat | dict[str, PositiveFloat] | None = None
    """A plain random walk with these steps, in the parameters' own units. Nothing adapts."""

    @model_validator(mode="after")
    def _leaves_draws(self) -> "MCMC":
        if self.steps and (self.burn_in or 0) + (self.thin or 1) > self.steps:
            raise ValueError(
                f"steps={self.steps} leaves no draw after burn_in={self.burn_in or 0} and "
                f"thin={self.thin or 1}. Raise steps, which counts the burn-in"
            )
        return self

    @property
    def _has_tolerance(self) -> bool:
        return self.h is not None

    @property
    def _has_size(self) -> bool:
        return bool(self.samples or self.steps)

    def unsuited(self, problem: Problem) -> str | None:
        fault = fault_in(problem.space, self.proposal_sd) if self.proposal_sd is not None else None
        return fault or super().unsuited(problem)

    def default_budget(self, problem: Problem) -> int:
        if not self.steps:
            return max(20_000, 50 * (self.samples or 0))
        walking = self.steps * (self.chains or _CHAINS)
        return walking + _pilot_for(walking) + (400 if self.fresh is None else self.fresh)

    def sample(self, search: Search) -> Outcome:
        chains: Chains | None = None
        pilot, width = Sequential(search, "auto"), math.nan
        start = pilot.importance.pool

        def sampling(budget: int, limit: int) -> Outcome:
            nonlocal chains, width, start
            if chains is None:
                start, width = self._run_pilot(search, pilot, limit)
                self._refuse_negative(search)
                if not len(start):
                    return Outcome(False, limit_reached(search, budget))
                chains = self._start_chains(search, start, width, limit)
            if chains is not None:
                chains.advance(limit, self.steps)
                self._refuse_negative(search)
            if chains is None or not chains.steps:
                return self._without_chains(search, start, budget, chains is None)
            missed = pilot.missed_mode(float(start.distances.max()))
            return self._outcome(search, chains, width, budget, missed)

        outcome = self.through_budgets(search, sampling)
        for step, acceptance in chains.history if chains else ():
            search.trace(step, {"acceptance": acceptance})
        return outcome

    def _refuse_negative(self, search: Search) -> None:
        # Only a uniform kernel of a given width does no more than rank the distances.
        if (found := negative_distance(search)) and not (self.kernel == "uniform" and self.h):
            raise InputError(f"{found}, which mcmc's kernel cannot weigh. {NEVER_NEGATIVE}")

    def _run_pilot(self, search: Search, pilot: Sequential, limit: int) -> tuple[Particles, float]:
        """Particles near the posterior, and the kernel's width."""
        left = remaining_budget(search, limit)
        count = left // 4
        if self.steps:
            walking = self.steps * (self.chains or _CHAINS)
            count = max(min(left - walking, 4 * _pilot_for(walking)), min(count, walking // 4))
        # The share of simulations to accept: less when there are many to spare.
        share = min(0.2, 1.6 * max(left or search.known.count, 1) ** -0.28)
        if pilot.starts_with_moves:
            share /= 10
        runs = count if left else weighted_runs(search, search.used)
        size = max(2, round(min(share * runs, most_draws(search), 500 if self.h else np.inf)))

        def close_enough(particles: Particles) -> bool:
            return self._width_of(search, particles) <= (self.h or 0)

        end = search.used + max(count, min(left, 4))
        aim = Aim(size, end, close_enough=close_enough if self.h else None)
        pilot.advance(aim)
        if left and search.known.count and not self.h:
            # Known runs fill a tolerance that new steps would seldom meet.
            aim = replace(aim, samples=max(size, pilot.importance.size_accepting(share)))
        start = pilot.population(aim, size)[0]
        bounded = self.h and self.kernel != "gaussian"
        if not len(start) or (bounded and start.distances.min() >= (self.h or 0)):
            aim = Aim(min(size, 30), limit, (below(self.h or 0),))
            pilot.advance(aim)
            start = pilot.population(
                aim, 1 if len(pilot.importance.pool.within(aim.goal)) else size
            )[0]
        width = self._width_of(search, start) if len(start) else math.nan
        reach = _GAUSSIAN_REACH if self.kernel == "gaussian" else 1
        return start, self.h or min(width, pilot.importance.plateau / reach)

    def _width_of(self, search: Search, particles: Particles) -> float:
        """The width at which the kernel is about as strict as these particles' tolerance."""
        distances, weights = particles.distances, particles.weights
        largest = float(distances.max())
        if largest <= 0:
            # Exact matches abound, so nothing else need be accepted.
            return 1e-9 * float(np.abs(search.problem.targets.values).max() or 1)
        if self.kernel != "gaussian":
            return largest * (1.2 if self.kernel == "epanechnikov" else 1 + 1e-9)
        # If the volume within a distance grows as its k-th power, the kernel's mean square is kh².
        shortfall = weights @ np.log(largest / np.maximum(distances, largest / 100))
        return math.sqrt(weights @ np.square(distances) * min(float(shortfall), 1)) or largest / 4

    def _start_chains(
        self, search: Search, start: Particles, width: float, limit: int
    ) -> Chains | None:
        kernel = log_kernel(self.kernel, below(width))
        if not np.isfinite(kernel(start.distances)).any():
            return None
        left = remaining_budget(search, limit)
        count = self.chains or _CHAINS
        if not (self.chains or self.steps):
            # Wide batches are cheap, but each chain must be long enough to be judged.
            length = max(3000, 200 * len(search.problem.space), 12 * math.sqrt(left))
            wanted = max(left / length, search.parallel / _WORKERS_PER_CHAIN)
            count = int(np.clip(wanted, _CHAINS, min(256, most_draws(search) // 50)))
        steps = min(self.steps or left, left // count)
        burn_in = steps // 8 if self.burn_in is None else self.burn_in
        most = max(self.samples or 0, most_draws(search))
        scales = scales_of(search.problem.space, self.proposal_sd) if self.proposal_sd else None
        return Chains(search, start, kernel, count, burn_in, self.thin, most, scales)

    def _without_chains(
        self, search: Search, start: Particles, budget: int, unreached: bool
    ) -> Outcome:
        fault = "The chains took no step."
        if unreached:
            fault = (
                f"No simulation came within h={self.h:g}, so no chain could start; the closest "
                f"was at {search.best.distances[0]:.4g}."
            )
        reason = f"{limit_reached(search, budget)} {fault} The pilot's closest draws are given."
        return Outcome(False, reason, posterior=merged(start.posterior())[0])

    def _outcome(
        self, search: Search, chains: Chains, width: float, budget: int, missed: list[str]
    ) -> Outcome:
        finished = chains.steps == self.steps
        reason = limit_reached(search, budget)
        if finished or remaining_budget(search, budget - self.reserve(budget)):
            reason = f"Each chain took its {chains.steps:,} steps."
        mixing = assess_mixing(search.problem.space, chains)
        faults = [*mixing.faults, *missed]
        if self.steps and not finished:
            faults.append(f"The chains took only {chains.steps:,} of {self.steps:,} steps.")
        if chains.steps <= chains.burn_in:
            faults.append("The burn-in did not end, so its later steps are given as the draws.")
        posterior = chains.posterior(
            None if self.thin else self.samples or mixing.draws_worth_keeping
        )
        size = min(mixing.size, len(posterior.weights))
        metrics = {"h": width, "acceptance_rate": chains.acceptance, "effective_sample_size": size}
        headline = (
            f"{chains.count} chain{'s' * (chains.count > 1)} of {chains.steps:,} steps accepted "
            f"{chains.acceptance:.1%} of the proposals at h = {width:.4g}."
        )
        findings = Findings(metrics, [headline]) + mixing.findings
        cut = not finished and timed_out(search, budget - self.reserve(budget))
        return Outcome(not (faults or cut), " ".join([reason, *faults]), None, posterior, findings)


def _pilot_for(walking: int) -> int:
    return max(1000, walking // 4)
