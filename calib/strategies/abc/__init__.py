"""Approximate Bayesian computation (ABC): posteriors from a distance and a tolerance.

The strategies are in `rejection`, `smc`, `mcmc` and `imabc`. `base` has their shared settings, and
the steps after the sampling: the regression in `adjustment`, and the verdict in `checks`.
`sequential` has the samplers behind `smc`, `moves` the Markov moves, and `tolerance` the rules for
choosing a tolerance.
"""
