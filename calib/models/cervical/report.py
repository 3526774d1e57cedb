"""The metrics and report sections of a cervical study, whichever strategies made the fit.

A study usually has two stages. Stage 1 fits the curve multipliers to the changes from one age group
to the next, and stage 2 fits the standard multipliers to the levels.
"""

import shlex
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.models.cervical import charts
from calib.models.cervical.country import Country
from calib.models.cervical.model import CervicalModel
from calib.models.cervical.targets import CHECK_LIMIT, fit_metrics, passes_checks, roughness_penalty
from calib.problem.blueprint import Fit, StageResult
from calib.problem.findings import Chart, Findings, Section, Table
from calib.problem.model import Batch
from calib.settings import portable_path
from calib.targets.penalties import Roughness

Metrics = Mapping[str, float]
_DEFINITIONS = (
    "A shape error compares the simulated change from one age group to the next with the observed "
    "one. The weighted error averages |simulated / observed − 1| over the targets. The incidence "
    "check averages that over the incidence targets, and the cause check averages the absolute "
    f"differences of the shares; each passes below {CHECK_LIMIT:.2f}."
)


def describe(country: Country, model: CervicalModel, fit: Fit) -> Findings:
    """Describe the last stage that used the main stage's solver.

    A later stage with another solver or size is reported as its confirmation.
    """
    ours = [each for each in fit.stages if _has_same_outputs(each, model)]
    stage = [each for each in ours if each.problem.model.size == model.size][-1]
    targets = stage.problem.targets
    rows = country.targets.set_index("name", drop=False).loc[list(targets.names)]
    rows = rows.reset_index(drop=True)
    cohort = replace(model, size=None)
    columns = [model.outputs.index(name) for name in targets.names]

    def expected(values: Mapping[str, float]) -> Floats:
        given = {name: values[name] for name in model.parameters}
        return np.asarray(cohort.simulate(Batch.of([given]))[0, columns])

    before = expected(fit.initial)
    after = fit_metrics(rows, targets, stage.simulated)
    metrics, notes = dict(after), []
    compared = {"Before": fit_metrics(rows, targets, before), _row_label(stage, "After"): after}
    if model.noisy and stage.outcome.posterior is None:
        exact = fit_metrics(rows, targets, expected(stage.values))
        compared["After, without noise"] = exact
        metrics |= {f"cohort_{name}": value for name, value in exact.items()}
    if ours[-1] is not stage and ours[-1].problem.targets.names == targets.names:
        again = fit_metrics(rows, targets, ours[-1].simulated)
        compared[_row_label(ours[-1], "Confirmation")] = again
        metrics |= {f"confirmed_{name}": value for name, value in again.items()}
        notes.append(_confirmation(ours[-1], again))
    if published := _published_curves(country):
        label = "Published curves, with the starting standard multipliers"
        compared[label] = fit_metrics(rows, targets, expected({**fit.initial, **published}))

    freed = {name for each in fit.stages for name in each.problem.space.names}
    levels_fitted = not freed.isdisjoint(country.multipliers["name"])
    scope = _scope(levels_fitted, len(freed), int((targets.weights > 0).sum()))
    if not set(fit.main.problem.space.names).isdisjoint(country.multipliers["name"]):
        counted = _passing_counts(rows, fit)
        metrics |= counted.metrics
        notes += counted.headlines
    roughness = roughness_penalty(country)
    metrics["roughness"] = roughness.at(stage.values)
    smoothness = _smoothness(roughness, fit, stage, published)
    runs = stage.outcome.posterior and stage.outcome.posterior.runs
    view = charts.BeforeAndAfter(rows, targets.values, before, stage.simulated, runs)
    sections: dict[str, list[str | Chart | Table]] = {
        "Fit of the cervical model": [
            scope,
            _metrics_table(compared, levels_fitted),
            *notes,
            _DEFINITIONS,
        ],
        "Series by age": [charts.changes_chart(view), charts.levels_chart(view)],
        "Multipliers and rates": [
            smoothness,
            charts.multipliers_chart(country.curves, stage.values),
            charts.rates_chart(model, fit.initial, stage.values),
        ],
        "Other targets": [charts.causes_and_hiv_chart(view)],
    }
    first = _stage1_headlines(country, fit, compared["Before"], after)
    headlines = _level_headlines(after) if levels_fitted else first
    step = "" if levels_fitted else first[-1]
    return Findings(
        metrics,
        [*headlines, *notes],
        _level_warnings(after) if levels_fitted else [],
        next_step=step,
        sections=[
            Section(title, shown)
            for title, content in sections.items()
            if (shown := [each for each in content if not isinstance(each, Chart) or each.panels])
        ],
    )


