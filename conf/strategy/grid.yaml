name: grid
_target_: calib.strategies.designs.space_filling.Grid
about: Every combination of evenly spaced values. For mapping one to three parameters.
_purpose_: Exploring and checking
_method_: a grid search
