name: newton
_target_: calib.strategies.intercept.Newton
about: Solves each year's intercept shifts on expected counts. For a population microsimulation.
