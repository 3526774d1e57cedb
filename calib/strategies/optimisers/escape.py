"""Where an optimiser may look next, once it has come to rest far from the targets."""

import numpy as np

from calib.arrays import Bools, Floats
from calib.diagnostics.residuals import Evidence, far_targets
from calib.strategies.optimisers.objective import Objective, Trial

_DECADES = 14
"""Rates per person, or per pair of people, lie within this many powers of ten of 1."""
_RUNGS_PER_DECADE = 3
_LOST = 1e-3
"""Of a prior's spread. Steps that suit the prior are too coarse for a value below this."""
_MET = 1e-6
"""Of the targets' size. No finer scale is worth a descent once the misses are below this."""
_BEYOND_NOISE = 4.0


def is_far(objective: Objective, trial: Trial) -> bool:
    if objective.noise and np.linalg.norm(trial.residuals) < _BEYOND_NOISE * objective.noise:
        return False
    values = objective.space.complete(trial.point[None])
    evidence = Evidence.of(trial.row.outputs[0], trial.distance, values)
    # One simulation gives no scale on which to be far from a bare 0.
    scaled = (objective.problem.targets.values != 0) | ~np.isnan(
        objective.problem.likelihood.errors
    )
    return bool(far_targets(objective.problem, evidence)[scaled].any())


def smaller_values(objective: Objective, point: Floats) -> Floats:
    """The point with each parameter whose range nears 0, then with all, at ever smaller values."""
    space, coordinates = objective.space, objective.coordinates
    columns = np.flatnonzero(~space.log & ~space.discrete & (space.low >= 0))
    columns = columns[space.low[columns] < _LOST * coordinates.scale[columns]]
    shares = np.logspace(0, -_DECADES, _DECADES * _RUNGS_PER_DECADE + 1)[1:, None]
    ladders = [np.empty((0, len(point)))]
    for moved in [*columns[:, None], *([columns] if len(columns) > 1 else [])]:
        ladder = np.tile(point, (len(shares), 1))
        ladder[:, moved] = space.low[moved] + shares * coordinates.scale[moved]
        ladders.append(ladder)
    return np.vstack(ladders)


def badly_scaled(objective: Objective, trial: Trial) -> bool:
    """Whether a value that is lost in its range matters: it is no mere approach to a bound of 0."""
    met = np.linalg.norm(trial.residuals) <= _MET * np.linalg.norm(objective.sizes)
    if met or not (lost := _lost(objective, trial.point)).any():
        return False
    halved = objective.at(np.where(lost, trial.point / 2, trial.point))
    return halved.loss - trial.loss > abs(trial.loss)


def rescale(objective: Objective, point: Floats) -> None:
    """From now on, measure each value that is lost in its range by its own size."""
    coordinates, lost = objective.coordinates, _lost(objective, point)
    before = coordinates.of(point)
    coordinates.scale = np.where(lost, point, coordinates.scale)
    factors = np.divide(coordinates.of(point), before, where=lost, out=np.ones(len(point)))
    coordinates.low, coordinates.high = coordinates.low * factors, coordinates.high * factors
    objective.slopes = None


def _lost(objective: Objective, point: Floats) -> Bools:
    coordinates, space = objective.coordinates, objective.space
    linear = ~coordinates.log & ~space.discrete & (space.low >= 0)
    return np.asarray(linear & (point > space.low) & (point < _LOST * coordinates.scale))
