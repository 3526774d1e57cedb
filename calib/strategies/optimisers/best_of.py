"""Several optimisers in turn."""

from pydantic import Field

from calib.arrays import Ints
from calib.problem.problem import Problem
from calib.strategies.optimisers.base import Optimiser
from calib.strategies.optimisers.nested import Nested, with_starts_of
from calib.strategies.optimisers.objective import Loss, Objective, Trial, lowest


class BestOf(Optimiser):
    """Each optimiser gets the same start and a share of the budget. The lowest loss wins."""

    optimisers: tuple[Nested, ...] = Field(
        ("least_squares", "lbfgsb", "cg", "adam"),
        min_length=1,
        validate_default=True,
    )

    def default_budget(self, problem: Problem) -> int:
        return sum(with_starts_of(self, each).default_budget(problem) for each in self.optimisers)

    def loss_for(self, problem: Problem) -> Loss:
        losses = [each.loss_for(problem) for each in self.optimisers]
        return next((loss for loss in losses if loss.chosen), losses[0])

    def fit(self, objective: Objective, start: Trial, columns: Ints) -> tuple[Trial, bool]:
        best, settled, winner = start, False, self.optimisers[0]
        for done, optimiser in enumerate(self.optimisers):
            ended = None
            with objective.share(len(self.optimisers) - done + 1) as seen:
                ended = with_starts_of(self, optimiser).fit(objective, start, columns)
            trial, at_rest = ended or (lowest(start, *seen), False)
            if trial.loss < best.loss or not done:
                best, settled, winner = trial, at_rest, optimiser
        return (best, True) if settled else winner.refine(objective, best, columns)

    def refine(self, objective: Objective, start: Trial, columns: Ints) -> tuple[Trial, bool]:
        return self.optimisers[0].refine(objective, start, columns)
