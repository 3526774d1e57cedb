name: lhs
_target_: calib.strategies.designs.space_filling.LatinHypercube
about: A Latin hypercube. For a first look at many parameters on a set budget.
_purpose_: Exploring and checking
_method_: Latin hypercube sampling
