name: auto
_target_: calib.strategies.auto.Auto
about: Chooses from the likelihood, the model's noise and the budget, and says why. The place to start.
_purpose_: Start here
