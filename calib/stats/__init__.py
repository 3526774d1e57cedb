"""Statistics that know nothing of models or studies.

- `weighted`: quantiles, moments and diagnostics of a weighted sample.
- `resampling`: systematic resampling, and thinning without repeats.
- `chains`: R-hat and effective sample sizes of Markov chains.
- `mixture` and `mixture_fitting`: mixtures of normal or Student distributions.
- `regression`: cross-validated ridge regression.
- `replicates`: a model's noise, from repeated runs.
- `derivatives`: finite differences.
"""
