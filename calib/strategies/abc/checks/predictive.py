"""Fresh simulations at posterior draws, which are a sample of the posterior predictive.

The accepted simulations were chosen for being close to the targets, so they flatter the fit. Some
of the fresh ones are run twice, to measure the model's noise.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.diagnostics.predictive import predictive_of
from calib.errors import listed
from calib.inference.noise import repeats_differ
from calib.inference.proposals import evaluate_in_batches
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table, counted
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Posterior, Search
from calib.stats.replicates import Replicates
from calib.stats.resampling import resample
from calib.stats.weighted import weighted_quantile

_MOST_SHOWN = 60
_FEWEST_FOR_INTERVALS = 20
_FEWEST_REPEATS = 4
"""The fewest pairs of runs from which the noise is estimated."""


@dataclass(frozen=True, eq=False)
class FreshRuns:
    """What the fresh simulations showed."""

    findings: Findings
    outputs: Floats
    """The outputs of those that succeeded."""
    noise: Floats | None = None
    """Draws of the noise, from repeats. Axes: draw, target."""
    varied: bool | None = None
    """Whether two runs of one parameter set ever differed. None if no set was run twice."""


def simulate_afresh(
    search: Search, accepted: Posterior, posterior: Posterior, count: int
) -> FreshRuns:
    """Run `count` simulations at `posterior`, which is `accepted` or else its adjustment."""
    nothing = FreshRuns(Findings(), posterior.outputs[:0])
    if min(count, search.remaining) < 1:
        return nothing
    repeats = min(count // 2, max(count // 5, _FEWEST_REPEATS))
    rows = resample(search.rng, posterior.weights, count - repeats)
    found = evaluate_in_batches(search, posterior.points[np.concatenate([rows, rows[:repeats]])])
    if not found.succeeded.any():
        return nothing
    again = found[count - repeats :]
    first = found[: len(again)]
    both = first.succeeded & again.succeeded
    noise = Replicates.paired(first.outputs[both], again.outputs[both]).noise_draws
    differ = repeats_differ(first, again)
    if posterior is accepted:
        # Each fresh run then also repeats the run that was accepted at its point.
        rows = rows[: len(found)]
        held = Evaluations(
            rows, accepted.points[rows], accepted.outputs[rows], accepted.distances[rows]
        )
        differ = np.append(differ, repeats_differ(held, found[: len(rows)]))
    return FreshRuns(
        _describe(search.problem, posterior, found),
        found.outputs[found.succeeded],
        noise if len(noise) >= _FEWEST_REPEATS else None,
        bool(differ.any()) if len(differ) else None,
    )


def _describe(problem: Problem, posterior: Posterior, found: Evaluations) -> Findings:
    import pandas as pd

    targets, good = problem.targets, found[found.succeeded]
    outputs = good.outputs
    check = predictive_of(problem, good.points, outputs, np.full(len(good), 1 / len(good)))
    low, high, outside = check.low, check.high, check.outside
    accepted = weighted_quantile(posterior.outputs, posterior.weights, [0.05, 0.95])
    columns = {
        "name": list(targets.names),
        "observed": targets.values,
        "accepted_mean": posterior.weights @ posterior.outputs,
        "accepted_low": accepted[0],
        "accepted_high": accepted[1],
        "fresh_mean": outputs.mean(axis=0),
        "fresh_low": low,
        "fresh_high": high,
    }
    table = pd.DataFrame(columns)
    metrics = {"fresh_median_distance": float(np.median(found.distances[found.succeeded]))}
    text = (
        f"The model was run {len(found):,} more times, at draws from the posterior. The accepted "
        "simulations were chosen for being close to the targets; these fresh ones were not, and "
        "show what the calibrated model predicts. Intervals are 90%."
    )
    if check.observed_with_noise.any():
        text += " The fresh ones include the targets' standard errors."
    if len(outputs) >= _FEWEST_FOR_INTERVALS:
        metrics["fresh_targets_outside"] = int(outside.sum())
        if misfit := targets.named(check.misfit):
            text += f" Outside its fresh interval by more than chance explains: {listed(misfit)}."
    warnings = []
    if (failed := len(found) - len(outputs)) > len(found) / 10:
        warnings.append(f"{failed:,} of {len(found):,} fresh simulations at the posterior failed.")
    shown = table.iloc[np.sort(np.argsort(~outside, kind="stable")[:_MOST_SHOWN])]
    headings = {str(key).replace("_", " ").capitalize(): shown[key].tolist() for key in shown}
    title = counted("Accepted and fresh simulations", len(shown), len(table))
    chart = _chart(title, {str(key): shown[key].to_numpy() for key in shown})
    section = Section("Fresh simulations", [text, chart, Table(title, headings)])
    return Findings(metrics, warnings=warnings, sections=[section], files={"fresh.csv": table})


def _chart(title: str, columns: dict[str, Floats]) -> Chart:
    """Draw each target on its own scale, which is the half-width of its fresh interval."""
    observed, places = columns["observed"], np.arange(len(columns["observed"]), dtype=float)
    scale = (columns["fresh_high"] - columns["fresh_low"]) / 2
    scale = np.where(scale > 1e-9 * np.abs(observed), scale, np.inf)
    marks = [Mark("hline", y=[0], label="Target", colour="observed")]
    for kind, shift, colour in (("accepted", -0.12, 0), ("fresh", 0.12, 1)):
        mean, low, high = (
            (columns[f"{kind}_{part}"] - observed) / scale for part in ("mean", "low", "high")
        )
        marks += [
            Mark("ranges", places + shift, low, high, label=kind.capitalize(), colour=colour),
            Mark("points", places + shift, mean, colour=colour),
        ]
    names = [str(name) for name in columns["name"]]
    panel = Panel(marks, y_label="Miss, in fresh half-widths", x_ticks=names)
    return Chart("fresh", title, [panel], "Means and 90% intervals.", columns=1)
