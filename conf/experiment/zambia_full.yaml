defaults:
  - /model: cervical
  - override /strategy: least_squares
  - _self_

about: Cervical cancer in full. Both stages in turn, a smoothing fit, and a confirming microsimulation.

model:
  inputs: shipped:cervical/zambia
  smoothing: 0.06
stages:
  - name: rounds
    repeat: 10
    tolerance: 0.1
    stages:
      - name: curves
        strategy: curves
        free: curves
        model: {solver: cohort}
      - name: standard
        strategy: {name: least_squares, tolerance: 0.01}
        free: standard
        # The error alone shrinks by a steady share each round. With the penalty, it levels off.
        model: {solver: cohort, smoothing: 0.06}
  # Curves and standard multipliers must move together for the curves to get smoother.
  - name: smooth
    main: true
    free: [curves, standard]
  - name: confirm
    strategy: confirm
    model: {solver: microsim, women: 1000000, smoothing: 0}
settings:
  least_squares: {tolerance: 0.01, budget: 40000}
