name: lbfgsb
_target_: calib.strategies.optimisers.Lbfgsb
about: Quasi-Newton descent. For a smooth model with a distance of your own.
