defaults:
  - /model: risk
  - override /strategy: constant
  - _self_

about: Three correlated risks on one rate. A constant per stratum keeps the mean rate unchanged.

model:
  rate: shipped:risk/incidence.csv
  affected_entity: heart_disease
  affected_measure: incidence_rate
  correlation: 0.4
  days: 30
  risks:
    smoking:
      exposure: shipped:risk/smoking_exposure.csv
      relative_risk: shipped:risk/smoking_relative_risk.csv
    diabetes:
      exposure: shipped:risk/diabetes_exposure.csv
      relative_risk: 2
    blood_pressure:
      exposure: shipped:risk/blood_pressure_mean.csv
      sd: 15
      relative_risk: shipped:risk/blood_pressure_relative_risk.csv
      tmred: {min: 110, max: 120}
      relative_risk_scalar: 10
