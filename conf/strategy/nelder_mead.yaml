name: nelder_mead
_target_: calib.strategies.optimisers.NelderMead
about: The simplex method. For a few parameters of a model with kinks or steps.
_purpose_: One best fit
_method_: the Nelder–Mead simplex method
