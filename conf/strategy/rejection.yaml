name: rejection
_target_: calib.strategies.abc.rejection.Rejection
about: Rejection ABC. The plainest posterior, for a cheap model with few parameters.
_purpose_: A posterior
_method_: rejection approximate Bayesian computation
