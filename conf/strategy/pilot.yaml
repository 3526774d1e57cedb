name: pilot
_target_: calib.strategies.aids.pilot.Pilot
about: Before ABC: the acceptance rate and cost to expect at each tolerance.
_purpose_: Exploring and checking
_method_: a pilot sample of the priors
