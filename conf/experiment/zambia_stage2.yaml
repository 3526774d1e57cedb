defaults:
  - /model: cervical
  - override /strategy: least_squares
  - _self_

about: Cervical cancer, stage 2. Standard multipliers bring stage 1's curves to the levels.

model:
  inputs: shipped:cervical/zambia
stages:
  - name: curves
    strategy: curves
    free: curves
    model: {solver: cohort}
  - name: standard
    main: true
    free: standard
settings:
  least_squares: {tolerance: 0.001, budget: 20000}
