name: cmaes
_target_: calib.strategies.tuning.evolution.Cmaes
about: An evolution strategy. For a rough or noisy model, or one with local minima.
