# What every study starts from. docs/reference/config.md describes the keys.
defaults:
  - backend: local
  - tracking: mlflow
  - strategy: null
  - _self_
  - experiment@_global_: null

seed: 0
budget: null
out: null
