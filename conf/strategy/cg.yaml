name: cg
_target_: calib.strategies.optimisers.ConjugateGradient
about: Conjugate gradients. A second opinion on a smooth model.
