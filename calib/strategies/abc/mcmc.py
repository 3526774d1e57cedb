"""Markov chain Monte Carlo ABC (Marjoram, Molitor, Plagnol and Tavaré 2003, PNAS).

A chain that starts far from the posterior may never accept a step. So calib first runs a short
sequential sampler, the *pilot*, which gives the starting points, the proposals' shape and the
kernel's width.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from calib.arrays import Floats
from calib.errors import InputError, listed, suggest
from calib.inference.budget import cut_short, limit_reached, remaining_budget
from calib.inference.known import weighted_runs
from calib.inference.particles import Particles, merge_copies, most_draws
from calib.priors.space import Space
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search
from calib.strategies.abc.base import FRESH_RUNS, ABCStrategy
from calib.strategies.abc.chains import Chains, assess_mixing
from calib.strategies.abc.checks.verdict import NEVER_NEGATIVE, negative_distance, no_draws
from calib.strategies.abc.moves import log_kernel
from calib.strategies.abc.sequential.sampler import SequentialSampler
from calib.strategies.abc.sequential.schedule import ToleranceSchedule
from calib.strategies.abc.tolerance import FEWEST_DRAWS, below

_CHAINS, _MOST_CHAINS = 4, 256
_WORKERS_PER_CHAIN = 8
"""One chain can keep about this many workers busy, with its queue of jumps."""
_GAUSSIAN_REACH = 6
"""At this many widths the Gaussian kernel is 1e-8, so that even a broad plateau gets no weight."""


class MCMC(ABCStrategy):
    """Runs chains whose steps are accepted by a kernel of the distance."""

    extendable: ClassVar[bool] = True

    h: PositiveFloat | None = None
    """The kernel's width. By default, as narrow as lets the chains mix within the budget."""
    kernel: Literal["gaussian", "uniform", "epanechnikov"] = "gaussian"
    """How a simulation's weight falls with its distance."""
    steps: PositiveInt | None = None
    """The length of each chain, with the burn-in. By default, as long as the budget allows."""
    burn_in: NonNegativeInt | None = None
    """How many first steps adapt the proposals and give no draws. By default, an eighth."""
    thin: PositiveInt | None = None
    """Keep one draw in every so many steps."""
    chains: PositiveInt | None = None
    """The number of chains. By default 4, or more for a large budget or many workers."""
    samples: PositiveInt | None = None
    """How many draws to keep from all chains together, unless `thin` is given."""
    proposal_sd: PositiveFloat | dict[str, PositiveFloat] | None = None
    """Use a plain random walk with these steps, in the parameters' own units. Nothing adapts."""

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
        if self.proposal_sd is not None and (fault := _fault_in(problem.space, self.proposal_sd)):
            return fault
        return super().unsuited(problem)

    def default_budget(self, problem: Problem) -> int:
        if not self.steps:
            return max(20_000, 50 * (self.samples or 0))
        walking = self.steps * (self.chains or _CHAINS)
        return walking + _pilot_runs(walking) + (FRESH_RUNS if self.fresh is None else self.fresh)

    def sample(self, search: Search) -> Outcome:
        chains: Chains | None = None
        pilot, start, width = SequentialSampler(search, "auto"), Particles.empty(search), math.nan

        def sampling(budget: int, limit: int) -> Outcome:
            nonlocal chains, width, start
            if chains is None:
                start, width = self._run_pilot(search, pilot, limit)
                self._refuse_negative(search)
                if not len(start):
                    return no_draws(search, budget)
                chains = self._start_chains(search, start, width, limit)
            if chains is not None:
                chains.advance(limit, self.steps)
                self._refuse_negative(search)
            if chains is None or not chains.steps:
                return self._without_chains(search, start, budget, started=chains is not None)
            outcome = self._outcome(search, chains, width, budget, limit)
            return outcome.with_checks(*pilot.check_modes(float(start.distances.max())))

        outcome = self.through_budgets(search, sampling)
        for step, acceptance in chains.history if chains else ():
            search.trace(step, {"acceptance": acceptance})
        return outcome

    def _refuse_negative(self, search: Search) -> None:
        # Only a uniform kernel of a given width does no more than rank the distances.
        if (found := negative_distance(search)) and not (self.kernel == "uniform" and self.h):
            raise InputError(f"{found}, which mcmc's kernel cannot weigh. {NEVER_NEGATIVE}")

    def _run_pilot(
        self, search: Search, pilot: SequentialSampler, limit: int
    ) -> tuple[Particles, float]:
        """Particles near the posterior, and the kernel's width."""
        left = remaining_budget(search, limit)
        count = left // 4
        if self.steps:
            walking = self.steps * (self.chains or _CHAINS)
            count = max(min(left - walking, 4 * _pilot_runs(walking)), min(count, walking // 4))
        # The share of simulations to accept is 20% of 2,000, and falls to 6% of 100,000.
        share = min(0.2, 1.6 * max(left or search.known.count, 1) ** -0.28)
        if pilot.starts_with_moves:
            share /= 10
        runs = count if left else weighted_runs(search, search.used)
        size = max(2, round(min(share * runs, most_draws(search), 500 if self.h else np.inf)))

        def close_enough(particles: Particles) -> bool:
            return self._width_of(search, particles) <= (self.h or 0)

        end = search.used + max(count, min(left, 4))
        schedule = ToleranceSchedule(size, end, close_enough=close_enough if self.h else None)
        pilot.advance(schedule)
        if left and search.known.count and not self.h:
            # Known runs fill a tolerance that new steps would seldom meet.
            schedule = replace(schedule, samples=max(size, pilot.population.size_accepting(share)))
        start = pilot.result(schedule, size)[0]
        bounded = self.h and self.kernel != "gaussian"
        if not len(start) or (bounded and start.distances.min() >= (self.h or 0)):
            # No chain could start yet, so the pilot may use all the budget to get within h.
            schedule = ToleranceSchedule(min(size, FEWEST_DRAWS), limit, (below(self.h or 0),))
            pilot.advance(schedule)
            arrived = len(pilot.population.particles.within(schedule.goal)) > 0
            start = pilot.result(schedule, 1 if arrived else size)[0]
        width = self._width_of(search, start) if len(start) else math.nan
        reach = _GAUSSIAN_REACH if self.kernel == "gaussian" else 1
        return start, self.h or min(width, pilot.population.plateau / reach)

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
        # This is the maximum likelihood estimate of 1 / k.
        inverse_power = float(weights @ np.log(largest / np.maximum(distances, largest / 100)))
        return math.sqrt(weights @ np.square(distances) * min(inverse_power, 1)) or largest / 4

    def _start_chains(
        self, search: Search, start: Particles, width: float, limit: int
    ) -> Chains | None:
        """The chains, or None if the kernel gives no weight to any of the pilot's particles."""
        kernel, space = log_kernel(self.kernel, below(width)), search.problem.space
        if not np.isfinite(kernel(start.distances)).any():
            return None
        left, count = remaining_budget(search, limit), self.chains or _CHAINS
        if not (self.chains or self.steps):
            # Wide batches are cheap, but each chain must be long enough to be judged.
            length = max(3000, 200 * len(space), 12 * math.sqrt(left))
            wanted = max(left / length, search.parallel / _WORKERS_PER_CHAIN)
            count = int(np.clip(wanted, _CHAINS, min(_MOST_CHAINS, most_draws(search) // 50)))
        steps = min(self.steps or left, left // count)
        return Chains(
            search,
            start,
            kernel,
            count=count,
            burn_in=steps // 8 if self.burn_in is None else self.burn_in,
            thin=self.thin,
            most_draws=max(self.samples or 0, most_draws(search)),
            scales=_scales_of(space, self.proposal_sd) if self.proposal_sd else None,
        )

    def _without_chains(
        self, search: Search, start: Particles, budget: int, started: bool
    ) -> Outcome:
        code, found = "chain_length", "The chains took no step."
        if not started:
            code = "tolerance_reached"
            found = (
                f"No simulation came within h={self.h:g}, so no chain could start; the closest "
                f"was at {search.best.distances[0]:.4g}."
            )
        message = f"{found} The pilot's closest draws are given."
        checks = [*cut_short(search, budget), Check(code, False, message, more_runs_help=True)]
        posterior = merge_copies(start.posterior())[0]
        return Outcome.from_checks(limit_reached(search, budget), checks, posterior=posterior)

    def _outcome(
        self, search: Search, chains: Chains, width: float, budget: int, limit: int
    ) -> Outcome:
        finished = chains.steps == self.steps
        ending = limit_reached(search, budget)
        if finished or remaining_budget(search, limit):
            ending = f"Each chain took its {chains.steps:,} steps."
        mixing = assess_mixing(search.problem.space, chains)
        checks = [*mixing.checks, *([] if finished else cut_short(search, limit))]
        if self.steps:
            steps = Check.either(
                "steps_taken",
                finished,
                if_passed=f"Each chain took its {chains.steps:,} steps.",
                if_failed=f"The chains took only {chains.steps:,} of {self.steps:,} steps.",
                value=chains.steps,
                limit=self.steps,
                more_runs_help=True,
            )
            checks.append(steps)
        burn_in = Check.either(
            "burn_in",
            chains.steps > chains.burn_in,
            if_passed=f"The burn-in of {chains.burn_in:,} steps ended.",
            if_failed="The burn-in did not end, so its later steps are given as the draws.",
            value=chains.steps,
            limit=chains.burn_in + 1,
            more_runs_help=True,
        )
        wanted = None if self.thin else self.samples or mixing.draws_worth_keeping
        posterior = chains.posterior(wanted)
        size = min(mixing.effective_size, len(posterior.weights))
        metrics = {"h": width, "acceptance_rate": chains.acceptance, "effective_sample_size": size}
        headline = (
            f"{chains.count} {'chains' if chains.count > 1 else 'chain'} of {chains.steps:,} steps "
            f"accepted {chains.acceptance:.1%} of the proposals at h = {width:.4g}."
        )
        findings = Findings(metrics, [headline]) + mixing.findings
        return Outcome.from_checks(
            ending, [*checks, burn_in], posterior=posterior, findings=findings
        )


def _pilot_runs(walking: int) -> int:
    """The pilot's usual budget, before chains that take this many steps in all."""
    return max(1000, walking // 4)


def _scales_of(space: Space, given: float | Mapping[str, float]) -> Floats:
    """A step for each free parameter, or NaN. A vector's name stands for all its elements."""
    if not isinstance(given, Mapping):
        return np.full(len(space), given)
    by_vector = [
        given.get(each.vector.name, np.nan) if each.vector else np.nan for each in space.free
    ]
    return np.array([given.get(*pair) for pair in zip(space.names, by_vector, strict=True)])


def _fault_in(space: Space, given: float | Mapping[str, float]) -> str | None:
    """What is wrong with `proposal_sd`, as a clause, or None."""
    known = [*space.all_names, *(each.vector.name for each in space.parameters if each.vector)]
    if isinstance(given, Mapping) and (unknown := given.keys() - known):
        name = min(unknown)
        return f"proposal_sd names {name!r}, which is no parameter. {suggest(name, space.names)}"
    lacking = [space.names[each] for each in np.flatnonzero(np.isnan(_scales_of(space, given)))]
    return f"proposal_sd has no scale for {listed(lacking)}" if lacking else None
