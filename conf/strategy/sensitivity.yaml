name: sensitivity
_target_: calib.strategies.diagnostics.sensitivity.Sensitivity
about: Ranks the parameters by their effect on the targets.
_purpose_: Exploring and checking
_method_: a variance-based sensitivity analysis
