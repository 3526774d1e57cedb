"""The released path of `calib.inference.known`, for users' own strategies."""

from calib.inference.known import GUIDED, closest, weighted_runs
from calib.inference.known import KnownRuns as Weighing
from calib.priors.scores import spread_in_cells

__all__ = ["GUIDED", "Weighing", "closest", "spread_in_cells", "weighted_runs"]
