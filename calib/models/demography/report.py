"""The files and charts of a demography study, whichever strategy found the shifts."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.models.demography.model import Microsimulation
from calib.models.demography.specification import Intercept, Specification
from calib.models.demography.steps import Projection
from calib.problem.blueprint import Fit
from calib.problem.findings import Chart, Findings, Mark, Panel, Section

_VISIBLE_GAP = 0.01
"""The chart flags a calibrated total whose relative error is above this."""


def describe(model: Microsimulation, fit: Fit) -> Findings:
    """Run the fitted shifts once more, for the totals, the final population and the intercepts."""
    specification, run = model.specification, model.run_with(fit.values)
    totals = pd.DataFrame(_totals(model, fit, run))
    intercepts, coefficient_files = _calibrated(specification, fit.values)
    persons, households = run.population.frames()
    files = {
        "totals.csv": totals,
        "intercepts.csv": intercepts,
        "population.parquet": persons,
        "households.parquet": households,
        **coefficient_files,
    }
    start = len(specification.population.people)
    metrics = {"people_at_start": start, "people_at_end": len(persons)}
    headline = (
        f"The population went from {start:,} in {specification.years[0] - 1} "
        f"to {len(persons):,} in {specification.years[-1]}."
    )
    section = Section(
        "Totals by year", [_totals_chart(totals), _shifts_chart(specification, fit.values)]
    )
    return Findings(metrics, [headline], sections=[section], files=files)


def _totals(model: Microsimulation, fit: Fit, run: Projection) -> Iterator[dict[str, Any]]:
    """Yield the rows of totals.csv."""
    targets = fit.main.problem.targets
    fitted = dict(zip(targets.names, targets.values, strict=True))
    for each in model.calibrations:
        goal = model.specification.goals[each.name]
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
    specification: Specification, values: Mapping[str, float]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the table of every intercept in every year, and each year's coefficient files."""
    rows, files = [], {}
    for year in specification.years:
        moved: dict[Intercept, float] = defaultdict(float)
        for goal in specification.goals.values():
            for name, steered in zip(
                goal.in_year(year).parameters, goal.shifts.values(), strict=True
            ):
                moved.update(dict.fromkeys(steered, values[name]))
        for name, model in specification.models.items():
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
            Mark(
                "line",
                years,
                rows["uncalibrated"],
                label="uncalibrated",
                colour="before",
                dots=True,
            ),
            Mark("line", years, rows["calibrated"], label="calibrated", dots=True),
            Mark("points", years, rows["observed"], label="observed", colour="observed"),
        ]
        off = rows[(rows["calibrated"] - rows["observed"]).abs() > _VISIBLE_GAP * rows["observed"]]
        if len(off):
            marks.append(
                Mark("points", off["year"], off["calibrated"], label="over 1% off", colour="flag")
            )
        name = total.replace("_", " ")
        panels.append(Panel(marks, name, "year", "share" if total.endswith("_share") else "total"))
    caption = "Expected totals. The uncalibrated ones come from a whole run without any shift."
    return Chart("totals", "Observed, uncalibrated and calibrated totals", panels, caption, 3)


def _shifts_chart(specification: Specification, values: Mapping[str, float]) -> Chart:
    panels, years = [], list(specification.years)
    for goal in specification.goals.values():
        for place, name in enumerate(goal.shifts):
            shifts = [values[goal.in_year(year).parameters[place]] for year in years]
            marks = [Mark("hline", y=[0], colour="guide"), Mark("line", years, shifts, dots=True)]
            panels.append(Panel(marks, name, "year", "shift"))
    caption = "Each year's shift is added to the intercept in the coefficient file."
    return Chart("shifts", "Intercept shifts", panels, caption, 3)
