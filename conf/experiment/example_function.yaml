about: Your own model as a plain Python function. Antibodies wane after vaccination.

model:
  function: ../../experiments/examples/waning.py:one
  size: people
targets: ../../experiments/examples/targets.csv
distance: standard_error
parameters:
  take: {low: 0.5, high: 1}
  waning: {low: 0.01, high: 1, log: true}
  people: 400
strategy: smc
budget: 20000
