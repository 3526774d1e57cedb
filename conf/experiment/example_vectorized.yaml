defaults:
  - example_function
  - _self_

about: The same model as a vectorised NumPy function.

model:
  function: ../../experiments/examples/waning.py:many
  vectorized: true
budget: 200000
