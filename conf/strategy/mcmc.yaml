name: mcmc
_target_: calib.strategies.abc.mcmc.MCMC
about: ABC by Markov chains. A posterior under a smooth kernel, with R-hat to check it.
_purpose_: A posterior
_method_: Markov chain Monte Carlo approximate Bayesian computation (Marjoram et al. 2003)
