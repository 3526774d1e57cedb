"""The chart and table of a sampler's progress, which look alike for every sampler."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from calib.problem.findings import Chart, Mark, Panel, Table


def history_content(
    step: str,
    title: str,
    simulations: Sequence[int],
    series: Mapping[str, Sequence[float]],
    *,
    columns: Mapping[str, ArrayLike] | None = None,
    panels: Sequence[Panel] = (),
    caption: str = "",
) -> list[str | Chart | Table]:
    """A panel and a column for each series, for a section of the report.

    Args:
        step: What the sampler calls a step, such as "Generation". Its plural names the plot's file.
        title: The chart's title.
        simulations: How many had been used by the end of each step.
        series: Values by step. The first, such as a tolerance, is drawn on a log scale if it can
            be.
        columns: Further columns for the table alone.
        panels: Further panels for the chart alone.
        caption: The chart's caption.
    """
    steps = np.arange(1, len(simulations) + 1)
    drawn = []
    for place, (name, values) in enumerate(series.items()):
        # A temperature is 0 at first, which a log scale leaves out.
        first = int(np.argmax(np.asarray(values) > 0))
        log = place == 0 and min(values[first:]) > 0
        shown = slice(first if log else 0, None)
        line = Mark("line", steps[shown], values[shown], dots=True)
        drawn.append(Panel([line], name, step, y_log=log, from_zero=not log))
    table = {step: steps, "Simulations so far": simulations, **series, **(columns or {})}
    return [
        Chart(f"{step.lower()}s", title, [*drawn, *panels], caption, columns=3),
        Table(f"{step}s", table),
    ]
