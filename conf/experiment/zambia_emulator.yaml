defaults:
  - /model: cervical
  - override /strategy: emulator
  - _self_

about: Cervical cancer. A posterior of the microsimulation from 400 runs, with assumed errors.

model:
  inputs: shipped:cervical/zambia
stages:
  # The curves are fitted on the cohort solver, as in zambia_posterior.
  - name: curves
    strategy: curves
    free: curves
  - name: smooth
    strategy: {name: least_squares, tolerance: 0.01}
    free: [curves, to_cancer]
    model: {smoothing: 0.005}
  - name: standard
    main: true
    free: standard
    model: {solver: microsim}
    # The targets come without errors. This one is assumed: about 20% of each value, at weight 1.
    likelihood: {name: lognormal, log_sd: 0.2}
settings:
  emulator: {budget: 400}
