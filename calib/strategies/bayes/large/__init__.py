"""The sampler of `bayes` for many parameters: Hamiltonian chains on a surrogate of the model.

Start with `sampler`, which runs the waves. `surrogate` learns the model's `responses` from its
`inputs`, by `regression` on those that `dependence` has found to matter. `density` joins that to
the exact prior and likelihood, `draws` runs the chains on it, and `verdict` judges the result.
"""
