name: pilot
_target_: calib.strategies.aids.pilot.Pilot
about: An aid, before ABC. The acceptance rate and cost to expect at each tolerance.
