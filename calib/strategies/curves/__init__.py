"""Curve multipliers: bend a model's age curves to the targets, one age group at a time."""

from calib.strategies.curves.strategy import Curves

__all__ = ["Curves"]
