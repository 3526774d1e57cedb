defaults:
  - demography
  - _self_

about: The demography study with DEMOS's own marital totals, which no closed population can follow.

model:
  marital_growth: null
