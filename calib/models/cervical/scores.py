"""How well one set of outputs fits a country's targets."""

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.models.cervical.series import neighbours_of
from calib.problem.steps import shape_errors
from calib.problem.targets import Targets

CHECK_LIMIT = 0.10


def scores(rows: pd.DataFrame, targets: Targets, simulated: Floats) -> dict[str, float]:
    """The model's metrics. `rows` describes `targets`, in their order.

    A metric is left out when the country has no target for it.
    """
    gaps = np.abs(simulated - targets.values)
    relative = gaps / targets.values
    found = {"weighted_error": float(np.average(relative, weights=targets.weights))}
    if pairs := neighbours_of(rows):
        errors = shape_errors(pairs, targets, simulated)
        found["shape_errors"] = len(errors)
        found["shape_errors_within_2_percent"] = int((errors <= 0.02).sum())
        found["shape_error_median"] = float(np.median(errors))
        found["shape_error_max"] = float(errors.max())
    for measure, errors in (("incidence", relative), ("cause", gaps)):
        if (chosen := (rows["measure"] == measure).to_numpy()).any():
            found[f"{measure}_error"] = error = float(errors[chosen].mean())
            found[f"{measure}_check"] = int(error < CHECK_LIMIT)
    return found
