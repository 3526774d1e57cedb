defaults:
  - /model: metapop
  - override /strategy: least_squares
  - _self_

about: A slow influenza season. Fits transmission and the first cases, by region, age and compartment.

model:
  inputs: shipped:flu/seasonal.yaml
  # Under Poisson noise the data give only the rough size of the seeding, not each cell.
  noise: none
  loss: location_age
  seeds:
    E: {weight: 1.0e-12}
    IP: {weight: 1.0e-12}
free: [beta, seeds]
settings:
  # A posterior needs simulations that are as noisy as the counts.
  smc: &noisy {model: {stochastic: true}}
  rejection: *noisy
  mcmc: *noisy
