"""How well one set of outputs fits a country's targets."""

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats
from calib.models.cervical.series import neighbours_of
from calib.problem.structure import shape_errors
from calib.targets.targets import Targets

CHECK_LIMIT = 0.10


def scores(rows: pd.DataFrame, targets: Targets, simulated: Floats) -> dict[str, float]:
    """The model's metrics. `rows` describes `targets`, in their order.

    A metric is left out when the country has no target for it.
    """
    relative = np.abs(simulated - targets.values) / targets.values
    found = {"weighted_error": float(np.average(relative, weights=targets.weights))}
    if pairs := neighbours_of(rows):
        errors = shape_errors(pairs, targets, simulated)
        found["shape_errors"] = len(errors)
        found["shape_errors_within_2_percent"] = int((errors <= 0.02).sum())
        found["shape_error_median"] = float(np.median(errors))
        found["shape_error_max"] = float(errors.max())
    for measure, error in check_errors(rows, targets, simulated).items():
        found[f"{measure}_error"] = float(error)
        found[f"{measure}_check"] = int(error < CHECK_LIMIT)
    return found


def check_errors(rows: pd.DataFrame, targets: Targets, simulated: Floats) -> dict[str, Floats]:
    """The error of each check that has targets. The last axis of `simulated` is the target."""
    gaps = np.abs(simulated - targets.values)
    return {
        measure: errors[..., chosen].mean(axis=-1)
        for measure, errors in (("incidence", gaps / targets.values), ("cause", gaps))
        if (chosen := (rows["measure"] == measure).to_numpy()).any()
    }


def passing(rows: pd.DataFrame, targets: Targets, simulated: Floats) -> Bools:
    """Which simulations pass every check that has targets. A failed one passes none."""
    errors = check_errors(rows, targets, simulated).values()
    succeeded = np.isfinite(simulated).all(axis=-1)
    return np.asarray(np.all([succeeded, *(each < CHECK_LIMIT for each in errors)], axis=0))
