"""Sequential Monte Carlo ABC (Sisson, Fan and Tanaka 2007, PNAS).

This module has the settings and the verdict. The samplers are in `sequential`.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt, field_validator, model_validator

from calib.inference.budget import cut_short, limit_reached
from calib.inference.history import history_content
from calib.inference.known import weighted_runs
from calib.inference.particles import merge_copies, most_draws
from calib.problem.checks import Check
from calib.problem.findings import Findings, Section
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search
from calib.strategies.abc.base import ABCStrategy
from calib.strategies.abc.checks.verdict import check_selective, no_draws
from calib.strategies.abc.sequential.sampler import Method, SequentialSampler
from calib.strategies.abc.sequential.schedule import Ending, Generation, ToleranceSchedule
from calib.strategies.abc.tolerance import FEWEST_DRAWS, below

_GROWTH = 0.7
"""The power of the budget by which the sample grows. The rest goes to a smaller tolerance. If the
bias grows with the tolerance squared, the best power for d outputs is 4 / (4 + d), so this suits
about two (Barber, Voss and Webster 2015, Electronic Journal of Statistics).
"""
_RUNS_PER_PARTICLE, _PARTICLES_PER_ROOT = 100, 1.5
"""With moves, each particle needs some steps in each of tens of generations."""
_FEWEST_PARTICLES = 60
"""With moves, fewer particles could not shape a proposal."""
_DRAWS_PER_PARAMETER = 4
"""With fewer, the draws' covariance is close to singular."""
_FEWEST_RUNS_PER_DRAW = 4
"""To keep more of the runs would give little but the prior."""
_USUAL_BUDGET, _USUAL_SIZE = 10_000, 500
_USUAL_RUNS_PER_DRAW, _RUNS_PER_DRAW_IF_GIVEN = 20, 200
"""For the default budget. A given tolerance may be met far more rarely than a chosen one."""
_ENOUGH_OF_GIVEN, _ENOUGH_OF_MOVED = 0.5, 0.1
"""The share of the wanted size that a posterior must be worth. Moved particles stay correlated."""


