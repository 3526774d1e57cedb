"""The demography study's own files and charts, whatever strategy found the shifts."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.models.demography.model import Microsimulation
from calib.models.demography.scenario import Intercept, Scenario
from calib.models.demography.year import Run
from calib.problem.blueprint import Fit
from calib.problem.findings import Chart, Findings, Mark, Panel, Section

_VISIBLE_GAP = 0.01


def describe(model: Microsimulation, fit: Fit) -> Findings:
    scenario, run = model.scenario, model.run_with(fit.values)
    totals = pd.DataFrame(_totals(model, fit, run))
    intercepts, coefficient_files = _calibrated(scenario, fit.values)
    persons, households = run.population.frames()
    files = {
        "totals.csv": totals,
        "intercepts.csv": intercepts,
        "population.parquet": persons,
        "households.parquet": households,
        **coefficient_files,
    }
    start = len(scenario.population.people)
    metrics = {"people_at_start": start, "people_at_end": len(persons)}
    headline = (
        f"The population went from {start:,} in {scenario.years[0] - 1} "
        f"to {len(persons):,} in {scenario.years[-1]}."
    )
    section = Section(
        "Totals by year", [_totals_chart(totals), _shifts_chart(scenario, fit.values)]
    )
    return Findings(metrics, [headline], [], [section], files)


def _totals(model: Microsimulation, fit: Fit, run: Run) -> Iterator[dict[str, Any]]:
    targets = fit.main.problem.targets
    fitted = dict(zip(targets.names, targets.values, strict=True))
    for each in model.calibrations:
        goal = model.scenario.goals[each.name]
        for total, name, given in zip(
            goal.totals, each.targets, goal.observed[each.year], strict=True
        ):
            yield {
                "year": each.year,
                "total": total,
                "observed": fitted.get(name, given),
                "uncalibrated": model.uncalibrated()[name],
                "calibrated": run.expected[name],
                "drawn": run.drawn[name],
            }


def _calibrated(
    scenario: Scenario, values: Mapping[str, float]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Every intercept in every year, and each year's coefficient files."""
    rows, files = [], {}
    for year in scenario.years:
        moved: dict[Intercept, float] = defaultdict(float)
        for goal in scenario.goals.values():
            for name, steered in zip(
                goal.in_year(year).parameters, goal.shifts.values(), strict=True
            ):
                moved.update(dict.fromkeys(steered, values[name]))
        for name, model in scenario.models.items():
            shifts = np.array([moved[name, outcome] for outcome in model.outcomes])
            files[f"coefficients/{year}/{model.file_name}"] = model.shifted(shifts)
            rows += [
                (year, name, outcome, original, shift, original + shift)
                for outcome, original, shift in zip(
                    model.outcomes, model.values[:, 0], shifts, strict=True
                )
            ]
    headings = ["year", "model", "outcome", "original", "shift", "intercept"]
    return pd.DataFrame(rows, columns=headings), files


def _totals_chart(totals: pd.DataFrame) -> Chart:
    panels = []
    for total, rows in totals.groupby("total", sort=False):
        years = rows["year"]
        marks = [
            Mark("line", years, rows["uncalibrated"], (), "uncalibrated", "before", dots=True),
            Mark("line", years, rows["calibrated"], (), "calibrated", "after", dots=True),
            Mark("points", years, rows["observed"], (), "observed", "observed"),
        ]
        off = rows[(rows["calibrated"] - rows["observed"]).abs() > _VISIBLE_GAP * rows["observed"]]
        if len(off):
            marks.append(Mark("points", off["year"], off["calibrated"], (), "over 1% off", "flag"))
        name = total.replace("_", " ")
        panels.append(Panel(marks, name, "year", "share" if total.endswith("_share") else "total"))
    caption = "Expected totals. The uncalibrated ones come from a whole run without any shift."
    return Chart("totals", "Observed, uncalibrated and calibrated totals", panels, caption, 3)


def _shifts_chart(scenario: Scenario, values: Mapping[str, float]) -> Chart:
    panels, years = [], list(scenario.years)
    for goal in scenario.goals.values():
        for place, name in enumerate(goal.shifts):
            shifts = [values[goal.in_year(year).parameters[place]] for year in years]
            marks = [Mark("hline", y=[0], colour="guide"), Mark("line", years, shifts, dots=True)]
            panels.append(Panel(marks, name, "year", "shift"))
    caption = "Each year's shift is added to the intercept in the coefficient file."
    return Chart("shifts", "Intercept shifts", panels, caption, 3)
