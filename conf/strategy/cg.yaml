name: cg
_target_: calib.strategies.optimisers.ConjugateGradient
about: Conjugate gradients. Frozen, so prefer least_squares or lbfgsb.
_purpose_: One best fit
_method_: conjugate gradients
