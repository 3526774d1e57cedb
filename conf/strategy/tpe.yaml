name: tpe
_target_: calib.strategies.optimisers.tuning.tpe.Tpe
about: Optuna's Parzen estimator. For a slow model with a few parameters, or with choices.
_purpose_: One best fit
_method_: the tree-structured Parzen estimator (Bergstra et al. 2011)
