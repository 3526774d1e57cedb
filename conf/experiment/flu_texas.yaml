defaults:
  - /model: metapop
  - override /strategy: least_squares
  - _self_

about: Influenza in Texas, 2024-25. Fits weekly admissions, then IHR by age. Try model.regions=Oklahoma.

model:
  inputs: shipped:flu/state.yaml
  observed: shipped:flu/season_2024_25.csv
  start: inputs
stages:
  # It runs first, so that nothing from the last weeks reaches it.
  - name: hold_out
    model: {hold_out: 6, stochastic: false}
    free: [beta, seed_scale, severity]
    strategy: {name: least_squares, starts: 5}
  - name: totals
    main: true
    free: [beta, seed_scale, severity]
  - name: by_age
    model: {loss: location_age, stochastic: false}
    free: [ihr]
    strategy: {name: least_squares}
settings:
  least_squares: {starts: 5, restarts: 1}
  # A posterior needs simulations that are as noisy as the counts.
  smc: &noisy {model: {stochastic: true}}
  rejection: *noisy
  mcmc: *noisy
