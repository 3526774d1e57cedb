defaults:
  - /model: cervical
  - override /strategy: smc
  - _self_

about: Cervical cancer. An ensemble of standard multipliers on fitted curves, with predictive bands.

model:
  inputs: shipped:cervical/zambia
stages:
  - name: curves
    strategy: curves
    free: curves
    model: {solver: cohort}
  # Stage 1's curves allow an error of about 0.05 at best, which leaves an ensemble no room.
  - name: smooth
    strategy: {name: least_squares, tolerance: 0.01}
    # These few set the cause shares. The rest stay at their modes, or the curves would suit only
    # a corner of the priors, and the ensemble would miss the targets on one side.
    free: [curves, to_cancer]
    model: {solver: cohort, smoothing: 0.005}
  - name: standard
    main: true
    free: standard
settings:
  smc: {epsilon: 0.06, samples: 1000, budget: 400000}
