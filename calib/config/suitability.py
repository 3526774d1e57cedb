"""What a planned stage is refused for, or warned of, before any simulation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from calib import catalog
from calib.config.earlier_stage import EarlierResult
from calib.errors import InputError, listed, suggest
from calib.priors.parameters import Parameter
from calib.problem.model import Model, UserModel, is_external
from calib.problem.problem import Problem
from calib.targets.likelihood.unused import unused_errors
from calib.user_models.command import CommandModel

if TYPE_CHECKING:
    from calib.config.plan import Stage


def about_errors(stages: list["Stage"]) -> list[str]:
    """A warning if a user's own targets have standard errors that no stage uses."""
    fits = [each for each in stages if not isinstance(each.strategy, EarlierResult)]
    if any(each.strategy.uses_errors or each.strategy.advises for each in fits):
        return []
    unused = [
        unused_errors(each.distance, each.strategy_name)
        for each in fits
        if each.own_targets and not np.isnan(each.targets.standard_errors).all()
    ]
    return unused[-1] if unused and all(unused) else []


def about_names(model: Model, parameters: Sequence[Parameter]) -> list[str]:
    """Warnings about names that a user's model would take in another sense than was meant."""
    if not isinstance(model, UserModel):
        return []
    names = [each.name for each in parameters]
    notices = model.unfilled(names) if isinstance(model, CommandModel) else []
    if "seed" in names:
        notices.append(
            "A parameter is named 'seed'. If the model seeds its random numbers with it, "
            "simulations share their noise; and for a command it replaces calib's own seed in "
            "{seed} and input.csv. calib gives each simulation a seed, so rename or remove it."
        )
    return notices


def check_suits(stage: "Stage") -> None:
    problem = stage.problem({}, {})
    if not isinstance(stage.strategy, EarlierResult) and problem.space.constraints:
        problem.space.sample(np.random.default_rng(0), 1)
    if reason := stage.strategy.unsuited(problem):
        raise InputError(
            f"The strategy {stage.strategy_name} does not suit this problem: {reason.rstrip('.')}. "
            f"These do: {listed(suitable_strategies(problem), 100)}."
        )


def suitable_strategies(problem: Problem) -> list[str]:
    """The shipped strategies that accept a problem with their default settings."""
    names = catalog.entries("strategy")
    return [name for name in names if not catalog.class_of("strategy", name)().unsuited(problem)]


def about_repeats(stage: "Stage", asked: int) -> list[str]:
    if asked == 1:
        return []
    if is_external(stage.model):
        raise InputError("repeats: calib does not run an external model. Tell it your runs' means.")
    if not stage.model.noisy:
        return ["repeats is not used, since the model has no noise."]
    problem = stage.problem({}, {})
    by_noise = stage.strategy.simulates_data or stage.strategy.reuses in ("weights", "training")
    return [
        f"Each evaluation is the mean of {asked} runs. That suits noise which only comes from a "
        "small simulated population. If the data are one realisation of the model, as one outbreak "
        "is, the posterior is too narrow: leave `repeats` out."
    ] * (by_noise and not problem.distance.likelihood)


def about_smoothness(stage: "Stage") -> list[str]:
    smooth = {e.vector.name for e in stage.parameters if e.vector and e.vector.smooth}
    return [
        f"Under {stage.strategy_name}, the smoothness of {listed(sorted(smooth))} is only added to "
        "the distance, and is no prior. For that, use bayes, emulator or neural."
    ] * bool(smooth and stage.strategy.simulates_data)


def check_timing(stage: "Stage") -> None:
    parameters = {each.name: each for each in stage.parameters}
    timings = {row.timing for row in stage.targets.every_row if row.timing}
    if timings and is_external(stage.model):
        raise InputError("align: calib cannot shift or stretch the runs of an external model.")
    for name in stage.targets.timed:
        if (each := parameters.get(name)) is None:
            raise InputError(f"align: there is no parameter {name!r}. {suggest(name, parameters)}")
        if each.choices or each.vector:
            raise InputError(
                f"align: {name} must be one number, and no choice or part of a vector."
            )
    for stretch in (each.stretch for each in timings):
        own = parameters.get(str(stretch))
        least = (own.prior.low if own.prior else own.start) if own else float(stretch)
        if least < 0 or (least == 0 and not (own and own.prior)):
            raise InputError(f"align: a stretch must be above 0, but {stretch} can be {least:g}.")
