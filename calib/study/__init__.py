"""Runs a planned study and writes its output folder. Start with `lifecycle.py`.

| File | Job |
|---|---|
| `lifecycle.py` | `start`, `resume` and `tell` |
| `record.py` | Writes study.json, and refuses a resume whose config, inputs or model have changed |
| `stages.py` | Runs the stages in turn |
| `stage_search.py` | Runs one stage's strategy, or replays it from its ledger |
| `reuse/` | Takes in earlier runs |
| `far_targets.py` | Checks that a fit has come near its targets |
| `validation.py` | Predicts the targets that were left out of the fit |
| `verdict.py` | Gathers the checks, and says what follows from them |
| `conclusion.py` | Makes the summary, the report's content and the result |
| `outputs.py` | The tables of the output folder |
| `result.py` | `Result` |
| `fitted_stage.py` | Loads a finished study's model again, and tells whether it has changed |
| `earlier_studies.py` | Warns of that, for a study that gives a prior or a stage's result |
| `comparison.py` | Ranks finished studies |
"""
