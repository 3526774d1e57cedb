"""Turns a result into plots, tables and one HTML page.

Models and strategies describe what they found as data (`calib.problem.findings`). These files add
what every study shows:

- `overview.py`: the fit to the targets, and the course of the search.
- `posterior/`: the posterior, whichever method drew it.
- `validation.py`: predictions of the targets that were not fitted.
- `appendix.py`: methods and tables for a paper.
- `summary_text.py`: the first line, the estimates and the warnings, in few words.
- `comparison/`: several runs, or several models, side by side.

These files present it:

- `page.py` writes the HTML page and report.json. Start there.
- `charts.py` draws a chart with matplotlib, and `drawing.py` shares that work between processes.
- `fonts.py` finds fonts for names in other scripts.
- `terminal.py`, `notebook.py` and `arviz_export.py` serve a terminal, a notebook and ArviZ.
"""
