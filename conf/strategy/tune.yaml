name: tune
_target_: calib.strategies.tuning.tune.Tune
about: Ray Tune, stopping poor trials at a small size. For slow models with a size setting.
