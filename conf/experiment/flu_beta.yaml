defaults:
  - /model: metapop
  - override /strategy: least_squares
  - _self_

about: Influenza in three regions. Fits each region's transmission rate to its daily admissions.

model:
  inputs: shipped:flu/three_region.yaml
free: [beta]
settings:
  least_squares: &restarted {starts: 4, restarts: 1}
  lbfgsb: *restarted
  cg: *restarted
  adam: {starts: 2}
  # A posterior needs simulations that are as noisy as the counts.
  smc: &noisy {model: {stochastic: true}}
  rejection: *noisy
  mcmc: *noisy
