"""The misfit, group by group."""

from typing import Any

import numpy as np

from calib.problem.blueprint import StageResult
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table

_MOST_BARS = 40


def describe_groups(stage: StageResult) -> Findings:
    import pandas as pd

    distance, targets = stage.problem.distance, stage.problem.targets
    if (groups := distance.groups) is None or not np.isfinite(stage.simulated).any():
        return Findings()
    fitted, residuals = targets.weights > 0, distance.residuals(stage.simulated[None])[0]
    misfits = groups.total(np.abs(residuals) ** distance.power)
    shares = 100 * misfits / (misfits.sum() or 1)
    columns: dict[str, Any] = {
        groups.key: groups.labels,
        "targets": groups.total(fitted.astype(float)).astype(int),
        "observed": groups.total(np.where(fitted, targets.values, 0)),
        "simulated": groups.total(np.where(fitted, stage.simulated, 0)),
        "misfit": misfits,
        "share of the misfit, %": shares.round(1),
    }
    worst = np.argsort(-misfits, kind="stable")[:_MOST_BARS]
    panel = Panel(
        [Mark("bars", np.arange(len(worst)), misfits[worst])],
        x_label=groups.key,
        y_label="misfit",
        x_ticks=[groups.labels[each] for each in worst],
        from_zero=True,
    )
    title = f"Misfit by {groups.key}"
    text = (
        "Each group is scaled to count alike: a misfit of 1 is no better than the mean of its own "
        "data, and 0 is a perfect fit. Observed and simulated are sums over its targets."
    )
    table = Table(title, {heading.capitalize(): each for heading, each in columns.items()})
    named = zip(groups.labels, misfits.tolist(), strict=True)
    return Findings(
        {f"misfit_{label}": value for label, value in named if len(misfits) <= _MOST_BARS},
        sections=[Section(title, [text, Chart("misfit", title, [panel], columns=1), table])],
        files={"misfit.csv": pd.DataFrame(columns)},
    )