def _has_same_outputs(stage: StageResult, model: CervicalModel) -> bool:
    other = stage.problem.model
    return isinstance(other, CervicalModel) and other.outputs == model.outputs


def _row_label(stage: StageResult, role: str) -> str:
    """Name a stage's row in the table of errors."""
    women = stage.problem.model.size
    mean = ", posterior mean" if stage.outcome.posterior is not None else ""
    return role + mean + (f" ({women:,} simulated women)" if women else "")


def _published_curves(country: Country) -> dict[str, float]:
    """Return the published value of each curve multiplier that has one."""
    if "published" not in country.curves:
        return {}
    return dict(country.curves.set_index("name")["published"].dropna())


def _confirmation(stage: StageResult, metrics: Metrics) -> str:
    women = stage.problem.model.size
    solver = f"A microsimulation of {women:,} women" if women else "The cohort solver"
    noise = ", sampling noise included" if women else ""
    return f"{solver} gives a weighted error of {metrics['weighted_error']:.3f}{noise}."


def _passing_counts(rows: pd.DataFrame, fit: Fit) -> Findings:
    """Count the main stage's simulations, and the posterior's sets, that pass the checks."""
    targets = fit.main.problem.targets
    rows = rows.set_index("name").reindex(list(targets.names))
    checks = [name for name in ("incidence", "cause") if (rows["measure"] == name).any()]
    if not checks:
        return Findings()
    what = "both checks" if len(checks) == 2 else f"the {checks[0]} check"
    count = sum(int(passes_checks(rows, targets, each.outputs).sum()) for each in fit.main.scan())
    metrics: dict[str, float] = {"passing_both_checks": count}
    lines = [f"{count:,} of the search's {fit.main.evaluations:,} simulations pass {what}."]
    if (posterior := fit.main.outcome.posterior) is not None:
        what_of = "The ensemble has" if posterior.runs is posterior else "Real runs were made at"
        posterior = posterior.runs
        errors = np.abs(posterior.outputs / targets.values - 1) @ targets.weights
        largest = float(errors.max() / targets.weights.sum())
        share = min(1.0, float(posterior.weights @ passes_checks(rows, targets, posterior.outputs)))
        sets = len(np.unique(posterior.points, axis=0))
        metrics |= {
            "ensemble_sets": sets,
            "ensemble_weighted_error_max": largest,
            "ensemble_share_passing": share,
        }
        lines.append(
            f"{what_of} {sets:,} distinct sets, with weighted errors up to {largest:.3f}; "
            f"{share:.0%} of its weight passes {what}. The error above is that of its mean output."
        )
    return Findings(metrics, lines)


def _smoothness(
    roughness: Roughness, fit: Fit, stage: StageResult, published: Mapping[str, float]
) -> str:
    """Say how rough the fitted curves are, and what penalty held them."""
    text = (
        f"The curves' roughness is {roughness.at(stage.values):.2f}: the root mean square step in "
        "a multiplier's logarithm from one age group to the next."
    )
    if published:
        text += (
            f" That of the published curves is {roughness.at({**fit.initial, **published}):.2f}."
        )
    if isinstance(penalty := stage.problem.penalty, Roughness):
        strength = (penalty.factor / roughness.factor) ** 2
        text += f" The distance is the error plus {strength:g} times the roughness squared."
    return text


