"""`calib check`: validates a study, tries its model and estimates its cost."""

import time
from contextlib import closing
from pathlib import Path

import numpy as np

from calib.arrays import Floats
from calib.cli.compose import parse_overrides
from calib.cli.run import plan_from, print_config
from calib.config.plan import Plan, Stage
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.local import LocalBackend
from calib.engine.seeds import Seeds
from calib.errors import InputError, listed
from calib.execution.folder import require_unused
from calib.problem.model import CallFailed, has_jacobian, is_external
from calib.processes import available_cores
from calib.report.terminal import console
from calib.study.lifecycle import main_budget

_TRIAL_SECONDS = 0.5


def check(words: list[str], config_dir: Path | None, config: Path | None, cfg: bool) -> None:
    plan = plan_from(parse_overrides(words), config_dir, config)
    if cfg:
        return print_config(plan)
    if plan.config.out:
        require_unused(plan.config.out)
    terminal = console()
    terminal.print(f"{plan.config.experiment}: the config and its inputs are valid.", style="bold")
    for notice in plan.notices:
        terminal.print(f"Warning: {notice}", style="yellow")
    workers = plan.config.backend.workers or max(
        1, available_cores() // plan.config.resources.cores
    )
    seconds = 0.0
    for group in plan.groups:
        for stage in group.stages:
            budget = stage.budget or stage.strategy.default_budget(stage.problem({}, {}))
            budget = main_budget(plan) if stage.main else budget * group.repeat
            if is_external(stage.model):
                terminal.print(
                    f"{stage.strategy_name} will ask for up to {budget:,} external runs."
                )
                continue
            cost, remarks, agreement = _try(plan, stage)
            seconds += min(budget * cost / workers, stage.time_limit or np.inf)
            terminal.print(
                f"{f'Stage {stage.name}, ' if stage.name else ''}{stage.strategy_name}: "
                f"{len(stage.free)} free parameters, {len(stage.targets)} targets, "
                f"distance {stage.distance.name}, at most {budget:,} simulations of "
                f"{_duration(cost)} each."
            )
            for reading in (*stage.targets.remarks, *agreement):
                terminal.print(reading)
            for remark in remarks:
                terminal.print(f"Warning: {remark}", style="yellow")
    if is_external(plan.main.model):
        return None
    return terminal.print(
        f"Estimated cost: up to {_duration(seconds)} of simulation with {workers} busy "
        f"worker{'s' if workers > 1 else ''}, plus the strategy's own time."
    )


def _try(plan: Plan, stage: Stage) -> tuple[float, list[str], list[str]]:
    """The seconds per simulation on one core, what was wrong, and how any Jacobian did."""
    problem, limits = stage.problem({}, {}), Limits((100_000,), checks_seeds=True)
    workers = 0 if plan.config.backend.workers == 0 else 1
    with (
        closing(LocalBackend(workers)) as backend,
        Evaluator(problem, backend, Seeds(plan.config.seed), limits) as search,
    ):
        # The first calls also load and compile the model.
        search.evaluate(problem.space.sample(search.rng, 2))
        count, spent = 3, 0.0
        while True:
            points, began = problem.space.sample(search.rng, count), time.perf_counter()
            search.evaluate(points)
            spent = time.perf_counter() - began
            if spent > _TRIAL_SECONDS / 8 or count > 1000 or count > search.batch_limit / 8:
                break
            count *= 8
        agreement = [check_jacobian(search)] if has_jacobian(stage.model) else []
        search.finish()
        remarks = list(search.notices)
        if failed := search.tally.failed:
            cause = search.intake.causes.most_common(1)[0][0]
            remarks.append(f"{failed} of {search.used} trial simulations failed: {cause}")
    return spent / count, remarks, agreement


