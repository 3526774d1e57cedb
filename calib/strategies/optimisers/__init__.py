"""Strategies that look for the one parameter set with the lowest loss.

Start with `base.py`, the search that every optimiser shares. The strategies are in:

- `local.py`: `least_squares`, `lbfgsb`, `cg`, `adam` and `nelder_mead`.
- `cmaes.py`, `golden.py` and `best_of.py`: one each.
- `tuning/`: `tpe` and `tune`, which ask Optuna for their trials.

They are built from:

- `objective.py`: the loss, and the simulations that measure it.
- `coordinates.py`: the scale on which parameters move.
- `descent.py` and `subproblem.py`: the loop around a local method, and what one pass of it sees.
- `optimum.py` and `standard_errors.py`: what is reported about the best set.
"""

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
