name: adam
_target_: calib.strategies.optimisers.Adam
about: Gradient descent with momentum. Slow, but rolls over small bumps.
_purpose_: One best fit
_method_: Adam's gradient descent (Kingma and Ba 2015)
