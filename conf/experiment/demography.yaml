defaults:
  - /model: demography
  - override /strategy: intercept
  - _self_

about: A population microsimulation. Intercepts shift each year until the totals match.
