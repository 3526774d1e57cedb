name: intercept
_target_: calib.strategies.intercept.Intercept
about: Runs documented if the demography model has a DEMOS config, and newton if not.
