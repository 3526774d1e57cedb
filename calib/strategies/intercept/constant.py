"""The exact calibration constants of rates that risks multiply."""

import numpy as np

from calib.errors import listed
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy
from calib.problem.structure import Constants

_ROUNDING = 1e-9


class Constant(Strategy):
    """Simulates once, solves each constant from 1 − c ∝ target / simulated, and checks it."""

    def default_budget(self, problem: Problem) -> int:
        return 2

    def unsuited(self, problem: Problem) -> str | None:
        if not isinstance(problem.structure, Constants):
            return "it needs a model whose rates are scaled by constants, such as risk"
        space = problem.space
        if space.constraints or space.derived or space.discrete.any():
            return "it cannot keep to constraints, or to derived or whole-number constants"
        return None if _pairs(problem) else "no free constant scales a fitted rate"

    def run(self, search: Search) -> Outcome:
        space, targets = search.problem.space, search.problem.targets
        columns, places = (list(each) for each in zip(*_pairs(search.problem), strict=True))
        first = search.evaluate(space.start[None])
        if not first.succeeded.any():
            return Outcome(False, search.stopped or "The uncorrected rates could not be simulated.")
        wanted, point = targets.values[places], space.start.copy()
        point[columns] = 1 - (1 - point[columns]) * wanted / first.outputs[0, places]
        second = search.evaluate(np.clip(point, space.low, space.high)[None])
        if not second.succeeded.any():
            return Outcome(False, search.stopped or "The corrected rates could not be simulated.")
        off = np.abs(second.outputs[0, places] - wanted) > _ROUNDING * np.abs(wanted)
        if off.any():
            missed = listed(targets.names[place] for place in np.array(places)[off])
            return Outcome(False, f"No constant within its bounds gives {missed}.", second)
        return Outcome(True, "The exact constants return each mean rate to its input.", second)


def _pairs(problem: Problem) -> list[tuple[int, int]]:
    """The position of each free constant, and of the fitted target that it scales."""
    assert isinstance(problem.structure, Constants)
    scaled = problem.structure.targets
    places = {name: place for place, name in enumerate(problem.targets.names)}
    return [
        (column, places[scaled[name]])
        for column, name in enumerate(problem.space.names)
        if scaled.get(name) in places
    ]
