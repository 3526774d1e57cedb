name: auto
_target_: calib.strategies.auto.Auto
about: Chooses from the likelihood and the model's noise, and says why. The place to start.
