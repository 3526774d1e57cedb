name: coverage
_target_: calib.strategies.diagnostics.coverage.Coverage
about: Tests on simulated data whether a method's intervals cover the truth.
_purpose_: Exploring and checking
_method_: repeated calibration to simulated data
