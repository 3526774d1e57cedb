"""The sampler of `bayes` for many parameters: Hamiltonian chains on a surrogate of the model.

Start with `sampler`. `surrogate` learns the model's `responses` from the `inputs` that `dependence`
has found to matter, on the runs in `training`, by `regression` or a `quadratic`. `density` joins
that to the exact prior and likelihood, with `levels` for hierarchies. `draws` runs the chains on
it, `waves` combines the weighted runs, and `verdict` judges them.
"""
