name: best_of
_target_: calib.strategies.optimisers.BestOf
about: Several optimisers in turn. The lowest loss wins.
_purpose_: One best fit
_method_: the best of several local optimisers
