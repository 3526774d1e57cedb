defaults:
  - example_function
  - _self_

about: The same model as a numba function of a matrix.

model:
  function: ../../experiments/examples/waning_numba.py:simulate
  matrix: true
budget: 100000
