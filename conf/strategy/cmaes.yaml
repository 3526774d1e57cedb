name: cmaes
_target_: calib.strategies.optimisers.cmaes.Cmaes
about: An evolution strategy. For a rough or noisy model, or one with local minima.
_purpose_: One best fit
_method_: the covariance matrix adaptation evolution strategy
