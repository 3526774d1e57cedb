"""A rate that risks multiply, and the constant that keeps its mean, after vivarium."""

from calib.models.risk.settings import RiskModel

__all__ = ["RiskModel"]
