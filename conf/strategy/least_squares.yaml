name: least_squares
_target_: calib.strategies.optimisers.LeastSquares
about: Trust-region least squares. The first choice for one best fit of a smooth model.
_purpose_: One best fit
_method_: trust-region least squares
