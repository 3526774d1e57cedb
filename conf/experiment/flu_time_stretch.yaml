defaults:
  - /model: metapop
  - override /strategy: least_squares
  - _self_

about: Influenza in two regions. Fits transmission and the stretch of every stage of the disease.

model:
  inputs: shipped:flu/two_region.yaml
free: [beta, stretch]
settings:
  least_squares: &restarted {starts: 4, restarts: 1}
  lbfgsb: *restarted
  cg: *restarted
  adam: {starts: 2}
  # A posterior needs simulations that are as noisy as the counts.
  smc: &noisy {model: {stochastic: true}}
  rejection: *noisy
  mcmc: *noisy
