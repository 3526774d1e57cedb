"""What a planned stage is refused for, or warned of, before any simulation.

A function named `require_…` raises an InputError. One named `…_warnings` returns sentences.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from calib import catalog, limits
from calib.config.earlier_stage import EarlierResult
from calib.config.parameters import parents
from calib.config.plan import Stage
from calib.config.targets.ranges import range_advice
from calib.errors import InputError, listed, suggest
from calib.priors.parameters import Parameter
from calib.problem.model import Model, UserModel, is_external
from calib.problem.problem import Problem
from calib.tables.writing import guard_value
from calib.targets.likelihood.unused import unused_errors
from calib.user_models.command import CommandModel

_PRIOR_SAMPLERS = ("random", "lhs", "sobol", "grid")
"""The strategies that hold no matrix over the pairs of parameters."""
_POINT_COUNTS = ("samples", "population", "initial", "batch", "chains", "starts")
"""The strategies' settings that count points which are in memory at once."""


def require_within_limits(stage: Stage) -> None:
    """Refuse a stage whose strategy would fill the memory, given its free parameters."""
    name, free = stage.strategy_name, len(stage.free)
    if name not in catalog.entries("strategy"):
        return
    if name not in _PRIOR_SAMPLERS:
        fix = "Name fewer in `free`, or sample the prior with lhs."
        limits.check(f"The study for {name}", free, limits.FREE_PARAMETERS, "free parameters", fix)
    for key in _POINT_COUNTS:
        if isinstance(count := getattr(stage.strategy, key, None), int):
            title = f"strategy.{key} × {free:,} free parameters"
            limits.check(title, count * free, limits.DRAWN_VALUES, "values", "Lower it.")


def require_suited(stage: Stage) -> None:
    """Refuse a stage whose strategy cannot run on its problem, and name those that can."""
    problem = stage.problem()
    if not isinstance(stage.strategy, EarlierResult) and (
        problem.space.constraints or problem.space.conditional.any()
    ):
        # Drawing raises an error if the constraints allow next to nothing.
        problem.space.sample(np.random.default_rng(0), 1)
    if reason := stage.strategy.unsuited(problem):
        raise InputError(
            f"The strategy {stage.strategy_name} does not suit this problem: {reason.rstrip('.')}. "
            f"These do: {listed(suitable_strategies(problem), 100)}." + range_advice(stage.targets)
        )


def suitable_strategies(problem: Problem) -> list[str]:
    """Name the shipped strategies that accept a problem with their default settings."""
    names = catalog.entries("strategy")
    return [name for name in names if not catalog.class_of("strategy", name)().unsuited(problem)]


def require_valid_timing(stage: Stage) -> None:
    """Refuse an `align` whose shift or stretch is no plain number, or whose stretch can be 0."""
    parameters = {each.name: each for each in stage.parameters}
    timings = {row.timing for row in stage.targets.every_row if row.timing}
    if timings and is_external(stage.model):
        raise InputError("align: calib cannot shift or stretch the runs of an external model.")
    for name in stage.targets.timed:
        if (parameter := parameters.get(name)) is None:
            raise InputError(f"align: there is no parameter {name!r}. {suggest(name, parameters)}")
        if parameter.choices or parameter.vector:
            raise InputError(
                f"align: {name} must be one number, and no choice or part of a vector."
            )
    for timing in timings:
        parameter = parameters.get(str(timing.stretch))
        if parameter and parameter.prior:
            # A prior may start at 0, since no draw lies exactly on its bound.
            least, valid = parameter.prior.low, parameter.prior.low >= 0
        else:
            least = parameter.start if parameter else float(timing.stretch)
            valid = not least <= 0
        if not valid:
            raise InputError(
                f"align: a stretch must be above 0, but {timing.stretch} can be {least:g}."
            )


def require_sound_hierarchy(stage: Stage) -> None:
    """Refuse priors whose arguments can be invalid, and a posterior that ignores a held child."""
    if any(each.conditional for each in stage.parameters):
        parents.require_valid_arguments(space := stage.problem().space)
        if _reads_prior_density(stage):
            parents.require_no_held_children(space)


