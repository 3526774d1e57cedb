about: An SEIR model of the 1978 influenza outbreak in a boarding school, with Poisson counts.

model:
  function: ../../experiments/boarding_school/model.py:simulate
  noisy: false
targets: ../../experiments/boarding_school/targets.csv
likelihood: poisson
parameters:
  beta: {low: 0.5, high: 8}
  sigma: {low: 0.3, high: 6}
  gamma: {low: 0.1, high: 1.5}
