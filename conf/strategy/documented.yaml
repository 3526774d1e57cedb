name: documented
_target_: calib.strategies.intercept.Documented
about: DEMOS's log-ratio and momentum rules for intercepts, one for each total.
_purpose_: Curves, totals and constants
_method_: DEMOS's update rules for intercepts
