"""Judges a fit against its targets, whichever strategy found it.

- `misfit.py` finds the targets that a fit is far from.
- `predictive.py` makes posterior predictive checks.
- `validation.py` scores predictions of the targets that were not fitted.
- `series.py` describes the panels in which every report shows a fit against its data.
"""
