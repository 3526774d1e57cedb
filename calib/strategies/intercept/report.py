"""What the intercept strategies report: how each calibration went."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import listed
from calib.problem.findings import Chart, Colour, Findings, Mark, Panel, Section, Table
from calib.problem.structure import Calibration
from calib.strategies.intercept.rules import Solution

_LABELS = {"newton": "Newton", "log_ratio": "log ratio", "momentum": "momentum"}
_COLOURS: dict[str, Colour] = {"newton": 0, "log_ratio": 1, "momentum": 2}


def describe(solved: Mapping[Calibration, Solution], compared: Mapping[str, Solution]) -> Findings:
    """Report how each calibration went, in metrics, warnings, charts and two CSV files.

    Args:
        solved: The solution of each calibration.
        compared: By a calibration's name, the other method's solution in its first year.
    """
    if not solved:
        return Findings()
    endings = pd.DataFrame(
        {
            "year": each.year,
            "calibration": each.name,
            "method": solution.method,
            "updates": solution.updates,
            "error": solution.error,
            "tolerance": solution.tolerance,
            "status": solution.status,
        }
        for each, solution in solved.items()
    )
    metrics = {
        "calibrations": len(solved),
        "calibrations_met": sum(each.converged for each in solved.values()),
        "unreachable": sum(each.status == "unreachable" for each in solved.values()),
        "updates": int(endings["updates"].sum()),
        "most_updates": int(endings["updates"].max()),
    }
    warnings = [
        f"{_title(each)} ({listed(each.targets)}): {solution.reason}"
        for each, solution in solved.items()
        if solution.obstacle or not solution.converged
    ]
    columns = {heading.capitalize(): values.tolist() for heading, values in endings.items()}
    content: list[str | Chart | Table] = [
        _every_year(solved),
        *([_first_year(solved, compared)] if compared else []),
        Table("How each calibration ended", columns),
    ]
    files = {"calibrations.csv": endings, "iterations.csv": _iterations(solved)}
    return Findings(
        metrics, warnings=warnings, sections=[Section("Iterations", content)], files=files
    )


def _title(calibration: Calibration) -> str:
    if calibration.year:
        return f"Year {calibration.year}, {calibration.name}"
    return calibration.name.capitalize()


def _iterations(solved: Mapping[Calibration, Solution]) -> pd.DataFrame:
    rows: list[dict[str, Any]] = [
        {
            "year": each.year,
            "calibration": each.name,
            "method": solution.method,
            "update": update,
            "parameter": each.parameters[place],
            "shift": iteration.shifts[place],
            "total": each.targets[place],
            "observed": solution.targets[place],
            "expected": iteration.totals[place],
            "error": iteration.error,
        }
        for each, solution in solved.items()
        for update, iteration in enumerate(solution.iterations)
        for place in range(len(each.targets))
    ]
    return pd.DataFrame(rows)


def _course(solution: Solution) -> Mark:
    """Draw the error at each update as a line."""
    errors = np.array([each.error for each in solution.iterations])
    # A logarithmic axis has no place for an error of zero.
    shown = np.maximum(errors, 1e-13 * (float(solution.targets.max()) or 1.0))
    label, colour = _LABELS[solution.method], _COLOURS[solution.method]
    return Mark("line", np.arange(len(shown)), shown, label=label, colour=colour, dots=True)


def _every_year(solved: Mapping[Calibration, Solution]) -> Chart:
    """Chart every year's errors, with a panel for each kind of calibration."""
    marks: dict[str, list[Mark]] = {}
    for each, solution in solved.items():
        course = _course(solution)
        marks.setdefault(each.name, []).append(course)
        if not solution.converged:
            end = np.asarray(course.y)[-1:]
            marks[each.name].append(
                Mark("points", [solution.updates], end, label="target missed", colour="flag")
            )
    panels = [Panel(lines, name, "updates", "error", y_log=True) for name, lines in marks.items()]
    caption = "One line for each year." if any(each.year for each in solved) else ""
    return Chart("iterations", "Error by update", panels, caption, columns=3)


def _first_year(solved: Mapping[Calibration, Solution], compared: Mapping[str, Solution]) -> Chart:
    """Chart both methods' errors in the first year of each kind of calibration."""
    panels: dict[str, Panel] = {}
    for each, solution in solved.items():
        if each.name not in panels:
            marks = [_course(solution), _course(compared[each.name])]
            if each.rule.tolerance:
                label = "DEMOS's tolerance"
                marks.append(
                    Mark("hline", y=[each.rule.tolerance], label=label, colour="guide", dashed=True)
                )
            title = f"{each.name}, {each.year}"
            panels[each.name] = Panel(marks, title, "updates", "error", y_log=True)
    caption = (
        "Both methods start from the same people. The one that the study did not use is run only "
        "for this chart, and is not in the ledger."
    )
    title = "Newton's method and DEMOS's rules in the first year"
    return Chart("methods", title, list(panels.values()), caption, columns=3)
