defaults:
  - /model: cervical
  - override /strategy: curves
  - _self_

about: Cervical cancer, stage 1. Curve multipliers bend each series to its changes by age.

model:
  inputs: shipped:cervical/zambia
free: curves
