name: best_of
_target_: calib.strategies.optimisers.BestOf
about: Several optimisers in turn. The lowest loss wins.
