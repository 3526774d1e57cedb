name: coverage
_target_: calib.strategies.aids.coverage.Coverage
about: An aid. Tests on simulated data whether a method's intervals cover the truth.
