name: newton
_target_: calib.strategies.intercept.Newton
about: Solves for one parameter per total, year by year if they have years. For intercepts.
_purpose_: Curves, totals and constants
_method_: Newton's method on the expected totals
