name: cg
_target_: calib.strategies.optimisers.ConjugateGradient
about: Conjugate gradients. A second opinion on a smooth model.
_purpose_: One best fit
_method_: conjugate gradients