def hierarchy_warnings(stage: Stage) -> list[str]:
    """Warn of draws with invalid arguments, and of a fit on which pooling has no effect."""
    if not any(each.conditional for each in stage.parameters):
        return []
    space = stage.problem().space
    warnings = parents.invalid_draw_warnings(space)
    if stage.main and stage.strategy.reuses == "start" and space.conditional.any():
        children = parents.titles(itertools.compress(space.free, space.conditional))
        warnings.append(
            f"{stage.strategy_name} uses only the bounds and the scale of a prior, so {children} "
            "is neither pooled nor smoothed, and a parameter that only priors name is not "
            "estimated. For that, use bayes."
        )
    return warnings


def _reads_prior_density(stage: Stage) -> bool:
    """Whether a stage may give a posterior. A strategy of the user's own is assumed to."""
    strategy = stage.strategy
    if isinstance(strategy, EarlierResult):
        return False
    samples = strategy.simulates_data or strategy.reuses in ("weights", "training")
    return samples or strategy.uses_errors or stage.strategy_name not in catalog.entries("strategy")


def unused_error_warnings(stages: list[Stage]) -> list[str]:
    """Warn if a user's own targets have standard errors that no stage uses."""
    searches = [each for each in stages if not isinstance(each.strategy, EarlierResult)]
    if any(each.strategy.uses_errors or each.strategy.advises for each in searches):
        return []
    by_stage = [
        unused_errors(each.distance, each.strategy_name)
        for each in searches
        if each.own_targets and not np.isnan(each.targets.standard_errors).all()
    ]
    return by_stage[-1] if by_stage and all(by_stage) else []


def name_warnings(model: Model, parameters: Sequence[Parameter]) -> list[str]:
    """Warn of names that a user's model would take in another sense than was meant."""
    if not isinstance(model, UserModel):
        return []
    names = [each.name for each in parameters]
    warnings = model.unfilled(names) if isinstance(model, CommandModel) else []
    choices = (each for parameter in parameters for each in parameter.choices or ())
    guarded = [each for each in choices if isinstance(each, str) and guard_value(each) != each]
    if guarded and is_external(model):
        warnings.append(
            f"The choice {guarded[0]!r} has an apostrophe before it in to_run.csv, so that no "
            "spreadsheet takes it for a formula. Rename it, or let your program drop that."
        )
    if "seed" in names:
        warnings.append(
            "A parameter is named 'seed'. If the model seeds its random numbers with it, "
            "simulations share their noise; and for a command it replaces calib's own seed in "
            "{seed} and input.csv. calib gives each simulation a seed, so rename or remove it."
        )
    return warnings


def repeat_warnings(stage: Stage, repeats: int) -> list[str]:
    """Warn if averaging `repeats` runs is useless, or may narrow the posterior.

    For an external model it is impossible, and is refused.
    """
    if repeats == 1:
        return []
    if is_external(stage.model):
        raise InputError("repeats: calib does not run an external model. Tell it your runs' means.")
    if not stage.model.noisy:
        return ["repeats is not used, since the model has no noise."]
    samples = stage.strategy.simulates_data or stage.strategy.reuses in ("weights", "training")
    # Without errors, a posterior owes its width to the model's own noise.
    by_errors = stage.distance.likelihood or (
        stage.strategy.uses_errors and not stage.problem().likelihood.lacking
    )
    if samples and stage.noise == "real":
        raise InputError(
            f"noise=real contradicts repeats={repeats}: the data are one run of the model, but "
            "would be compared with the mean of several. Leave `repeats` out."
        )
    if samples and not (stage.noise or by_errors):
        return [
            f"Each evaluation is the mean of {repeats} runs. That suits noise which only comes "
            "from a small simulated population. If the data are one realisation of the model, as "
            "one outbreak is, the posterior is too narrow: leave `repeats` out."
        ]
    return []


def smoothness_warnings(stage: Stage) -> list[str]:
    """Warn if a vector's smoothness can only be a penalty on the distance, and not a prior."""
    smooth = {each.vector.name for each in stage.parameters if each.vector and each.vector.smooth}
    if smooth and stage.strategy.simulates_data:
        return [
            f"Under {stage.strategy_name}, the smoothness of {listed(sorted(smooth))} is only "
            "added to the distance, and is no prior. For that, use bayes, emulator or neural."
        ]
    return []
