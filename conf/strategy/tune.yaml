name: tune
_target_: calib.strategies.optimisers.tuning.tune.Tune
about: Ray Tune, stopping poor trials at a small size. Frozen, so prefer cmaes or tpe.
_purpose_: One best fit
_method_: a tree-structured Parzen estimator with asynchronous successive halving
