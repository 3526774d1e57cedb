"""Chooses between the two sequential samplers, and switches when weights collapse."""

from typing import Literal

from calib.errors import listed
from calib.inference.budget import remaining_budget
from calib.inference.particles import Particles
from calib.problem.search import Search
from calib.strategies.abc.importance import Ending, ImportanceSampler
from calib.strategies.abc.moves import MoveSampler
from calib.strategies.abc.particles import Aim, Generations

Method = Literal["auto", "importance", "moves"]

_MOST_PARAMETERS_FOR_WEIGHTS = 20


class Sequential:
    def __init__(self, search: Search, method: Method, traced: bool = False) -> None:
        self._search = search
        many = len(search.problem.space) > _MOST_PARAMETERS_FOR_WEIGHTS
        self.starts_with_moves = method == "moves" or (method == "auto" and many)
        self.generations = Generations(search if traced else None)
        self.importance = ImportanceSampler(search, self.generations, may_give_way=method == "auto")
        self.moves: MoveSampler | None = None

    def advance(self, aim: Aim) -> Ending:
        if self.moves is None:
            if self.starts_with_moves:
                self.importance.draw_from_prior(aim)
                movable = len(self.importance.pool) > 2 and (
                    remaining_budget(self._search, aim.limit) or not self._search.known.count
                )
                ending: Ending = "collapse" if movable else "limit"
            else:
                ending = self.importance.advance(aim)
            if ending != "collapse":
                return ending
            start = self.importance.closest(aim.samples)
            if len(inside := self.importance.pool.within(aim.goal)) > len(start):
                start = inside
            start = self.importance.store.with_outputs(start)
            self.moves = MoveSampler(self._search, start, max(aim.samples, 2), self.generations)
        return self.moves.advance(aim)

    def population(self, aim: Aim, fewest: float) -> tuple[Particles, float]:
        """The particles and their effective size: at the goal, if `fewest` have got there."""
        if self.moves:
            return self.moves.particles, self.moves.size
        found = self.importance.pool.within(aim.goal)
        if found.size < fewest:
            found = self.importance.closest(fewest if aim.tolerances else aim.samples)
            # That may have raised the tolerance onto a plateau.
            if self.importance.leave_plateau(found, aim):
                found = self.importance.pool
        return self.importance.store.with_outputs(found), found.size

    def missed_mode(self, epsilon: float) -> list[str]:
        """A sentence if a separate region was still improving when the search ended."""
        lead = (
            None if self.moves else self.importance.scouts.unfinished(self.importance.pool, epsilon)
        )
        if lead is None:
            return []
        values = self._search.problem.space.columns(lead.simulations.points)
        place = listed(
            f"{name} = {each[0]:.4g}" if each.dtype.kind == "f" else f"{name} = {each[0]}"
            for name, each in values.items()
        )
        return [
            f"A mode may be missing: far from the draws, near {place}, the distance had come down "
            f"to {lead.distances[0]:.3g} and was still falling. Raise the budget."
        ]
