"""Solves exactly for the calibration constants of rates that risks multiply."""

import numpy as np

from calib.errors import listed
from calib.inference.budget import cut_short
from calib.problem.checks import Check
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy
from calib.problem.structure import Constants

_ROUNDING = 1e-9
"""A rate counts as met if it is within this share of its target."""


class Constant(Strategy):
    """Simulates once, solves each constant from 1 − c ∝ target / simulated, and runs the result."""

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
            return _not_simulated(search, "uncorrected")
        wanted, point = targets.values[places], space.start.copy()
        point[columns] = 1 - (1 - point[columns]) * wanted / first.outputs[0, places]
        second = search.evaluate(np.clip(point, space.low, space.high)[None])
        if not second.succeeded.any():
            return _not_simulated(search, "corrected")
        off = np.abs(second.outputs[0, places] - wanted) > _ROUNDING * np.abs(wanted)
        ending = "The exact constants return each mean rate to its input."
        if off.any():
            missed = listed(targets.names[place] for place in np.array(places)[off])
            ending = f"No constant within its bounds gives {missed}."
        check = Check(
            "totals_met",
            not off.any(),
            ending,
            value=len(off) - off.sum(),
            limit=len(off),
            remedy="Check those rates, and the constants' bounds.",
        )
        return Outcome.from_checks(ending, [check], best=second)


def _not_simulated(search: Search, which: str) -> Outcome:
    message = f"The {which} rates could not be simulated."
    check = Check("totals_met", False, message, more_runs_help=search.stopped is not None)
    return Outcome.from_checks(search.stopped or message, [check, *cut_short(search)])


def _pairs(problem: Problem) -> list[tuple[int, int]]:
    """Return the position of each free constant, with that of the fitted target that it scales."""
    assert isinstance(problem.structure, Constants)
    scaled = problem.structure.targets
    places = {name: place for place, name in enumerate(problem.targets.names)}
    return [
        (column, places[scaled[name]])
        for column, name in enumerate(problem.space.names)
        if scaled.get(name) in places
    ]
