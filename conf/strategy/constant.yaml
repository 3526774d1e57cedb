name: constant
_target_: calib.strategies.intercept.Constant
about: Solves in closed form the constants that keep mean rates unchanged under risks.
_purpose_: Curves, totals and constants
_method_: solving for calibration constants in closed form
