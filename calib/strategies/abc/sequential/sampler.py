"""Chooses between the two sequential samplers, and turns to moves when the weights collapse."""

from typing import Literal

from calib.errors import listed
from calib.inference.budget import remaining_budget
from calib.inference.particles import Particles
from calib.problem.checks import Check
from calib.problem.search import Search
from calib.strategies.abc.sequential.population import PopulationSampler
from calib.strategies.abc.sequential.resample_move import ResampleMoveSampler
from calib.strategies.abc.sequential.schedule import Ending, Generations, ToleranceSchedule

Method = Literal["auto", "importance", "moves"]
_MOST_PARAMETERS_FOR_WEIGHTS = 20
"""With more parameters, importance weights collapse so soon that `auto` begins with moves."""


class SequentialSampler:
    """Lowers the tolerance by importance weights (`population`) or by Markov `moves`.

    If `traced`, each generation's figures go to the study's trace.
    """

    def __init__(self, search: Search, method: Method, traced: bool = False) -> None:
        self._search = search
        many = len(search.problem.space) > _MOST_PARAMETERS_FOR_WEIGHTS
        self.starts_with_moves = method == "moves" or (method == "auto" and many)
        self.generations = Generations(search if traced else None)
        self.population = PopulationSampler(search, self.generations, may_give_way=method == "auto")
        self.moves: ResampleMoveSampler | None = None

    def advance(self, schedule: ToleranceSchedule) -> Ending:
        """Go on from where the sampler was, and say why it stopped."""
        search, population = self._search, self.population
        if self.moves is None:
            if self.starts_with_moves:
                population.draw_from_prior(schedule)
                # Known runs alone are better left with their weights than copied and never moved.
                only_known = search.known.count and not remaining_budget(search, schedule.limit)
                if len(population.particles) <= 2 or only_known:
                    return "limit"
            elif (ending := population.advance(schedule)) != "collapse":
                return ending
            inside = population.particles.within(schedule.goal)
            start = max(population.closest(schedule.samples), inside, key=len)
            start = population.store.with_outputs(start)
            count = max(schedule.samples, 2)
            self.moves = ResampleMoveSampler(search, start, count, self.generations)
        return self.moves.advance(schedule)

    def result(self, schedule: ToleranceSchedule, fewest: float) -> tuple[Particles, float]:
        """The particles and their effective size: those at the goal, if they are worth `fewest`."""
        if self.moves:
            return self.moves.particles, self.moves.effective_size
        population = self.population
        found = population.particles.within(schedule.goal)
        if found.effective_size < fewest:
            found = population.closest(fewest if schedule.tolerances else schedule.samples)
            # That may have raised the tolerance onto a plateau.
            if population.leave_plateau(found, schedule):
                found = population.particles
        return population.store.with_outputs(found), found.effective_size

    def check_modes(self, epsilon: float) -> list[Check]:
        """Check that no separate region was still improving at the end. Moves cannot tell."""
        if self.moves:
            return []
        lead = self.population.mode_recovery.unfinished(self.population.particles, epsilon)
        if lead is None:
            message = "No region apart from the draws was still improving when the search ended."
            return [Check("missing_mode", True, message)]
        values = self._search.problem.space.columns(lead.runs.points)
        place = listed(
            f"{name} = {each[0]:.4g}" if each.dtype.kind == "f" else f"{name} = {each[0]}"
            for name, each in values.items()
        )
        message = (
            f"A mode may be missing: far from the draws, near {place}, the distance had come down "
            f"to {lead.distances[0]:.3g} and was still falling."
        )
        remedy = "Raise the budget."
        return [Check("missing_mode", False, message, remedy=remedy, more_runs_help=True)]
