"""What the report shows of an IMABC search."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Floats
from calib.inference.history import history_content
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.strategies.abc.imabc.intervals import Intervals
from calib.strategies.abc.imabc.sampler import IMABCIteration
from calib.targets.targets import Targets

_MOST_PANELS = 12
_MOST_ROWS = 200


def relative_widths(intervals: Intervals, bounds: Floats) -> Floats:
    """Each fitted target's width as a share of its starting width."""
    before, after = np.diff(intervals.start, axis=0)[0], np.diff(bounds, axis=0)[0]
    counted = np.isfinite(before) & (before > 0)
    return np.asarray(after[counted] / before[counted]) if counted.any() else np.ones(1)


def traced(intervals: Intervals, iteration: IMABCIteration) -> dict[str, float]:
    """The figures of one iteration, for trace.csv."""
    return {
        "interval_width": float(np.median(relative_widths(intervals, iteration.bounds))),
        "acceptance": iteration.acceptance,
        "effective_sample_size": iteration.effective_size,
        "pool": iteration.pool,
    }


def describe_search(
    targets: Targets, intervals: Intervals, history: Sequence[IMABCIteration]
) -> Findings:
    """The report's section on the intervals and the iterations, and target_intervals.csv."""
    import pandas as pd

    stop = np.where(intervals.derived, intervals.current, intervals.stop)
    fitted, reached = targets.weights > 0, ~intervals.unreached
    columns = {"name": np.array(targets.names, dtype=object), "observed": targets.values}
    for label, bounds in {
        "start": intervals.start,
        "stop": stop,
        "last": intervals.current,
    }.items():
        columns |= {f"{label}_low": bounds[0], f"{label}_high": bounds[1]}
    frame = pd.DataFrame(columns | {"stop_from": intervals.origins, "reached": reached})[fitted]
    by_interest = np.flatnonzero(fitted)[np.argsort(reached[fitted], kind="stable")]
    shown = frame.loc[np.sort(by_interest[:_MOST_ROWS])]
    headings = {str(key).replace("_", " ").capitalize(): shown[key].tolist() for key in shown}
    text = "A draw is accepted when every simulated target lies in its interval, ends included."
    if derived := int(intervals.derived.sum()):
        text += (
            f" For {derived:,} of the targets no interval or standard error was given, so theirs "
            "are the narrowest that the budget could fill."
        )

    panels = [
        _narrowing(targets.names[place], place, intervals, history)
        for place in np.sort(by_interest[:_MOST_PANELS])
    ]
    caption = f"{len(panels)} of {len(frame):,} targets." if len(panels) < len(frame) else ""
    rows = [traced(intervals, each) for each in history]
    series = {
        "Median width, over the start's": [row["interval_width"] for row in rows],
        "Acceptance rate": [each.acceptance for each in history],
        "Effective sample size": [each.effective_size for each in history],
    }
    spent, pool = [each.simulations for each in history], {"Pool": [each.pool for each in history]}
    content: list[str | Chart | Table] = [
        text,
        Table("Intervals; target_intervals.csv has all", headings),
        Chart("target_intervals", "Intervals by iteration", panels, caption),
        *history_content("Iteration", "IMABC by iteration", spent, series, columns=pool),
    ]
    return Findings(
        {"iterations": len(history), "intervals_unreached": int((~reached).sum())},
        sections=[Section("Target intervals and iterations", content)],
        files={"target_intervals.csv": frame.reset_index(drop=True)},
    )


def _narrowing(
    name: str, place: int, intervals: Intervals, history: Sequence[IMABCIteration]
) -> Panel:
    low, high = np.array([each.bounds[:, place] for each in history]).T
    # Each iteration is a step, so that even a single one shows.
    x = np.repeat(np.arange(len(history) + 1) + 0.5, 2)[1:-1]
    marks = [
        Mark("band", x, np.repeat(low, 2), np.repeat(high, 2), label="accepted"),
        Mark("hline", y=[intervals.values[place]], label="observed", colour="observed"),
    ]
    if not intervals.derived[place]:
        stop = intervals.stop[:, place]
        marks.append(Mark("hline", y=stop, label="stopping interval", colour="flag", dashed=True))
    return Panel(marks, name, "Iteration")
