"""Strategies that shift an intercept, or scale a rate, until a population's totals match.

- `strategy.py` has `newton`, `documented` and `intercept`. Start there.
- `rules.py` has their updates, which `calib.intercepts` also uses.
- `any_model.py` applies them to a model that declares no `Schedule`, through its simulations.
- `constant.py` has `constant`, which needs no iteration.
- `report.py` shows how each calibration went.
"""

from calib.strategies.intercept.constant import Constant
from calib.strategies.intercept.strategy import Documented, Intercept, Newton

__all__ = ["Constant", "Documented", "Intercept", "Newton"]
