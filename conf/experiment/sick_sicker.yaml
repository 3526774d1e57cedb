about: The Sick-Sicker cohort model as an R function, fitted to a long table. It needs Rscript.

model:
  function: ../../experiments/sick_sicker/model.R:simulate
  noisy: false
targets: ../../experiments/sick_sicker/targets.csv
likelihood: normal
parameters:
  p_sicker: {low: 0.01, high: 0.5}
  hr_sick: {low: 1, high: 4.5}
  hr_sicker: {low: 5, high: 15}

# `calib predict OUT` then asks whether to treat.
predict:
  model: {function: ../../experiments/sick_sicker/decision.R:simulate}
  scenarios:
    usual care: {}
    treatment: {treated: 1}
  parameters:
    treated: 0
    cost_healthy: 2000
    cost_sick: 4000
    cost_sicker: 15000
    cost_treatment: 12000
    utility_sick: 0.75
    utility_sicker: 0.5
    utility_treated: 0.95
    discount: 0.03
  cost: cost
  effect: qalys
  thresholds: [90000, 100000]
