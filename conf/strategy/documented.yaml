name: documented
_target_: calib.strategies.intercept.Documented
about: DEMOS's log-ratio and momentum rules for intercepts, with the settings of its config.
