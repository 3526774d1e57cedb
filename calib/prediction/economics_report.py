"""The cost-effectiveness tables and charts of a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.errors import listed
from calib.prediction import economics
from calib.prediction.drivers import Drivers
from calib.prediction.report import driver_panel, number
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table

_MOST_DRAWN, _MOST_SAID = 1000, 3
_HEADINGS = {
    "scenario": "Scenario",
    "cost": "Cost",
    "effect": "Effect",
    "incremental_cost": "Added cost",
    "incremental_effect": "Added effect",
    "icer": "ICER",
    "status": "Status",
}


def describe_economics(
    names: Sequence[str],
    costs: Floats,
    effects: Floats,
    parameters: pd.DataFrame,
    given: Sequence[float],
    drivers: Drivers,
) -> Findings:
    """Axes of `costs` and `effects`: scenario, draw. `parameters` has a row for each draw."""
    whole, gaps = ~np.isnan(costs + effects).any(axis=0), (costs, effects)
    if not whole.any():
        text = "No draw has a finite cost and effect in every scenario, so they are not compared."
        return Findings(warnings=[text])
    costs, effects = costs[:, whole], effects[:, whole]
    ratios = economics.incremental_ratios(names, costs.mean(axis=1), effects.mean(axis=1))
    thresholds = economics.thresholds_for(ratios, costs, effects, given)
    accepted = economics.acceptability(names, costs, effects, thresholds)
    frontier = ratios[ratios["status"] == "frontier"]
    headlines = [
        f"{row.scenario} costs {number(row.icer)} for each unit of effect that it adds to "
        f"{cheaper}."
        for cheaper, row in zip(frontier["scenario"], frontier[1:].itertuples(), strict=False)
    ] or [_dominance(ratios)]
    for row in accepted[
        accepted["threshold"].isin(given[:_MOST_SAID]) & accepted["optimal"]
    ].itertuples():
        headlines.append(
            f"At {number(row.threshold)} a unit, {row.scenario} has the highest expected net "
            f"benefit, and is best in {row.probability:.0%} of the draws."
        )
    text = (
        "More effect counts as better. A scenario is dominated if another gives as much for no "
        "more, and extendedly dominated if a mix of two others does. Each ICER is a ratio of mean "
        "differences, against the row above."
    )
    columns: dict[str, Any] = {title: ratios[key].to_numpy() for key, title in _HEADINGS.items()}
    panels = [_plane(names, costs, effects, frontier, given), _curves(names, accepted)]
    content: list[str | Chart | Table] = [
        Table("Incremental cost-effectiveness ratios", columns),
        text,
        Chart("cost_effectiveness", "Cost-effectiveness", panels, columns=2),
    ]
    threshold = given[0] if given else float(np.median(thresholds))
    benefits = threshold * gaps[1] - gaps[0]
    table = drivers.of(names[1:], (benefits[1:] - benefits[0]).T)
    if panels := [
        driver_panel(f"{name} against {names[0]}", own)
        for name, own in table.groupby("output", sort=False)
    ]:
        title = f"What drives the net benefit, at {number(threshold)} a unit"
        content.append(Chart("net_benefit_drivers", title, panels, columns=2))
    files = {
        "cost_effectiveness.csv": ratios,
        "acceptability.csv": accepted,
        "costs.csv": pd.DataFrame(costs.T, columns=list(names)),
        "effects.csv": pd.DataFrame(effects.T, columns=list(names)),
        "parameters.csv": parameters[whole].reset_index(drop=True) if parameters.shape[1] else None,
    }
    metrics = {f"icer/{row.scenario}": row.icer for row in frontier[1:].itertuples()}
    return Findings(
        metrics, headlines, sections=[Section("Cost-effectiveness", content)], files=files
    )


def _dominance(ratios: pd.DataFrame) -> str:
    first = ratios.iloc[0]
    equal = ratios["scenario"][
        (ratios["cost"] == first["cost"]) & (ratios["effect"] == first["effect"])
    ]
    if len(equal) > 1:
        return f"The same cost and effect, which no scenario betters: {listed(equal)}."
    return f"{first['scenario']} dominates: no scenario has a lower cost or more effect."


def _plane(
    names: Sequence[str],
    costs: Floats,
    effects: Floats,
    frontier: pd.DataFrame,
    given: Sequence[float],
) -> Panel:
    x, y = effects - effects[0], costs - costs[0]
    marks = [Mark("hline", y=[0], colour="guide"), Mark("vline", [0], colour="guide")]
    marks += [
        Mark("cloud", x[at, :_MOST_DRAWN], y[at, :_MOST_DRAWN], colour=at)
        for at in range(1, len(names))
    ]
    if given:
        ends = np.array([min(x.min(), 0), max(x.max(), 0)])
        label = f"{number(given[0])} a unit"
        marks.append(Mark("line", ends, given[0] * ends, label=label, colour="guide", dashed=True))
    line = frontier["effect"] - effects[0].mean(), frontier["cost"] - costs[0].mean()
    marks += [
        Mark("line", line[0].to_numpy(), line[1].to_numpy(), label="frontier", colour="observed"),
        Mark("points", x.mean(axis=1), y.mean(axis=1), label="means", colour="observed"),
    ]
    return Panel(
        marks, "The plane", f"effect, less that of {names[0]}", f"cost, less that of {names[0]}"
    )


def _curves(names: Sequence[str], accepted: pd.DataFrame) -> Panel:
    chances = accepted["probability"].to_numpy().reshape(-1, len(names))
    best = accepted[accepted["optimal"]]
    x = best["threshold"].to_numpy()
    marks = [
        Mark("line", x, chances[:, at], label=name, colour=at) for at, name in enumerate(names)
    ]
    label = "highest expected net benefit"
    marks.append(
        Mark("line", x, best["probability"].to_numpy(), label=label, colour="guide", dashed=True)
    )
    across = "willingness to pay for a unit of effect"
    return Panel(marks, "Acceptability", across, "probability of being best", from_zero=True)
