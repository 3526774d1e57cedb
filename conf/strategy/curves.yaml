name: curves
_target_: calib.strategies.curves.Curves
about: Sets one multiplier per age group, from young to old. For bending a model's age curves.
_purpose_: Curves, totals and constants
_method_: setting one multiplier for each age group in turn
