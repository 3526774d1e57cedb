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
