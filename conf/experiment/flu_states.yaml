about: Influenza admissions in four states, with transmission that walks by week and is pooled.

model:
  function: ../../experiments/flu/states.py:simulate
  files: [population.csv]
  vectorized: true
  noisy: false
targets: ../../experiments/flu/totals_2024_25.csv
likelihood: {name: negative_binomial, dispersion: dispersion}
parameters:
  # The log reproduction number that the states share, in each week.
  shared_step: {prior: "halfnorm(scale=0.1)"}
  shared: {prior: "norm(0.15, 0.15)", size: 26, walk: shared_step}
  reproduction: {derive: exp(shared)}
  # Each state's departure from it, in every fourth week.
  own_step: {prior: "halfnorm(scale=0.1)"}
  own_Louisiana: &own {prior: "norm(0, 0.1)", index: [0, 4, 8, 12, 16, 20, 24], walk: own_step}
  own_New_Mexico: *own
  own_Oklahoma: *own
  own_Texas: *own
  # Admissions per infection.
  ihr_median: {prior: lognormal, median: 0.007, interval: [0.0035, 0.014]}
  ihr_spread: {prior: "halfnorm(scale=0.3)"}
  ihr:
    prior: "lognorm(s=ihr_spread, scale=ihr_median)"
    index: &states [Louisiana, New_Mexico, Oklahoma, Texas]
  # Daily infections per person at the start.
  first_incidence: {prior: lognormal, interval: [1e-5, 1e-3], index: *states}
  dispersion: {prior: lognormal, interval: [10, 1000]}
budget: 6000
