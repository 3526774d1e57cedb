"""Sequential neural likelihood estimation (Papamakarios, Sterratt and Murray 2019, AISTATS).

`rounds` runs the model, and trains a `likelihood` on what it gives: the outputs' `encoding`, and an
ensemble of `networks` for their `density`. `method` makes the posterior, which `validation` checks.
Only `strategy` and `sizes` can be imported without JAX.
"""
