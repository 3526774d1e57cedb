"""The exact posterior and the evidence, by adaptive importance sampling."""

from calib.strategies.bayes.strategy import Bayes

__all__ = ["Bayes"]
