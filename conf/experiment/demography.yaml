defaults:
  - /model: demography
  - override /strategy: intercept
  - _self_

about: A population microsimulation. Intercepts shift each year until the totals match.

model:
  # The example's own married and divorced totals also move by migration, which the model lacks.
  marital_growth: 0.01
