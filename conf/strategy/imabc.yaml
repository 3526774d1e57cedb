name: imabc
_target_: calib.strategies.abc.imabc.IMABC
about: Incremental mixture ABC. A posterior when each target must lie within its own interval.
_purpose_: A posterior
_method_: incremental mixture approximate Bayesian computation (Rutter et al. 2019)
