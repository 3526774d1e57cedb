"""The `curves` strategy, which bends a model's age curves to the targets, one group at a time.

Start with `strategy.py`. `inversion.py` solves for one multiplier from a net of trial values, and
`pairing.py` finds the targets that a vector of multipliers steers.
"""

from calib.strategies.curves.strategy import Curves

__all__ = ["Curves"]
