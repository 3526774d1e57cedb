about: Transmission and recovery rates of an outbreak, from three made-up figures.

# Paths are relative to this file.
model:
  function: ../../model.py:simulate
targets: ../../targets.csv
distance: standard_error

parameters:
  beta: {low: 0.1, high: 1.5}
  gamma: {prior: "gamma(4, scale=0.06)"}
  people: 1000
  r0: {derive: beta / (1 - exp(-gamma))}
constraints:
  - r0 > 1

# Try another with strategy=NAME; `calib list` names them.
strategy: auto
budget: 10000
