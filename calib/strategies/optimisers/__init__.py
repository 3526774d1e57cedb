"""Strategies that descend to one best set of parameters."""

from calib.strategies.optimisers.best_of import BestOf
from calib.strategies.optimisers.golden import Golden
from calib.strategies.optimisers.local import (
    Adam,
    ConjugateGradient,
    Lbfgsb,
    LeastSquares,
    NelderMead,
)

__all__ = ["Adam", "BestOf", "ConjugateGradient", "Golden", "Lbfgsb", "LeastSquares", "NelderMead"]
