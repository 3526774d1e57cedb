"""Optimisers that ask Optuna's tree-structured Parzen estimator for their trials.

- `tpe.py` runs it in batches, on any backend.
- `tune.py` runs it through Ray Tune, which `tune_trials.py` connects to the ledger.
- `optuna_adapter.py` translates between calib's parameters and Optuna's.

The last two import Ray or Optuna, and so load only when their strategy runs.
"""
