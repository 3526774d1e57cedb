"""Runs several optimisers in turn, and reads an optimiser that is a setting of another."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, PlainSerializer, PlainValidator

from calib import catalog
from calib.arrays import Ints
from calib.errors import InputError, suggest
from calib.problem.problem import Problem
from calib.settings import parse
from calib.strategies.optimisers.base import Minimum, Optimiser
from calib.strategies.optimisers.objective import Loss, Objective, Trial, lowest

_NESTABLE = ("least_squares", "lbfgsb", "cg", "adam", "nelder_mead", "best_of")
"""The optimisers that can fit some parameters while others are held. The first is the default."""


def _parse_nested(given: Any) -> Optimiser:
    """Build an optimiser from its name or its settings. pydantic expects a ValueError."""
    if isinstance(given, Optimiser):
        _name_of(given)
        return given
    if not isinstance(given, str | Mapping):
        raise ValueError(f"give an optimiser's name or its settings, not {given!r}")
    settings = {"name": given} if isinstance(given, str) else dict(given)
    name = str(settings.pop("name", _NESTABLE[0]))
    if name not in _NESTABLE:
        raise ValueError(f"{name!r} cannot be used here. {suggest(name, _NESTABLE)}")
    try:
        optimiser: Optimiser = parse(catalog.class_of("strategy", name), settings, name)
    except InputError as error:
        raise ValueError(str(error)) from None
    return optimiser


def _name_of(optimiser: Optimiser) -> str:
    for name in _NESTABLE:
        if type(optimiser) is catalog.class_of("strategy", name):
            return name
    raise ValueError(f"{type(optimiser).__name__} cannot be used here")


def _dump_nested(optimiser: Optimiser) -> dict[str, Any]:
    return {"name": _name_of(optimiser), **optimiser.model_dump(mode="json")}


Nested = Annotated[Optimiser, PlainValidator(_parse_nested), PlainSerializer(_dump_nested)]
"""An optimiser as a setting: a name such as `lbfgsb`, or `{name: lbfgsb, starts: 2}`."""


def with_starts_of(outer: Optimiser, inner: Optimiser) -> Optimiser:
    """Give the inner optimiser the outer one's starts and restarts, where it has the defaults."""
    shared = {
        key: getattr(outer, key)
        for key, field in Optimiser.model_fields.items()
        if getattr(inner, key) == field.default
    }
    return inner.model_copy(update=shared)


class BestOf(Optimiser):
    """Gives several optimisers the same start and a share of the budget. The lowest loss wins."""

    optimisers: tuple[Nested, ...] = Field(
        default=("least_squares", "lbfgsb", "cg", "adam"),
        min_length=1,
        validate_default=True,
    )
    """The optimisers to try, each by its name or its settings."""

    def default_budget(self, problem: Problem) -> int:
        return sum(with_starts_of(self, each).default_budget(problem) for each in self.optimisers)

    def loss_for(self, problem: Problem) -> Loss:
        losses = [each.loss_for(problem) for each in self.optimisers]
        return next((loss for loss in losses if loss.chosen), losses[0])

    def fit(self, objective: Objective, start: Trial, columns: Ints) -> Minimum:
        best, winner = Minimum(start, False), self.optimisers[0]
        for done, optimiser in enumerate(self.optimisers):
            finished = None
            # One share is kept back, for the winner to finish on.
            with objective.share(len(self.optimisers) - done + 1) as share:
                finished = with_starts_of(self, optimiser).fit(objective, start, columns)
            found = finished or Minimum(lowest(start, *share.trials), False)
            if not done or found.trial.loss < best.trial.loss:
                best, winner = found, optimiser
        return best if best.converged else winner.refine(objective, best.trial, columns)

    def refine(self, objective: Objective, start: Trial, columns: Ints) -> Minimum:
        return self.optimisers[0].refine(objective, start, columns)
