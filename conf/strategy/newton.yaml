name: newton
_target_: calib.strategies.intercept.Newton
about: Solves for one parameter per total, year by year if they have years. For intercepts.
