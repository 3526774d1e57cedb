defaults:
  - /model: dementia
  - override /strategy: rejection
  - _self_

about: Dementia, example 2. Five admission terms, from 24 means of months in a nursing home.

model:
  strata: shipped:dementia/nursing_home_months.csv
  people: 100
  repeats: 5
parameters:
  intercept: [-10, -2]
  shape: [0.2, 1.6]
  female: [-1, 1]
  black: [-1, 1]
  other: [-1, 1]
distance: rmse

stages:
  # The intercept and the shape trade off, so the first is derived from the second.
  - name: line
    strategy: {name: line, derive: intercept, using: shape, below: 3}
    budget: 20000
    # These work on all five parameters.
    skip_for:
      [smc, sensitivity, simulation_size, line, random, grid, lhs, sobol, least_squares, lbfgsb,
       cg, adam, nelder_mead, golden, best_of, cmaes, tpe, tune, auto, emulator, history_matching,
       neural]
  - name: fit
    main: true

settings:
  # The paper chose these tolerances for what the model cannot fit.
  rejection: {epsilon: 2, samples: 1000, trust_tolerance: true}
  mcmc: {h: 0.5, chains: 1, steps: 25000, burn_in: 5000, thin: 20, trust_tolerance: true}
  smc: {samples: 1000, budget: 60000}
  # Its repeats then are the model's.
  simulation_size: {model: {repeats: 1}}
  pilot: {epsilon: 2, h: 0.5}
