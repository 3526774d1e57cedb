"""Cost-effectiveness: incremental ratios with dominance, and acceptability."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from calib.arrays import Floats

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
