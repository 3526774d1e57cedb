"""The exact posterior and the evidence under a likelihood, by importance sampling.

`strategy` runs one of two samplers, and `choice` says which. The one in `large` is for many
parameters. The other is adaptive: `sampler` runs its rounds, `estimate` combines them, and
`round_verdict` judges them. Its `guide` chooses each `proposal`, with two surrogates of the
likelihood (`polynomials` and `networks`).

Both use the rest. `mode_search` climbs to modes, `noise` measures a model's noise, `verdict` checks
the weights, and `outlook` forecasts whether the budget will do.
"""

from calib.strategies.bayes.strategy import Bayes

__all__ = ["Bayes"]
