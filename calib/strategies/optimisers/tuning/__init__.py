"""Strategies that propose trials through Optuna."""