def _duration(seconds: float) -> str:
    """
    >>> [_duration(each) for each in (2e-6, 0.25, 100, 9000)]
    ['2 µs', '250 ms', '100 s', '2.5 hours']
    """
    units = (
        ("days", 86_400, 2),
        ("hours", 3600, 2),
        ("minutes", 60, 2),
        ("s", 1, 1),
        ("ms", 1e-3, 1),
    )
    for unit, length, least in units:
        if seconds >= length * least:
            return f"{float(f'{seconds / length:.2g}'):g} {unit}"
    return f"{float(f'{seconds * 1e6:.2g}'):g} µs"


_STEPS = (1e-3, 1e-2, 1e-4, 1e-5)
"""Shares of the middle 80% of a prior. Rounding spoils the small ones, and curvature the large."""
_ALIKE, _WRONG = 0.01, 0.03
_NEGLIGIBLE = 1e-5
"""Of an output, as a change over the prior. Single precision shows no less."""


def check_jacobian(search: Evaluator) -> str:
    """A sentence on their agreement, at the start and at a draw from the priors."""
    space, absent, compared = search.problem.space, set[str](), 0
    for point in (space.start, *space.sample(search.rng, 1)):
        centre = search.evaluate(point[None], noise=np.zeros(1, dtype=np.int64))
        if not centre.succeeded.all():
            continue
        try:
            jacobian = search.jacobian(point, 0)
        except CallFailed as error:
            raise InputError(f"model.jacobian failed. {error}") from None
        for column in np.flatnonzero(~space.discrete).tolist():
            if _agrees(search, point, column, jacobian, centre.outputs[0]):
                compared += 1
            else:
                absent.add(space.names[column])
    text = f"The Jacobian agrees with differences in {compared} comparisons of a parameter."
    rest = (
        f" It could not be compared for {listed(sorted(absent))}, for which differences may serve."
    )
    return text + rest * bool(absent)


def _agrees(search: Evaluator, point: Floats, column: int, jacobian: Floats, sizes: Floats) -> bool:
    """False if there is nothing to compare, or the model is too rough to tell."""
    problem = search.problem
    space, fitted = problem.space, problem.targets.weights > 0
    width = float(np.ptp(space.priors[column].quantile(np.array([0.1, 0.9]))))
    width = min(width, point[column]) if space.log[column] else width
    floor, unsettled, earlier = _NEGLIGIBLE * np.abs(sizes) / width, fitted.copy(), list[Floats]()
    wrong = np.full(len(sizes), np.nan)
    for step in _STEPS:
        ends = point + np.outer([step * width, -step * width], np.arange(len(point)) == column)
        ends = np.where(space.allowed(ends)[:, None], ends, point)
        moves, length = -np.diff(space.complete(ends), axis=0)[0], ends[0, column] - ends[1, column]
        claimed = moves[moves != 0] @ jacobian[moves != 0] / (length or np.nan)
        claimed = claimed * problem.likelihood.scales_of_outputs
        if not np.isfinite(claimed[fitted]).all():
            return False
        outputs = search.evaluate(ends, noise=np.zeros(2, dtype=np.int64)).outputs
        seen = (outputs[0] - outputs[1]) / length
        unsettled &= ~(np.abs(seen - claimed) <= _WRONG * np.abs(seen) + floor)
        for other in earlier:
            wrong = np.where(np.abs(seen - other) <= _ALIKE * np.abs(seen), seen, wrong)
        earlier.append(seen)
        if not unsettled.any():
            return True
    # Rounding makes a slight change 0 at every step.
    hidden = (wrong == 0) & (np.abs(claimed) * _STEPS[0] < floor)
    for place in np.flatnonzero(unsettled & np.isfinite(wrong) & ~hidden)[:1]:
        name = space.names[column]
        raise InputError(
            f"model.jacobian disagrees with differences: the derivative of "
            f"{problem.targets.names[place]} by {name}, at {name} = {point[column]:.6g}, is given "
            f"as {claimed[place]:.6g}, but differences give {wrong[place]:.6g}."
        )
    return bool(2 * unsettled.sum() < fitted.sum())
