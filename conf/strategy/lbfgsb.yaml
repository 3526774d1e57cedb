name: lbfgsb
_target_: calib.strategies.optimisers.Lbfgsb
about: Quasi-Newton descent. For a smooth model with a distance of your own.
_purpose_: One best fit
_method_: the quasi-Newton method L-BFGS-B
