"""Turns what a user declares, in YAML or in Python, into a validated plan. Start with `study.py`.

| File | Job |
|---|---|
| `study.py`, `prediction.py` | The keys of a config, as typed settings |
| `parameters/`, `targets/` | The keys that declare parameters, and targets with their errors |
| `arguments.py` | Joins a Python call's arguments with its `config` |
| `components.py` | Finds the class of a model or a strategy from its name |
| `planner.py` | Loads all that a config names, and makes the plan |
| `plan.py` | The plan, which is all that the rest of calib sees of a config |
| `suitability.py` | What a stage is refused for, or warned of |
| `earlier_stage.py` | A stage whose result is taken from an earlier study |
| `schema.py` | The JSON Schema by which editors complete a config |
"""
