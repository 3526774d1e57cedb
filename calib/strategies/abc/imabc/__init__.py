"""Incremental mixture ABC (Rutter, Ozik, DeYoreo and Collier 2019, Annals of Applied Statistics).

`strategy` has the settings and the verdict, `sampler` the iterations, and `intervals` the rules by
which each target's interval shrinks.
"""

from calib.strategies.abc.imabc.strategy import IMABC

__all__ = ["IMABC"]
