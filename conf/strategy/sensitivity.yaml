name: sensitivity
_target_: calib.strategies.aids.sensitivity.Sensitivity
about: An aid. Ranks the parameters by their effect on the targets.
