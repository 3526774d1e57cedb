name: neural
_target_: calib.strategies.neural.strategy.Neural
about: A posterior for a stochastic model, from a likelihood that networks learn. Needs calib[neural].
_purpose_: A posterior
_method_: sequential neural likelihood estimation (Papamakarios et al. 2019)
