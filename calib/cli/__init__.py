"""The command line. Start with `main.py`, which names the function behind each verb.

| File | Job |
|---|---|
| `run.py` | Runs a study or a sweep |
| `check.py` | `check` |
| `stored.py` | `resume`, `tell`, `predict` and `report`, which act on an output folder |
| `compare.py` | `compare` |
| `starter.py` | `list`, `init` and `schema` |
| `ui.py` | `ui` |
| `compose.py` | Builds a config from an experiment and the words on the command line |
| `loading.py` | Reads config files through Hydra, which no other package imports |
"""
