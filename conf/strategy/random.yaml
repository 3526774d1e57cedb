name: random
_target_: calib.strategies.designs.space_filling.Random
about: Draws from the priors. The baseline that any other strategy should beat.
_purpose_: Exploring and checking
_method_: random search of the priors
