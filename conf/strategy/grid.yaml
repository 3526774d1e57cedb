name: grid
_target_: calib.strategies.sampling.Grid
about: Every combination of evenly spaced values. For mapping one to three parameters.
