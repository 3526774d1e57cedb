"""A population microsimulation whose intercepts are calibrated year by year, after DEMOS."""

from calib.models.demography.settings import Demography

__all__ = ["Demography"]
