"""Stores every evaluation in order, so that a study can resume. Start with `storage.py`.

| File | Job |
|---|---|
| `storage.py` | The `Ledger`: its Parquet parts, and the records of how its runs were drawn |
| `rows.py` | Evaluations in memory, and their columns in a table |
| `temporary.py` | Holds the parts of a study that has no output folder |
"""
