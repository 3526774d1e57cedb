"""`calib check`: validates a study, tries its model, and estimates its cost.

If the model has a Jacobian of its own, that is compared with central differences.
"""

import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calib.arrays import Floats
from calib.cli.compose import parse_overrides
from calib.cli.run import plan_from, print_config
from calib.config.plan import Plan, Stage
from calib.engine.backends.local import LocalBackend
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.seeds import Seeds
from calib.errors import InputError, listed
from calib.execution.folder import require_unused
from calib.problem.model import CallFailed, has_jacobian, is_external
from calib.processes import available_cores
from calib.report.terminal import console

_ENOUGH_SECONDS = 1 / 16
_ENOUGH_RUNS = 1000
_GROWTH = 8
"""Batches grow by this factor until one takes `_ENOUGH_SECONDS`, so that none takes over 0.5 s."""
_STEPS = (1e-3, 1e-2, 1e-4, 1e-5)
"""The steps to try, as shares of a prior's central 80%. Rounding spoils small steps, and curvature
spoils large ones.
"""
_AGREEMENT = 0.03
"""A derivative is right if the difference at any step comes within this share of it."""
_CONSISTENCY = 0.01
"""Differences are trusted to prove it wrong only if two steps agree within this share."""
_NEGLIGIBLE = 1e-5
"""A change over the prior of less than this share of an output may be lost in single precision."""


