"""Sets several finished studies side by side. Start with `strategies.py`.

| File | Job |
|---|---|
| `runs.py` | One compared run, and the tables of estimates |
| `agreement.py` | Finds the most trusted posterior, and tests whether converged runs agree |
| `contract.py` | `Comparison`, which the next three implement |
| `strategies.py` | Ranks strategies and seeds on the same targets |
| `models.py` | Ranks models by their evidence |
| `studies.py` | Lists the runs of a sweep over different targets |
| `charts.py` | The charts of those pages |
"""
