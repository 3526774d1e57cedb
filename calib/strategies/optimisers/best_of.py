"""Several optimisers in turn."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, PlainSerializer, PlainValidator

from calib import catalog
from calib.arrays import Ints
from calib.errors import InputError, suggest
from calib.problem.problem import Problem
from calib.settings import parse
from calib.strategies.optimisers.base import Optimiser
from calib.strategies.optimisers.objective import Loss, Objective, Trial, lowest

_NAMES = ("least_squares", "lbfgsb", "cg", "adam", "nelder_mead", "best_of")


def _read(given: Any) -> Optimiser:
    if isinstance(given, Optimiser):
        _name(given)
        return given
    if not isinstance(given, str | Mapping):
        raise ValueError(f"give an optimiser's name or its settings, not {given!r}")
    settings = {"name": given} if isinstance(given, str) else dict(given)
    name = str(settings.pop("name", _NAMES[0]))
    if name not in _NAMES:
        raise ValueError(f"{name!r} cannot be used here. {suggest(name, _NAMES)}")
    try:
        optimiser: Optimiser = parse(catalog.class_of("strategy", name), settings, name)
    except InputError as error:
        raise ValueError(str(error)) from None
    return optimiser


def _name(optimiser: Optimiser) -> str:
    for name in _NAMES:
        if type(optimiser) is catalog.class_of("strategy", name):
            return name
    raise ValueError(f"{type(optimiser).__name__} cannot be used here")


def _write(optimiser: Optimiser) -> dict[str, Any]:
    return {"name": _name(optimiser), **optimiser.model_dump(mode="json")}


Nested = Annotated[Optimiser, PlainValidator(_read), PlainSerializer(_write)]
"""A name such as `lbfgsb`, or settings such as `{name: lbfgsb, starts: 2}`."""


def with_starts_of(outer: Optimiser, inner: Optimiser) -> Optimiser:
    """The inner optimiser, with the outer's starts and restarts where it has only the defaults."""
    shared = {
        key: getattr(outer, key)
        for key, field in Optimiser.model_fields.items()
        if getattr(inner, key) == field.default
    }
    return inner.model_copy(update=shared)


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
