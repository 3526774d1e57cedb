defaults:
  - /model: metapop
  - override /strategy: least_squares
  - _self_

about: Influenza in two regions. Fits transmission and the stretch of every stage of the disease.

model:
  inputs: shipped:flu/two_region.yaml
  weights: poisson
free: [beta, stretch]
settings:
  least_squares: {starts: 4, restarts: 1}
  lbfgsb: {starts: 2, restarts: 1}
  cg: {starts: 2, restarts: 1, restart_widths: [0.5]}
  adam: {restarts: 1, restart_widths: [0.5]}
  # Weights and penalties are for a loss, and would distort a likelihood.
  bayes: &counted {likelihood: poisson, model: {weights: none, beta_penalty: 0}}
  emulator: *counted
  # ABC needs simulations that are as noisy as the counts, and a distance that the
  # noise of many small counts does not swamp.
  smc: &noisy {model: {stochastic: true, weights: normalised}}
  rejection: *noisy
  mcmc: *noisy
