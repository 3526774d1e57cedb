"""Reads targets, likelihoods and distances as users declare them. Start with `declarations.py`.

| File | Job |
|---|---|
| `declarations.py` | The `targets` key: inline values, and their record in config.yaml |
| `table.py` | Works out what each column of a table of targets is |
| `reading.py` | The steps that both readers share: ranges, and repeated observations |
| `ranges.py` | Tells a range from two groups, and suits it to its likelihood |
| `selection.py` | The `fit` key |
| `likelihood.py`, `distance.py` | The keys of those names |
| `covariance.py` | A covariance matrix, wherever one may be given |
| `splitting.py` | `calib.split`, which prepares targets by splitting totals into parts |
"""
