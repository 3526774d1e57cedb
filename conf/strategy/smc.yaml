name: smc
_target_: calib.strategies.abc.smc.SMC
about: Sequential Monte Carlo ABC. The first choice for a noisy model without a likelihood.
