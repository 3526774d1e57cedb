"""What a study and a prediction share while they run. Start with `folder.py`.

| File | Job |
|---|---|
| `folder.py` | `RunFolder`, which locks, records and tracks an output folder |
| `workers.py` | Chooses the backend, packs what workers need, and reports progress |
| `external.py` | Hands out the runs of a model that the user runs, and takes back the results |
| `run_tables.py` | Reads tables that have a row for each run |
"""
