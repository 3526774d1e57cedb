name: constant
_target_: calib.strategies.intercept.Constant
about: Solves in closed form the constants that keep mean rates unchanged under risks.
