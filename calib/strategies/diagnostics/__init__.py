"""Strategies that fit nothing, and help a user to choose a study's settings.

- `pilot.py` finds the ABC tolerance that a budget can afford.
- `sensitivity.py` finds the parameters that matter.
- `simulation_size.py` finds how many people and repeats a simulation needs.
- `coverage.py` tests whether a posterior is honest, and `coverage_report.py` gives its verdict.
- `measuring.py` has what they share.
"""
