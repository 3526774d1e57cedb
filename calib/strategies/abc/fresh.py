"""New simulations at posterior draws.

The accepted simulations were chosen for being close to the targets, so they flatter the fit.
"""

import math

import numpy as np

from calib.arrays import Floats
from calib.errors import listed
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.predictive import predictive_of
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Posterior, Search
from calib.problem.weighted import weighted_quantile
from calib.strategies.abc.batches import evaluate_all
from calib.strategies.abc.weights import resample

_MOST_SHOWN = 60
_FEWEST_FOR_INTERVALS = 20


def simulate_afresh(
    search: Search, posterior: Posterior, count: int
) -> tuple[Findings, Floats, Floats | None]:
    """What `count` new simulations show, their outputs, and draws of the noise from repeats."""
    if min(count, search.remaining) < 1:
        return Findings(), posterior.outputs[:0], None
    repeats = min(count // 2, max(count // 5, 4))
    points = posterior.points[resample(search.rng, posterior.weights, count - repeats)]
    points = np.concatenate([points, points[:repeats]])
    found = evaluate_all(search, points)
    if not found.succeeded.any():
        return Findings(), posterior.outputs[:0], None
    again = found.outputs[count - repeats :]
    noise = (again - found.outputs[: len(again)]) / math.sqrt(2)
    noise = noise[found.succeeded[count - repeats :] & found.succeeded[: len(again)]]
    findings = _describe(search.problem, posterior, found)
    return findings, found.outputs[found.succeeded], noise if len(noise) >= 4 else None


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
    title = "Accepted and fresh simulations"
    chart = _chart(title, {str(key): shown[key].to_numpy() for key in shown})
    section = Section("Fresh simulations", [text, chart, Table(title, headings)])
    return Findings(metrics, warnings=warnings, sections=[section], files={"fresh.csv": table})


def _chart(title: str, columns: dict[str, Floats]) -> Chart:
    """Each target on its own scale: the half-width of its fresh interval."""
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
