"""Runs scenarios over a study's calibrated sets, and reports on them. Start with `lifecycle.py`.

This is a probabilistic sensitivity analysis. Every scenario runs the same parameter draws with the
same seeds, so that differences between scenarios are paired.

| File | Job |
|---|---|
| `lifecycle.py` | Starts and resumes a prediction, and writes its folder |
| `calibration.py` | What a prediction takes from the finished study |
| `parameter_draws.py` | Draws the parameter sets |
| `scenarios.py` | Applies each scenario's changes to the model and the parameters |
| `children.py` | Draws new groups and steps, and moves a hierarchy with a scenario's changes |
| `runs.py` | Simulates the scenarios, and pairs their runs |
| `summaries.py` | Intervals, differences, and the parameters that drive them |
| `economics.py` | Cost-effectiveness |
| `report.py` | Charts and tables of the outputs |
| `conclusion.py` | Gathers all findings and warnings |
| `result.py` | `Prediction` |
"""
