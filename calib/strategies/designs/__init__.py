"""Strategies that choose all their points before they see a result.

- `space_filling.py` has `random`, `sobol`, `lhs` and `grid`.
- `line.py` fits a line through the closest points of a hypercube, for later stages to follow.
- `confirm.py` simulates the values that a study already has.
"""
