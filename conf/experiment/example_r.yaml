about: The same model as an R script, which needs Rscript.

model:
  command: [Rscript, ../../experiments/examples/waning.R]
  timeout: 60
  size: people
targets: ../../experiments/examples/targets.csv
distance: standard_error
parameters:
  take: {low: 0.5, high: 1}
  waning: {low: 0.01, high: 1, log: true}
  people: 400
strategy: sobol
budget: 128
