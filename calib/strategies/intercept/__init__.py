"""Shift an intercept, or scale a rate, until a population's totals match."""

from calib.strategies.intercept.constant import Constant
from calib.strategies.intercept.strategy import Documented, Intercept, Newton

__all__ = ["Constant", "Documented", "Intercept", "Newton"]
