name: sobol
_target_: calib.strategies.sampling.Sobol
about: A Sobol' sequence. The most even cover of the space, at any budget.
