"""Cost-effectiveness: incremental ratios with dominance, acceptability curves, and their report.

The acceptability curves and their frontier follow Fenwick, Claxton and Sculpher (2001, Health
Economics). Throughout, the axes of `costs` and `effects` are scenario and draw, unless they are
means.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.errors import listed
from calib.prediction.report import driver_panel, number
from calib.prediction.summaries import Drivers
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table

_THRESHOLDS = 101
"""The points on an acceptability curve."""
_MOST_PLOTTED = 1000
"""The most draws of a scenario on the cost-effectiveness plane."""
_MOST_HEADLINES = 3
"""How many of the user's thresholds get a headline."""


def incremental_ratios(names: Sequence[str], costs: Floats, effects: Floats) -> pd.DataFrame:
    """Find the efficient frontier from mean costs and effects, and the ratio of each step on it.

    >>> table = incremental_ratios("abcd", np.array([0.0, 90, 100, 120]), np.array([0.0, 1, 2, 1]))
    >>> table["status"].tolist(), float(table["icer"][1])
    (['frontier', 'frontier', 'extendedly dominated', 'dominated'], 50.0)
    """
    status = np.full(len(names), "frontier", dtype=object)
    frontier: list[int] = []

    def ratio(one: int, other: int) -> float:
        return float((costs[other] - costs[one]) / (effects[other] - effects[one]))

    # From the cheapest up, and among equal costs from the most effective down.
    for each in np.lexsort((-effects, costs)).tolist():
        if frontier and effects[each] <= effects[frontier[-1]]:
            status[each] = "dominated"
            continue
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], each):
            status[frontier.pop()] = "extendedly dominated"
        frontier.append(each)
    table = pd.DataFrame({"scenario": list(names), "cost": costs, "effect": effects})
    table = table.assign(incremental_cost=np.nan, incremental_effect=np.nan, icer=np.nan)
    for one, other in pairwise(frontier):
        steps = [costs[other] - costs[one], effects[other] - effects[one], ratio(one, other)]
        table.loc[other, ["incremental_cost", "incremental_effect", "icer"]] = steps
    others = [each for each in np.argsort(costs, kind="stable").tolist() if each not in frontier]
    return table.assign(status=status).iloc[frontier + others].reset_index(drop=True)


def _threshold_grid(
    ratios: pd.DataFrame, costs: Floats, effects: Floats, given: Sequence[float]
) -> Floats:
    """Thresholds from 0 to a round number beyond the largest ratio, with the `given` ones."""
    largest = ratios["icer"].max()
    if not largest > 0:
        # One scenario dominates, so the typical differences have to give the scale.
        cost, effect = (np.abs(each - each[0]).mean() for each in (costs, effects))
        largest = cost / effect if cost and effect else 1.0
    top = max(2 * largest, 1.25 * max(given, default=0))
    unit = 10 ** np.floor(np.log10(top))
    grid = np.linspace(0, np.ceil(top / unit) * unit, _THRESHOLDS)
    return np.union1d([float(f"{each:.6g}") for each in grid], given)


