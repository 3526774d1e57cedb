"""The report sections of the paper's two examples, which set this study's fit beside its own."""

from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.models.dementia.cohort import StrataTable
from calib.models.dementia.microsim import DementiaModel
from calib.problem.blueprint import Fit
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.model import Batch
from calib.problem.search import Posterior
from calib.stats.weighted import weighted_quantile

# From Shewmaker et al. (2022): the share of deaths in a nursing home, and each method's predictive
# mean with its 90% interval.
_PAPERS_SHARE = 0.488
_PAPERS_PREDICTIONS = {
    "rejection, ε 0.005": (0.488, 0.484, 0.492),
    "MCMC, h 0.01": (0.489, 0.469, 0.505),
}
_PAPERS_METHODS = {"uncalibrated": "uncalibrated", "rejection": "rejection", "mcmc": "MCMC"}
_BASELINE_TRAJECTORIES, _MOST_BASELINE_RUNS = 20_000, 20
"""The uncalibrated outputs average about this many trajectories, in at most this many runs."""
_CAVEAT = (
    "The paper's own coefficients were not available, so those of this model are in part fitted "
    "to the paper's uncalibrated predictions and in part assumed."
)


def _name_of_runs(posterior: Posterior) -> str:
    return "runs at posterior draws" if posterior.simulations else "accepted simulations"


def describe_place_of_death(model: DementiaModel, fit: Fit) -> Findings:
    """Report the share of deaths in the home, over the posterior's simulations."""
    targets, posterior = fit.main.problem.targets, fit.main.outcome.posterior
    if "died_in_home" not in targets.names or posterior is None:
        return Findings()
    column = targets.names.index("died_in_home")
    observed, mean = float(targets.values[column]), float(fit.main.simulated[column])
    shares = posterior.runs.outputs[:, [column]]
    low, high = weighted_quantile(shares, posterior.runs.weights, [0.05, 0.95])[:, 0].tolist()
    before = float(_uncalibrated_outputs(model, fit)[model.outputs.index("died_in_home")])
    rows = {f"this study: {fit.main.strategy}": (mean, low, high)}
    if observed == _PAPERS_SHARE:
        rows |= {f"paper: {method}": each for method, each in _PAPERS_PREDICTIONS.items()}
    means, lows, highs = np.array(list(rows.values())).T
    places, runs = np.arange(len(rows)), _name_of_runs(posterior)
    marks = [
        Mark("hline", y=[observed], label="target", colour="observed", dashed=True),
        Mark("ranges", places, lows, highs, label=f"90% of the {runs}"),
        Mark("points", places, means, label="mean"),
    ]
    panel = Panel(marks, y_label="share of deaths in the home", x_ticks=list(rows))
    headline = (
        f"{mean:.1%} of deaths are in the home in the {runs} (90% interval "
        f"{low:.1%} to {high:.1%}), against a target of {observed:.1%} and {before:.1%} before."
    )
    table = Table(
        runs.capitalize(), {"Source": list(rows), "Mean": means, "5%": lows, "95%": highs}
    )
    text = _CAVEAT
    if posterior.simulations is None:
        text = (
            "These intervals describe the simulations that were accepted. Fresh simulations at the "
            f"accepted parameters spread wider. {_CAVEAT}"
        )
    chart = Chart("place_of_death", "Deaths in the nursing home", [panel])
    return Findings(
        {
            "predictive_mean": mean,
            "predictive_low": low,
            "predictive_high": high,
            "uncalibrated": before,
        },
        [headline],
        sections=[Section("Place of death", [text, chart, table])],
    )


def describe_time_in_home(model: DementiaModel, table: StrataTable, fit: Fit) -> Findings:
    """Report each stratum's months in the home, before and after calibration."""
    targets, after = fit.main.problem.targets, fit.main.simulated
    rows = [model.outputs.index(name) for name in targets.names]
    series = {"before": _uncalibrated_outputs(model, fit)[rows], "after": after}
    if np.array_equal(targets.values, table.targets.values[rows]):
        for method, predictions in table.published.items():
            series[f"the paper, {_PAPERS_METHODS[method]}"] = predictions[rows]
    counted = targets.weights > 0
    errors = {
        label: float(np.sqrt(np.mean((values - targets.values)[counted] ** 2)))
        for label, values in series.items()
    }
    posterior = fit.main.outcome.posterior
    what = f"mean of the {_name_of_runs(posterior)}" if posterior else "best simulation"
    headline = (
        f"The {what} has an RMSE of {errors['after']:.2f} months, "
        f"against {errors['before']:.2f} before calibration."
    )
    strata = [model.strata[row] for row in rows]
    groups = np.array([f"{each.race}, {each.sex}" for each in strata])
    months = np.array([(each.months_from + each.months_to) / 2 for each in strata])
    panels = []
    for group in dict.fromkeys(groups.tolist()):
        chosen = np.flatnonzero(groups == group)
        chosen = chosen[np.argsort(months[chosen])]
        x = months[chosen]
        marks = [
            Mark("line", x, values[chosen], label=label, dots=True, **_line_style(label))
            for label, values in series.items()
        ]
        marks.append(Mark("points", x, targets.values[chosen], label="target", colour="observed"))
        panels.append(Panel(marks, group, "month of death", "months in the home", from_zero=True))
    columns: dict[str, Any] = {"Stratum": [*targets.names, "RMSE"]}
    columns["Target"] = [*targets.values, np.nan]
    for label, values in series.items():
        columns[label[0].upper() + label[1:]] = np.round([*values, errors[label]], 2)
    content: list[str | Chart | Table] = [
        f"Before is the model at its starting values, and after is the {what}. {_CAVEAT}",
        Chart("time_in_home", "Months in the nursing home", panels, columns=2),
        Table("Mean months in the home", columns),
    ]
    return Findings(
        {"rmse": errors["after"], "uncalibrated_rmse": errors["before"]},
        [headline],
        sections=[Section("Months in the home", content)],
    )


def _line_style(label: str) -> dict[str, Any]:
    """This study's lines are solid, and the paper's are dashed."""
    if label in ("before", "after"):
        return {"colour": label}
    if "rejection" in label:
        return {"colour": 2, "dashed": True}
    return {"colour": 3 if "MCMC" in label else "guide", "dashed": True}


def _uncalibrated_outputs(model: DementiaModel, fit: Fit) -> Floats:
    """Return the outputs at the starting values, averaged over enough runs to be steady."""
    runs = _BASELINE_TRAJECTORIES // (model.size * model.repeats)
    count = int(np.clip(runs, 1, _MOST_BASELINE_RUNS))
    return np.asarray(model.simulate(Batch.of([fit.initial] * count, fit.seed % 2**31)).mean(0))
