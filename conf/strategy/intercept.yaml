name: intercept
_target_: calib.strategies.intercept.Intercept
about: Runs newton, or documented for a DEMOS project.
_purpose_: Curves, totals and constants
