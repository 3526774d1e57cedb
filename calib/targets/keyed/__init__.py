"""Joins a model's outputs to the targets by year, age, place or any other key.

docs/reference/targets.md gives the rules. Workers import this package, so it does without pandas.
"""
