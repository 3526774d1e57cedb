"""Chooses between the two sequential samplers, and switches when weights collapse."""

from typing import Literal

from calib.problem.search import Search
from calib.strategies.abc.importance import Ending, ImportanceSampler
from calib.strategies.abc.moves import MoveSampler
from calib.strategies.abc.particles import Aim, Particles

Method = Literal["auto", "importance", "moves"]

_MOST_PARAMETERS_FOR_WEIGHTS = 20


class Sequential:
    def __init__(self, search: Search, method: Method) -> None:
        self._search = search
        many = len(search.problem.space) > _MOST_PARAMETERS_FOR_WEIGHTS
        self.starts_with_moves = method == "moves" or (method == "auto" and many)
        self.importance = ImportanceSampler(search, may_give_way=method == "auto")
        self.moves: MoveSampler | None = None
        self.generations = self.importance.generations

    def advance(self, aim: Aim) -> Ending:
        if self.moves is None:
            if self.starts_with_moves:
                self.importance.draw_from_prior(aim)
                ending: Ending = "collapse" if len(self.importance.pool) > 2 else "limit"
            else:
                ending = self.importance.advance(aim)
            if ending != "collapse":
                return ending
            start = self.importance.closest(aim.samples)
            if len(inside := self.importance.pool.within(aim.goal)) > len(start):
                start = inside
            self.moves = MoveSampler(self._search, start, max(aim.samples, 2), self.generations)
        return self.moves.advance(aim)

    def population(self, aim: Aim, fewest: float) -> tuple[Particles, float]:
        """The particles and their effective size: at the goal, if `fewest` have got there."""
        if self.moves:
            return self.moves.particles, self.moves.size
        found = self.importance.pool.within(aim.goal)
        if found.size < fewest:
            found = self.importance.closest(fewest if aim.tolerances else aim.samples)
        return found, found.size
