defaults:
  - /model: dementia
  - override /strategy: rejection
  - _self_

about: Dementia, example 1. The admission intercept, from the share of deaths in a nursing home.

model:
  people: 100
  repeats: 10
parameters:
  intercept: [-10, -5]
targets:
  died_in_home: 0.488

settings:
  rejection: {epsilon: 0.005, samples: 100}
  mcmc: {h: 0.01, chains: 1, steps: 2500, burn_in: 500, thin: 20}
  # Its repeats then are the model's.
  simulation_size: {model: {repeats: 1}, repeats: [1, 5, 10, 20]}
  pilot: {epsilon: [0.005, 0.01, 0.025, 0.05], h: [0.01, 0.025, 0.05, 0.1], samples: 100}
