name: golden
_target_: calib.strategies.optimisers.Golden
about: Golden section or a full scan of one parameter, refitting any others.
_purpose_: One best fit
_method_: golden-section search
