name: bayes
_target_: calib.strategies.bayes.Bayes
about: The exact posterior and the evidence, for targets with a likelihood or standard errors.
_purpose_: A posterior
_method_: adaptive importance sampling
