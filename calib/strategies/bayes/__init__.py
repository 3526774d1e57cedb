"""The exact posterior and the evidence under a likelihood, by adaptive importance sampling.

`sampler` runs the rounds, `estimate` combines them, and `verdict` checks the weights. `noise`
measures a model's noise, to be counted or averaged away. The rest makes the proposals good: `guide`
chooses each one, with the modes of `mode_search` and two surrogates of the likelihood
(`polynomials` and `networks`).
"""

from calib.strategies.bayes.strategy import Bayes

__all__ = ["Bayes"]
