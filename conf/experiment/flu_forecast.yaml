defaults:
  - /model: metapop
  - override /strategy: bayes
  - _self_

about: A four-week forecast of Texas's admissions from model.cut_off, scored beside a baseline.

model:
  inputs: shipped:flu/state.yaml
  observed: shipped:flu/season_2024_25.csv
  cut_off: "2025-02-01"
  horizon: 4
  drift: 0.1
  weights: none
  beta_penalty: 0
likelihood: {name: negative_binomial, dispersion: dispersion}
parameters:
  dispersion: {low: 2, high: 500, log: true}
free: [beta, seed_scale, severity, drift, dispersion]
settings:
  bayes: {budget: 6000}
