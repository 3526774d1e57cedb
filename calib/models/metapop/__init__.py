"""Influenza by age and region, after the CLT base model."""

from calib.models.metapop.settings import Metapop

__all__ = ["Metapop"]
