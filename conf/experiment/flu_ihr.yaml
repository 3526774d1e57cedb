defaults:
  - /model: metapop
  - override /strategy: least_squares
  - _self_

about: Influenza in three regions. Finds transmission, the data's offset, then IHR by region and age.

model:
  inputs: shipped:flu/three_region.yaml
  weights: poisson
  true_offset: -7
  ed_per_admission: 8
  loss: location_age
stages:
  # IHR is not known yet, so only the shape of each region's curve can count.
  - name: transmission
    model: {loss: regional_shape, signal: admissions, stochastic: false}
    free: [beta, offset]
    strategy: {name: golden, parameter: offset}
  - name: ihr
    model: {stochastic: false}
    free: [ihr]
    strategy: {name: least_squares}
  - name: joint
    main: true
    free: [beta, offset, ihr]
settings:
  # A posterior needs simulations that are as noisy as the counts, and a distance that the
  # noise of many small counts does not swamp.
  smc: &noisy {model: {stochastic: true, weights: normalised}}
  rejection: *noisy
  mcmc: *noisy
