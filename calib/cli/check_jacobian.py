"""Compares a model's own Jacobian with central differences."""

import numpy as np

from calib.arrays import Floats
from calib.engine.evaluator import Evaluator
from calib.errors import InputError, listed
from calib.problem.model import CallFailed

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