def acceptability(
    names: Sequence[str], costs: Floats, effects: Floats, thresholds: Floats
) -> pd.DataFrame:
    """Each scenario's chance of the highest net benefit, and which has the highest on average."""
    probabilities, net_benefits, optimal = [], [], []
    for threshold in thresholds.tolist():
        benefits = threshold * effects - costs
        highest, means = benefits == benefits.max(axis=0), benefits.mean(axis=1)
        # Scenarios that tie in a draw share it.
        probabilities.append((highest / highest.sum(axis=0)).mean(axis=1))
        net_benefits.append(means)
        optimal.append(np.arange(len(names)) == means.argmax())
    columns = {
        "threshold": np.repeat(thresholds, len(names)),
        "scenario": list(names) * len(thresholds),
        "probability": np.concatenate(probabilities),
        "net_benefit": np.concatenate(net_benefits),
        "optimal": np.concatenate(optimal),
    }
    return pd.DataFrame(columns)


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
    *,
    costs: Floats,
    effects: Floats,
    parameters: pd.DataFrame,
    thresholds: Sequence[float],
    drivers: Drivers,
) -> Findings:
    """Analyse cost-effectiveness. `parameters` has a row for each draw."""
    complete = ~np.isnan(costs + effects).any(axis=0)
    if not complete.any():
        text = "No draw has a finite cost and effect in every scenario, so they are not compared."
        return Findings(warnings=[text])
    # The drivers need a value, if only NaN, for each draw that they were prepared with.
    all_costs, all_effects = costs, effects
    costs, effects = costs[:, complete], effects[:, complete]
    ratios = incremental_ratios(names, costs.mean(axis=1), effects.mean(axis=1))
    grid = _threshold_grid(ratios, costs, effects, thresholds)
    curves = acceptability(names, costs, effects, grid)
    frontier = ratios[ratios["status"] == "frontier"]
    text = (
        "More effect counts as better. A scenario is dominated if another gives as much for no "
        "more, and extendedly dominated if a mix of two others does. Each ICER is a ratio of mean "
        "differences, against the row above."
    )
    columns: dict[str, Any] = {title: ratios[key].to_numpy() for key, title in _HEADINGS.items()}
    panels = [_plane(names, costs, effects, frontier, thresholds), _curves(names, curves)]
    threshold = thresholds[0] if thresholds else float(np.median(grid))
    content: list[str | Chart | Table] = [
        Table("Incremental cost-effectiveness ratios", columns),
        text,
        Chart("cost_effectiveness", "Cost-effectiveness", panels, columns=2),
        *_driver_charts(names, threshold * all_effects - all_costs, threshold, drivers),
    ]
    files = {
        "cost_effectiveness.csv": ratios,
        "acceptability.csv": curves,
        "costs.csv": pd.DataFrame(costs.T, columns=list(names)),
        "effects.csv": pd.DataFrame(effects.T, columns=list(names)),
    }
    if parameters.shape[1]:
        files["parameters.csv"] = parameters[complete].reset_index(drop=True)
    return Findings(
        metrics={f"icer/{row.scenario}": row.icer for row in frontier[1:].itertuples()},
        headlines=_headlines(ratios, curves, thresholds),
        sections=[Section("Cost-effectiveness", content)],
        files=files,
    )


def _headlines(
    ratios: pd.DataFrame, curves: pd.DataFrame, thresholds: Sequence[float]
) -> list[str]:
    """A sentence on each step of the frontier, and on the best scenario at each threshold."""
    frontier = ratios[ratios["status"] == "frontier"]
    headlines = [
        f"{dearer.scenario} costs {number(dearer.icer)} for each unit of effect that it adds to "
        f"{cheaper.scenario}."
        for cheaper, dearer in pairwise(frontier.itertuples())
    ]
    if not headlines:
        headlines.append(_dominance(ratios))
    best = curves[curves["threshold"].isin(thresholds[:_MOST_HEADLINES]) & curves["optimal"]]
    return headlines + [
        f"At {number(row.threshold)} a unit, {row.scenario} has the highest expected net "
        f"benefit, and is best in {row.probability:.0%} of the draws."
        for row in best.itertuples()
    ]


def _driver_charts(
    names: Sequence[str], benefits: Floats, threshold: float, drivers: Drivers
) -> list[Chart]:
    """What drives each scenario's incremental net benefit, if anything does."""
    table = drivers.of(names[1:], (benefits[1:] - benefits[0]).T)
    panels = [
        driver_panel(f"{name} against {names[0]}", rows)
        for name, rows in table.groupby("output", sort=False)
    ]
    title = f"What drives the net benefit, at {number(threshold)} a unit"
    return [Chart("net_benefit_drivers", title, panels, columns=2)] if panels else []


def _dominance(ratios: pd.DataFrame) -> str:
    """The headline for a frontier of one scenario."""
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
    """The cost-effectiveness plane against the first scenario, with the first `given` threshold."""
    x, y = effects - effects[0], costs - costs[0]
    marks = [Mark("hline", y=[0], colour="guide"), Mark("vline", [0], colour="guide")]
    marks += [
        Mark("cloud", x[at, :_MOST_PLOTTED], y[at, :_MOST_PLOTTED], colour=at)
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
    """The acceptability curves, and their frontier."""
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
