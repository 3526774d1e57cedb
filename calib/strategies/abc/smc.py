"""Sequential Monte Carlo ABC."""

from dataclasses import replace
from itertools import pairwise
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt, field_validator, model_validator

from calib.inference.known import weighted_runs
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search
from calib.strategies.abc.common import PosteriorStrategy, limit_reached, most_draws, timed_out
from calib.strategies.abc.importance import Ending
from calib.strategies.abc.particles import Aim, Generation, below
from calib.strategies.abc.sequential import Method, Sequential
from calib.strategies.abc.weights import FEWEST_DRAWS, LIKE_THE_PRIOR, merged

_GROWTH = 0.7
"""The power of the budget by which the sample grows. The rest goes to a smaller tolerance. If the
bias grows with the tolerance squared, the best power for d outputs is 4 / (4 + d): about two."""
_RUNS_PER_PARTICLE, _PARTICLES_PER_ROOT, _FEWEST_PARTICLES = 100, 1.5, 60
"""With moves, each particle needs some steps in each of tens of generations. Fewer than the fewest
could not shape a proposal."""
_DRAWS_PER_PARAMETER = 4
"""With fewer, the draws' covariance is close to singular."""
_FEWEST_RUNS = 4
"""For each draw. Keeping more of the runs would give little but the prior."""
_USUAL_BUDGET, _USUAL_SIZE = 10_000, 500
_USUAL_RUNS, _RUNS_TO_A_TOLERANCE = 20, 200
"""For each draw, in a default budget. A given tolerance may be far rarer than a chosen one."""
_ENOUGH_OF_GIVEN, _ENOUGH_OF_MOVED = 0.5, 0.1
"""Shares of the wanted size that a posterior must be worth. Moved particles stay related."""


class SMC(PosteriorStrategy):
    """Lowers the tolerance by generations, each proposed from the ones before."""

    extendable: ClassVar[bool] = True

    epsilon: NonNegativeFloat | list[NonNegativeFloat] | None = None
    """The tolerance to reach, or a falling list to follow. By default, what the budget allows."""
    samples: PositiveInt | None = None
    """The effective sample size wanted; with moves, the number of particles."""
    population: PositiveInt | None = None
    """Another name for `samples`."""
    method: Method = "auto"
    min_acceptance: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Stop when a generation accepts a smaller share of its simulations."""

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
        per_draw = _RUNS_TO_A_TOLERANCE if self._tolerances else _USUAL_RUNS
        return max(_USUAL_BUDGET, per_draw * (self._given_size or _USUAL_SIZE))

    def sample(self, search: Search) -> Outcome:
        sampler = Sequential(search, self.method, traced=True)

        def sampling(budget: int, limit: int) -> Outcome:
            runs = weighted_runs(search, budget)
            size = self._given_size or self._size_for(search, runs, sampler.starts_with_moves)
            aim = Aim(size, limit, tuple(map(below, self._tolerances)), self.min_acceptance)
            return self._outcome(search, sampler, aim, sampler.advance(aim), budget)

        return self.through_budgets(search, sampling)

    def _size_for(self, search: Search, budget: int, moves: bool) -> int:
        """More draws mean a wider tolerance, so a larger budget is shared between the two."""
        size = budget**_GROWTH
        if moves:
            size = min(budget / _RUNS_PER_PARTICLE, _PARTICLES_PER_ROOT * budget**0.5)
            size = max(size, _FEWEST_PARTICLES)
        elif self.adjust != "none":
            # A regression has a slope for each direction in which the parameters move the outputs.
            # Its variance is that many times a mean's, so the balance with the bias moves.
            outputs = int(np.count_nonzero(search.problem.targets.weights))
            size *= (min(outputs, len(search.problem.space)) + 1) ** (1 - _GROWTH)
        least = min(_DRAWS_PER_PARAMETER * len(search.problem.space), budget / (_FEWEST_RUNS + 1))
        return max(1, round(min(max(size, least), most_draws(search), budget / _FEWEST_RUNS)))

    def _outcome(
        self, search: Search, sampler: Sequential, aim: Aim, ending: Ending, budget: int
    ) -> Outcome:
        particles, size = sampler.population(aim, min(aim.samples, FEWEST_DRAWS))
        if not len(particles):
            return Outcome(False, limit_reached(search, budget))
        epsilon = float(particles.distances.max())
        reached = epsilon <= aim.goal
        if reached:
            epsilon = self._tolerances[-1]
        reasons = {
            "reached": f"The tolerance of {epsilon:.4g} was reached.",
            "acceptance": f"Fewer than {self.min_acceptance:.3g} of the simulations were accepted.",
            "floor": f"The tolerance cannot fall below {epsilon:.4g}.",
        }
        reason = reasons.get(ending) or limit_reached(search, budget)
        faults = sampler.missed_mode(epsilon)
        if self._tolerances and not reached:
            faults.append(
                f"The tolerance came down to {epsilon:.4g}, not to {self._tolerances[-1]:g}; the "
                f"closest simulation was at {search.best.distances[0]:.4g}."
            )
        chosen = self._tolerances or sampler.moves or not epsilon
        if not chosen and len(particles) > (search.used + search.known.reused) / 2:
            faults.append(LIKE_THE_PRIOR)
        enough = _ENOUGH_OF_MOVED if sampler.moves else _ENOUGH_OF_GIVEN * bool(self._given_size)
        if size < max(enough * aim.samples, FEWEST_DRAWS):
            faults.append(
                f"The {len(particles):,} particles are worth only {size:,.0f} independent draws, "
                "so the posterior may be too narrow or miss a mode. Raise the budget or samples."
            )
        converged = not faults and (reached or not timed_out(search, aim.limit))
        metrics = {"epsilon": epsilon, "generations": len(sampler.generations)}
        posterior = particles.posterior()
        if sampler.moves:
            posterior = replace(merged(posterior)[0], effective_size=size)
        headline = f"SMC kept {len(posterior.weights):,} draws within a tolerance of {epsilon:.4g}."
        findings = Findings(metrics, [headline], sections=_by_generation(sampler.generations))
        return Outcome(converged, " ".join([reason, *faults]), None, posterior, findings)


def _by_generation(generations: list[Generation]) -> list[Section]:
    if not generations:
        return []
    steps = list(range(1, len(generations) + 1))
    series = {
        "Tolerance": [each.epsilon for each in generations],
        "Acceptance rate": [each.acceptance for each in generations],
        "Effective sample size": [each.size for each in generations],
    }
    panels = [
        Panel(
            [Mark("line", steps, values, dots=True)],
            title,
            "Generation",
            y_log=(log := title == "Tolerance" and min(values) > 0),
            from_zero=not log,
        )
        for title, values in series.items()
    ]
    moved = [step for step, each in zip(steps, generations, strict=True) if each.moved]
    text = (
        "Every simulation within the last tolerance is kept, whichever generation made it. The "
        "tolerance rises a little where the rest of the budget proved too small to fill it."
    )
    if moved:
        text = (
            f"From generation {moved[0]}, particles were resampled and moved by Metropolis steps. "
            "Their effective sample size allows for copies that are still alike."
        )
    spent = [each.simulations for each in generations]
    table = Table("Generations", {"Generation": steps, "Simulations so far": spent, **series})
    chart = Chart("generations", "SMC by generation", panels, columns=3)
    return [Section("Generations", [text, chart, table])]
