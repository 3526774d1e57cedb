name: golden
_target_: calib.strategies.optimisers.Golden
about: Golden section or a full scan of one parameter, refitting any others.
