name: pilot
_target_: calib.strategies.diagnostics.pilot.Pilot
about: The acceptance rate and cost that ABC can expect at each tolerance.
_purpose_: Exploring and checking
_method_: a pilot sample of the priors