class SMC(ABCStrategy):
    """Lowers the tolerance over generations, each of which is proposed from those before."""

    extendable: ClassVar[bool] = True

    epsilon: NonNegativeFloat | list[NonNegativeFloat] | None = None
    """The tolerance to reach, or a falling list to follow. By default, what the budget allows."""
    samples: PositiveInt | None = None
    """The effective sample size wanted; with moves, the number of particles."""
    population: PositiveInt | None = None
    """Another name for `samples`."""
    method: Method = "auto"
    """Importance weights, or resampling with Markov moves. `auto` turns to moves if it must."""
    min_acceptance: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Stop when a generation accepts a smaller share of its simulations than this."""

    @field_validator("epsilon")
    @classmethod
    def _falls(cls, given: float | list[float] | None) -> float | list[float] | None:
        if isinstance(given, list) and (not given or any(a <= b for a, b in pairwise(given))):
            raise ValueError(f"a list of tolerances must fall, as [2, 1, 0.5] does; found {given}")
        return given

    @model_validator(mode="after")
    def _one_size(self) -> "SMC":
        if self.samples and self.population and self.samples != self.population:
            raise ValueError("samples and population are one setting; give only one of them")
        return self

    @property
    def _given_size(self) -> int | None:
        return self.population or self.samples

    @property
    def _tolerances(self) -> list[float]:
        if self.epsilon is None:
            return []
        return self.epsilon if isinstance(self.epsilon, list) else [self.epsilon]

    @property
    def _has_tolerance(self) -> bool:
        return self.epsilon is not None

    @property
    def _has_size(self) -> bool:
        return self._given_size is not None

    def default_budget(self, problem: Problem) -> int:
        per_draw = _RUNS_PER_DRAW_IF_GIVEN if self._tolerances else _USUAL_RUNS_PER_DRAW
        return max(_USUAL_BUDGET, per_draw * (self._given_size or _USUAL_SIZE))

    def sample(self, search: Search) -> Outcome:
        sampler = SequentialSampler(search, self.method, traced=True)
        tolerances = tuple(map(below, self._tolerances))

        def sampling(budget: int, limit: int) -> Outcome:
            runs = weighted_runs(search, budget)
            size = self._given_size or self._size_for(search, runs, sampler.starts_with_moves)
            schedule = ToleranceSchedule(size, limit, tolerances, self.min_acceptance)
            return self._outcome(search, sampler, schedule, sampler.advance(schedule), budget)

        return self.through_budgets(search, sampling)

    def _size_for(self, search: Search, budget: int, moves: bool) -> int:
        """More draws mean a wider tolerance, so a larger budget is shared between the two."""
        size, dimension = budget**_GROWTH, len(search.problem.space)
        if moves:
            size = min(budget / _RUNS_PER_PARTICLE, _PARTICLES_PER_ROOT * budget**0.5)
            size = max(size, _FEWEST_PARTICLES)
        elif self.adjust != "none":
            # A regression has a slope for each direction in which the parameters move the outputs.
            # Its variance is that many times a mean's, so the balance with the bias moves.
            outputs = int(np.count_nonzero(search.problem.targets.weights))
            size *= (min(outputs, dimension) + 1) ** (1 - _GROWTH)
        least = min(_DRAWS_PER_PARAMETER * dimension, budget / (_FEWEST_RUNS_PER_DRAW + 1))
        most = min(most_draws(search), budget / _FEWEST_RUNS_PER_DRAW)
        return max(1, round(min(max(size, least), most)))

    def _outcome(
        self,
        search: Search,
        sampler: SequentialSampler,
        schedule: ToleranceSchedule,
        ending: Ending,
        budget: int,
    ) -> Outcome:
        particles, size = sampler.result(schedule, min(schedule.samples, FEWEST_DRAWS))
        if not len(particles):
            return no_draws(search, budget)
        epsilon = float(particles.distances.max())
        if reached := epsilon <= schedule.goal:
            epsilon = self._tolerances[-1]
        endings = {
            "reached": f"The tolerance of {epsilon:.4g} was reached.",
            "acceptance": f"Fewer than {self.min_acceptance:.3g} of the simulations were accepted.",
            "floor": f"The tolerance cannot fall below {epsilon:.4g}.",
        }
        checks = [] if reached else cut_short(search, schedule.limit)
        checks += sampler.check_modes(epsilon)
        if self._tolerances:
            checks.append(self._check_reached(search, epsilon, reached, ending))
        elif epsilon and not sampler.moves:
            checks.append(check_selective(len(particles), search.used + search.known.reused))
        checks.append(self._check_size(len(particles), size, schedule, bool(sampler.moves)))
        posterior = particles.posterior()
        if sampler.moves:
            posterior = replace(merge_copies(posterior)[0], effective_size=size)
        findings = Findings(
            {"epsilon": epsilon, "generations": len(sampler.generations)},
            [f"SMC kept {len(posterior.weights):,} draws within a tolerance of {epsilon:.4g}."],
            sections=[_describe(sampler.generations)] if sampler.generations else [],
        )
        reason = endings.get(ending) or limit_reached(search, budget)
        return Outcome.from_checks(reason, checks, posterior=posterior, findings=findings)

    def _check_reached(
        self, search: Search, epsilon: float, reached: bool, ending: Ending
    ) -> Check:
        goal = self._tolerances[-1]
        return Check.either(
            "tolerance_reached",
            reached,
            if_passed=f"The tolerance of {goal:.4g} was reached.",
            if_failed=f"The tolerance came down to {epsilon:.4g}, not to {goal:g}; the closest "
            f"simulation was at {search.best.distances[0]:.4g}.",
            value=epsilon,
            limit=goal,
            more_runs_help=ending == "limit",
        )

    def _check_size(
        self, count: int, size: float, schedule: ToleranceSchedule, moved: bool
    ) -> Check:
        share = _ENOUGH_OF_GIVEN if self._given_size else 0.0
        needed = max((_ENOUGH_OF_MOVED if moved else share) * schedule.samples, FEWEST_DRAWS)
        return Check.either(
            "effective_size",
            size >= needed,
            if_passed=f"The {count:,} particles are worth {size:,.0f} independent draws.",
            if_failed=f"The {count:,} particles are worth only {size:,.0f} independent draws, so "
            "the posterior may be too narrow or miss a mode.",
            value=size,
            limit=needed,
            remedy="Raise the budget or samples.",
            more_runs_help=True,
        )


def _describe(generations: list[Generation]) -> Section:
    text = (
        "Every simulation within the last tolerance is kept, whichever generation made it. The "
        "tolerance rises a little where the rest of the budget proved too small to fill it."
    )
    if moved := [step for step, each in enumerate(generations, 1) if each.moved]:
        text = (
            f"From generation {moved[0]}, particles were resampled and moved by Metropolis steps. "
            "Their effective sample size allows for copies that are still alike."
        )
    series = {
        "Tolerance": [each.epsilon for each in generations],
        "Acceptance rate": [each.acceptance for each in generations],
        "Effective sample size": [each.effective_size for each in generations],
    }
    spent = [each.simulations for each in generations]
    history = history_content("Generation", "SMC by generation", spent, series)
    return Section("Generations", [text, *history])
