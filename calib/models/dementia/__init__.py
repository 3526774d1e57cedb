"""Nursing-home stays of people with dementia, after Shewmaker et al. 2022."""

from calib.models.dementia.settings import Dementia

__all__ = ["Dementia"]
