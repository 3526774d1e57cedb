defaults:
  - flu_beta
  - override /strategy: bayes
  - _self_

about: Influenza in three regions. The posterior of transmission, from the counts' Poisson likelihood.
