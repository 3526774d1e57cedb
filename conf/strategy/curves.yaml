name: curves
_target_: calib.strategies.curves.Curves
about: Sets one multiplier per age group, from young to old. For bending a model's age curves.
