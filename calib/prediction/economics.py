"""Cost-effectiveness: incremental ratios with dominance, and acceptability."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.errors import listed
from calib.prediction import economics
from calib.prediction.report import driver_panel, number
from calib.prediction.summaries import Drivers
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table

_THRESHOLDS = 101


def incremental_ratios(names: Sequence[str], costs: Floats, effects: Floats) -> pd.DataFrame:
    """From mean costs and effects. Each ratio is against the next cheaper scenario on the frontier.

    >>> table = incremental_ratios("abcd", np.array([0.0, 90, 100, 120]), np.array([0.0, 1, 2, 1]))
    >>> table["status"].tolist(), float(table["icer"][1])
    (['frontier', 'frontier', 'extendedly dominated', 'dominated'], 50.0)
    """
    status, frontier = np.full(len(names), "frontier", dtype=object), list[int]()

    def ratio(one: int, other: int) -> float:
        return float((costs[other] - costs[one]) / (effects[other] - effects[one]))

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


def thresholds_for(
    ratios: pd.DataFrame, costs: Floats, effects: Floats, given: Sequence[float]
) -> Floats:
    """From 0 to beyond the largest ratio. Axes of `costs` and `effects`: scenario, draw."""
    sizes = [np.abs(each - each[0]).mean() for each in (costs, effects)]
    largest = ratios["icer"].max()
    if not largest > 0:
        largest = sizes[0] / sizes[1] if all(sizes) else 1.0
    top = max(2 * largest, 1.25 * max(given, default=0))
    unit = 10 ** np.floor(np.log10(top))
    grid = np.linspace(0, np.ceil(top / unit) * unit, _THRESHOLDS)
    return np.union1d([float(f"{each:.6g}") for each in grid], given)


def acceptability(
    names: Sequence[str], costs: Floats, effects: Floats, thresholds: Floats
) -> pd.DataFrame:
    """Each scenario's chance of the highest net benefit, and which has the highest on average."""
    parts = []
    for threshold in thresholds.tolist():
        benefits = threshold * effects - costs
        highest, means = benefits == benefits.max(axis=0), benefits.mean(axis=1)
        chances = (highest / highest.sum(axis=0)).mean(axis=1)
        parts.append([chances, means, np.arange(len(names)) == means.argmax()])
    chances, means, best = np.concatenate(parts, axis=1)
    columns = {
        "threshold": np.repeat(thresholds, len(names)),
        "scenario": list(names) * len(thresholds),
        "probability": chances,
        "net_benefit": means,
        "optimal": best.astype(bool),
    }
    return pd.DataFrame(columns)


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
