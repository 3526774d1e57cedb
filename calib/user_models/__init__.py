"""Runs a user's own model: a Python or R function, or a program. Start with `settings.py`.

| File | Job |
|---|---|
| `settings.py` | `Function`, `Command` and `External`, by which a user describes a model |
| `function.py` | Calls a Python function in the way that its signature asks for |
| `sources.py` | Finds, loads, pickles and hashes the user's Python code |
| `command.py`, `program_output.py` | Run a program once for each call, and read what it wrote |
| `resident.py`, `protocol.py` | Keep a program alive between calls, and exchange values with it |
| `r_session.py` | Recognises a program in R, and finds the versions of R and its packages |
| `worker.R` | The resident program that serves an R function |

Each kind implements `UserModel`, from `calib.problem.model`. The engine calls it in a sandbox.
"""