def _scope(levels_fitted: bool, parameters: int, targets: int) -> str:
    """Say what the study fitted, and warn if it had as many multipliers as targets."""
    if not levels_fitted:
        return "Levels are stage 2's job: this study did not fit the standard multipliers."
    text = f"This study fitted up to {parameters} multipliers to {targets} weighted targets."
    if parameters >= targets:
        text += (
            " So many can follow almost any targets, and a small error alone proves little. "
            "Prefer smooth curves, and carry an ensemble of sets into a policy analysis."
        )
    return text


def _shapes_within(metrics: Metrics) -> str:
    return f"{metrics['shape_errors_within_2_percent']} of {metrics['shape_errors']}"


def _check_result(metrics: Metrics, name: str) -> str:
    verdict = "passes" if metrics[f"{name}_check"] else "fails"
    return f"{verdict} ({metrics[f'{name}_error']:.3f})"


def _median_shape_error(metrics: Metrics) -> str:
    median = metrics["shape_error_median"]
    return "under 0.01%" if median < 1e-4 else f"{median:.2%}"


def _shape_headlines(metrics: Metrics) -> list[str]:
    if "shape_errors" not in metrics:
        return []
    within, median = _shapes_within(metrics), _median_shape_error(metrics)
    return [f"{within} shape errors are within 2%; the median is {median}."]


def _level_headlines(metrics: Metrics) -> list[str]:
    checks = [
        f"; the {name} check {_check_result(metrics, name)}"
        for name in ("incidence", "cause")
        if f"{name}_check" in metrics
    ]
    return [
        f"The weighted error is {metrics['weighted_error']:.3f}{''.join(checks)}.",
        *_shape_headlines(metrics),
    ]


def _stage1_headlines(country: Country, fit: Fit, before: Metrics, after: Metrics) -> list[str]:
    """Say what the curves achieved, and last the command that goes on from them."""
    lines = [
        f"Stage 1 fitted the changes from one age group to the next. {each} At the start, "
        f"{_shapes_within(before)} were."
        for each in _shape_headlines(after)
    ]
    words = ["python", "-m", "calib", "experiment=zambia_stage2"]
    if (inputs := portable_path(country.files["targets"].parent)) != "shipped:cervical/zambia":
        words.append(f"model.inputs={inputs}")
    words += [f"stages.curves.from={fit.out}"] if fit.out else []
    return [*lines, f"Levels are stage 2's job. To fit them: {shlex.join(words)}"]


def _level_warnings(metrics: Metrics) -> list[str]:
    """Warn of the model's own checks, which a search can converge without passing."""
    return [
        f"The {name} check fails: the error is {metrics[f'{name}_error']:.3f}, and must be below "
        f"{CHECK_LIMIT:.2f}."
        for name in ("incidence", "cause")
        if not metrics.get(f"{name}_check", True)
    ]


def _metrics_table(compared: Mapping[str, Metrics], levels_fitted: bool) -> Table:
    """Tabulate the errors. The checks are of levels, so they apply only once those are fitted."""
    rows = []
    for label, metrics in compared.items():
        row = {"Multipliers": label}
        if "shape_errors" in metrics:
            row["Shape errors within 2%"] = _shapes_within(metrics)
            row["Median shape error"] = _median_shape_error(metrics)
        row["Weighted error"] = f"{metrics['weighted_error']:.3f}"
        for name in ("incidence", "cause"):
            if f"{name}_check" in metrics and levels_fitted:
                row[f"{name.capitalize()} check"] = _check_result(metrics, name)
            elif f"{name}_check" in metrics:
                row[f"{name.capitalize()} error, for stage 2"] = f"{metrics[f'{name}_error']:.3f}"
        rows.append(row)
    return Table(
        "Errors and checks" if levels_fitted else "Errors", pd.DataFrame(rows).to_dict("list")
    )