def check(words: list[str], config_dir: Path | None, config: Path | None, cfg: bool) -> None:
    """Check the study that these words describe, or with `cfg` only print its config."""
    plan = plan_from(parse_overrides(words), config_dir, config)
    if cfg:
        print_config(plan)
        return
    if plan.config.out:
        require_unused(plan.config.out)
    terminal = console()
    terminal.print(f"{plan.config.experiment}: the config and its inputs are valid.", style="bold")
    for notice in plan.notices:
        terminal.print(f"Warning: {notice}", style="yellow")
    fitting = max(1, available_cores() // plan.config.resources.cores)
    workers, seconds = plan.config.backend.workers or fitting, 0.0
    for group in plan.groups:
        for stage in group.stages:
            if stage.main:
                budget = plan.main_budget()
            else:
                per_round = stage.budget or stage.strategy.default_budget(stage.problem())
                budget = group.repeat * per_round
            cost = _check_stage(plan, stage, budget)
            seconds += min(budget * cost / workers, stage.time_limit or np.inf)
    if not is_external(plan.main.model):
        terminal.print(
            f"Estimated cost: up to {_duration(seconds)} of simulation with {workers} busy "
            f"worker{'s' if workers > 1 else ''}, plus the strategy's own time."
        )


def _check_stage(plan: Plan, stage: Stage, budget: int) -> float:
    """Try a stage's model and print what was found. Give the seconds of one simulation."""
    terminal = console()
    if is_external(stage.model):
        terminal.print(f"{stage.strategy_name} will ask for up to {budget:,} external runs.")
        return 0.0
    trial = _try_model(plan, stage)
    label = f"Stage {stage.name}, {stage.strategy_name}" if stage.name else stage.strategy_name
    terminal.print(
        f"{label}: {len(stage.free)} free parameters, {len(stage.targets)} targets, distance "
        f"{stage.distance.name}, at most {budget:,} simulations of {_duration(trial.seconds)} each."
    )
    for remark in (*stage.targets.remarks, *trial.remarks):
        terminal.print(remark)
    for warning in trial.warnings:
        terminal.print(f"Warning: {warning}", style="yellow")
    return trial.seconds


@dataclass(frozen=True)
class _ModelTrial:
    seconds: float
    """What one simulation takes on one core."""
    remarks: list[str]
    warnings: list[str]


def _try_model(plan: Plan, stage: Stage) -> _ModelTrial:
    """Time a stage's model on draws from the priors."""
    problem, limits = stage.problem(), Limits((100_000,), checks_seeds=True)
    workers = 0 if plan.config.backend.workers == 0 else 1
    with (
        closing(LocalBackend(workers)) as backend,
        Evaluator(problem, backend, Seeds(plan.config.seed), limits) as search,
    ):
        # The first calls also load and compile the model.
        search.evaluate(problem.space.sample(search.rng, 2))
        count = 3
        while True:
            points, began = problem.space.sample(search.rng, count), time.perf_counter()
            search.evaluate(points)
            spent = time.perf_counter() - began
            is_large = count > _ENOUGH_RUNS or count * _GROWTH > search.batch_limit
            if spent > _ENOUGH_SECONDS or is_large:
                break
            count *= _GROWTH
        remarks = [_check_jacobian(search)] if has_jacobian(stage.model) else []
        search.finish()
        warnings = list(search.notices)
        if failed := search.status.failed:
            cause = search.failures.causes.most_common(1)[0][0]
            warnings.append(f"{failed} of {search.used} trial simulations failed: {cause}")
    return _ModelTrial(spent / count, remarks, warnings)


def _duration(seconds: float) -> str:
    """Write a time to two significant digits, in a unit that suits it.

    >>> [_duration(each) for each in (2e-6, 0.25, 100, 9000)]
    ['2 µs', '250 ms', '100 s', '2.5 hours']
    """
    # Each unit has its length in seconds, and the fewest of it that are worth the name.
    units = (
        ("days", 86_400, 2),
        ("hours", 3600, 2),
        ("minutes", 60, 2),
        ("s", 1, 1),
        ("ms", 1e-3, 1),
    )
    unit, length = next(((u, s) for u, s, fewest in units if seconds >= fewest * s), ("µs", 1e-6))
    rounded = float(f"{seconds / length:.2g}")
    return f"{rounded:g} {unit}"


def _check_jacobian(search: Evaluator) -> str:
    """Compare at the start and at a draw from the priors, and say how that went.

    Raises:
        InputError: If the Jacobian fails, or a derivative is clearly wrong.
    """
    space, untested, compared = search.problem.space, set[str](), 0
    for point in (space.start, *space.sample(search.rng, 1)):
        centre = search.evaluate(point[None], noise=np.zeros(1, dtype=np.int64))
        if not centre.succeeded.all():
            continue
        try:
            jacobian = search.jacobian(point, 0)
        except CallFailed as error:
            raise InputError(f"model.jacobian failed. {error}") from None
        for column in np.flatnonzero(~space.discrete).tolist():
            if _derivatives_agree(search, point, column, jacobian, centre.outputs[0]):
                compared += 1
            else:
                untested.add(space.names[column])
    text = f"The Jacobian agrees with differences in {compared} comparisons of a parameter."
    if untested:
        names = listed(sorted(untested))
        text += f" It could not be compared for {names}, for which differences may serve."
    return text


def _derivatives_agree(
    search: Evaluator, point: Floats, column: int, jacobian: Floats, outputs: Floats
) -> bool:
    """Compare the derivatives by one parameter. Axes of `jacobian`: parameter, target.

    False means that there is nothing to compare, or that the model is too rough to tell.
    """
    problem = search.problem
    space, fitted = problem.space, problem.targets.weights > 0
    width = float(np.ptp(space.priors[column].quantile(np.array([0.1, 0.9]))))
    if space.log[column]:
        width = min(width, point[column])
    negligible = _NEGLIGIBLE * np.abs(outputs) / width
    unconfirmed = fitted.copy()
    consistent = np.full(len(outputs), np.nan)
    earlier: list[Floats] = []
    for step in _STEPS:
        ends = np.array([point, point])
        ends[:, column] += [step * width, -step * width]
        # At a bound, the difference is one-sided.
        ends = np.where(space.allowed(ends)[:, None], ends, point)
        length = ends[0, column] - ends[1, column]
        # Parameters that are derived from this one move with it, by the chain rule.
        upper, lower = space.complete(ends)
        moved = upper != lower
        claimed = (upper - lower)[moved] @ jacobian[moved] / (length or np.nan)
        claimed = claimed * problem.likelihood.scales_of_outputs
        if not np.isfinite(claimed[fitted]).all():
            return False
        at_ends = search.evaluate(ends, noise=np.zeros(2, dtype=np.int64)).outputs
        seen = (at_ends[0] - at_ends[1]) / length
        unconfirmed &= ~(np.abs(seen - claimed) <= _AGREEMENT * np.abs(seen) + negligible)
        for other in earlier:
            alike = np.abs(seen - other) <= _CONSISTENCY * np.abs(seen)
            consistent = np.where(alike, seen, consistent)
        earlier.append(seen)
        if not unconfirmed.any():
            return True
    # Rounding can make a slight change 0 at every step, which proves nothing.
    rounded_away = (consistent == 0) & (np.abs(claimed) * _STEPS[0] < negligible)
    if (wrong := unconfirmed & np.isfinite(consistent) & ~rounded_away).any():
        target, name = int(wrong.argmax()), space.names[column]
        raise InputError(
            "model.jacobian disagrees with differences: the derivative of "
            f"{problem.targets.names[target]} by {name}, at {name} = {point[column]:.6g}, is given "
            f"as {claimed[target]:.6g}, but differences give {consistent[target]:.6g}."
        )
    return bool(2 * unconfirmed.sum() < fitted.sum())
