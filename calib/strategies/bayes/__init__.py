"""The exact posterior and the evidence under a likelihood, by adaptive importance sampling.

`sampler` runs the rounds, `estimate` combines them, and `verdict` checks the weights. That is all
that the result's correctness rests on. The rest only makes the proposals good: `guide` chooses each
one, with a `mode_search` and two surrogates of the likelihood (`polynomials` and `networks`).
"""

from calib.strategies.bayes.strategy import Bayes

__all__ = ["Bayes"]
