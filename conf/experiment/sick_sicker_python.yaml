defaults: [sick_sicker, _self_]

about: The Sick-Sicker cohort model in Python, for a machine without R.

model:
  function: ../../experiments/sick_sicker/model.py:simulate
predict:
  model: {function: ../../experiments/sick_sicker/decision.py:simulate}
