name: adam
_target_: calib.strategies.optimisers.Adam
about: Gradient descent with momentum. Slow, but rolls over small bumps.
