name: smc
_target_: calib.strategies.abc.smc.SMC
about: Sequential Monte Carlo ABC. For a fast noisy model, or a distance of your own.
_purpose_: A posterior
_method_: sequential Monte Carlo approximate Bayesian computation (Beaumont et al. 2009)
