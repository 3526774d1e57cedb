"""Copies output folders to MLflow. Start with `tracker.py`.

Tracking only reads a folder, and does so from another process. So it can neither slow a search nor
lose one, and any folder can be logged later.

| File | Job |
|---|---|
| `settings.py` | The `tracking` key, and the store that it names |
| `tracker.py` | The study's side: gives orders to the other process, and links to the UI |
| `process.py` | That process, and how it is started early |
| `runs.py` | Logs a study, a prediction or a comparison as a run, and fetches runs back |
| `content.py` | Puts a folder's content into the forms that MLflow accepts |
| `store.py` | Opens the store. Only this file imports MLflow |
| `view.py` | The columns and the order of MLflow's table of runs |
| `ui.py` | Serves MLflow's user interface |
"""
