name: sobol
_target_: calib.strategies.designs.space_filling.Sobol
about: A Sobol' sequence. The most even cover of the space, at any budget.
_purpose_: Exploring and checking
_method_: sampling a Sobol' sequence
