"""Chooses the run that stands for a parameter set, among several with different seeds."""

import numpy as np

from calib.problem.search import Evaluations


def median_run(runs: Evaluations) -> tuple[Evaluations, dict[str, float]]:
    """Return the run of median distance, and the metric `distance_sd` if there are several runs.

    The closest run would flatter the fit. All the runs must have succeeded.
    """
    middle = int(np.argsort(runs.distances, kind="stable")[len(runs) // 2])
    if len(runs) == 1:
        return runs, {}
    return runs[[middle]], {"distance_sd": float(runs.distances.std(ddof=1))}
