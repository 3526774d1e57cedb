name: risk
_target_: calib.models.risk.RiskModel
about: An annual `rate` by stratum, and the `risks` whose relative risks multiply it.
