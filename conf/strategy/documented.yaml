name: documented
_target_: calib.strategies.intercept.Documented
about: DEMOS's log-ratio and momentum rules for intercepts, one for each total.
