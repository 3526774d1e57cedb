"""A paragraph of methods, and tables of the parameters and targets, for a paper's appendix."""

import importlib.metadata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from calib import catalog
from calib.errors import listed
from calib.priors import univariate
from calib.priors.conditional import ConditionalPrior
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter
from calib.problem.blueprint import Fit, StageResult
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings, Section, Table
from calib.problem.problem import Problem
from calib.stats.weighted import weighted_mean, weighted_quantile

_ENDS = (0.025, 0.975)
"""The ends of a 95% equal-tailed interval."""
_DISTANCES = {
    "euclidean": "the Euclidean distance",
    "sum_of_squares": "the sum of squared errors",
    "rmse": "the root mean square error",
    "weighted_rmse": "the weighted root mean square error",
    "relative": "the mean absolute relative error",
    "standard_error": "the Euclidean distance in standard errors",
    "mad": "the Euclidean distance in median absolute deviations of the simulations",
    "mahalanobis": "the Mahalanobis distance",
}
_LIKELIHOOD_STRATEGIES = ("bayes", "emulator", "history_matching", "neural")
"""These take the targets' standard errors for a likelihood, even where none is stated."""
_STRATEGIES_WITHOUT_DISTANCE = ("neural", "imabc", "curves", "newton", "documented", "constant")
"""These compare outputs with targets in their own way, which their `_method_` describes."""


def describe_appendix(
    fit: Fit,
    best: Mapping[str, Any],
    checks: Sequence[Check],
    metrics: Mapping[str, float],
    warnings: int,
) -> Findings:
    """Write the paragraph and both tables, for the report and as files in appendix/.

    `warnings` counts those that the study gave.
    """
    parameters, targets = _parameters(fit, best), _targets(fit.main)
    text = " ".join([_methods(fit, metrics), *_outcome(fit, checks, metrics, warnings)])
    proposed = ", as the emulator proposes them: not yet run" if fit.main.outcome.proposed else ""
    content: list[str | Table] = [
        text,
        Table(f"Parameters{proposed}", parameters),
        Table("Targets", targets),
    ]
    files = {
        "appendix/methods.txt": f"{text}\n",
        "appendix/parameters.csv": pd.DataFrame(parameters),
        "appendix/targets.csv": pd.DataFrame(targets),
    }
    return Findings(
        sections=[Section("For a paper: methods, parameters and targets", content)], files=files
    )


def _methods(fit: Fit, metrics: Mapping[str, float]) -> str:
    """Say what was done, in the first person plural."""
    # Of a stage that repeats, the last round stands for all.
    stages = list({(each.strategy, each.problem.space.names): each for each in fit.stages}.values())
    leads = ["We"] if len(stages) == 1 else [f"In stage {each.name}, we" for each in stages]
    sentences = [f"{lead} {_clause(each)}." for lead, each in zip(leads, stages, strict=True)]
    runs = sum(each.evaluations for each in fit.stages)
    failures = sum(each.failed for each in fit.stages)
    repeats = fit.main.problem.repeats
    averaged = f", each the mean of {repeats} runs" if repeats > 1 else ""
    lost = f", of which {failures:,} failed and counted as not fitting" if failures else ""
    sentences.append(f"This took {runs:,} new evaluations of the model{averaged}{lost}.")
    if reused := metrics.get("reused"):
        sentences.append(f"{reused:,.0f} earlier runs were reused.")
    if (posterior := fit.main.outcome.posterior) is not None:
        size = metrics.get("effective_sample_size")
        worth = f", with an effective sample size of {size:,.0f}" if size else ""
        tolerance = f" at a tolerance of {metrics['epsilon']:.3g}" if "epsilon" in metrics else ""
        sentences.append(
            f"The posterior has {len(posterior.weights):,} draws{tolerance}{worth}; we report its "
            "means and equal-tailed 95% credible intervals."
        )
    return " ".join(sentences)


def _outcome(
    fit: Fit, checks: Sequence[Check], metrics: Mapping[str, float], warnings: int
) -> Iterator[str]:
    """Give the verdict, and whatever a reader would need to know beside it."""
    version = ""
    with suppress(importlib.metadata.PackageNotFoundError):
        version = f" {importlib.metadata.version('calib')}"
    passed = "did not pass" if failed(checks) else "passed"
    yield f"The fit {passed} the convergence checks of calib{version} (seed {fit.seed})."
    if far := int(metrics.get("far_targets", 0)):
        yield f"It is far from {_counted(far, 'target')}."
    elif missed := int(metrics.get("misfit_targets", 0)):
        yield f"The posterior predictive check found a misfit in {_counted(missed, 'target')}."
    if held_out := int(metrics.get("validation_targets", 0)):
        opening = f"We held out {_counted(held_out, 'target')} for validation"
        if "validation_coverage" in metrics:
            covered = round(held_out * metrics["validation_coverage"])
            yield f"{opening}; the 95% predictive intervals covered {covered:,} of {held_out:,}."
        else:
            yield f"{opening}; the mean absolute error was {metrics['validation_error']:.3g}."
    if warnings:
        yield f"The report has {_counted(warnings, 'warning')}."


def _clause(stage: StageResult) -> str:
    """Say what a stage did, as the rest of a sentence that begins with "We"."""
    problem, file = stage.problem, catalog.entries("strategy").get(stage.strategy)
    parameters = _counted(len(problem.space), "parameter")
    targets = _counted(int(np.count_nonzero(problem.targets.weights)), "target")
    if stage.strategy == "earlier":
        return f"took {parameters} from an earlier study"
    if stage.strategy == "confirm":
        return f"simulated the fitted values again, against {targets}"
    method = (file and catalog.declared(file).get("_method_")) or f"the strategy {stage.strategy}"
    rules = [each.text for each in problem.space.constraints]
    limits = f", subject to {listed(rules)}" if rules else ""
    objective = _objective(problem, stage.strategy)
    return f"calibrated {parameters} to {targets} by {method}{objective}{limits}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}s" if count > 1 else f"{count} {noun}"


def _objective(problem: Problem, strategy: str) -> str:
    """Name the likelihood or the distance, as a phrase that follows the method."""
    likelihood, distance = problem.likelihood, problem.distance
    penalty = ", with a penalty on the parameters" if problem.penalty else ""
    if likelihood.function:
        return f", under a likelihood of our own{penalty}"
    if likelihood.stated or (strategy in _LIKELIHOOD_STRATEGIES and not likelihood.lacking):
        counts = Counter(_families(problem)[problem.targets.weights > 0].tolist())
        if len(counts) == 1:
            return f", under a {next(iter(counts))} likelihood{penalty}"
        kinds = [f"{name} for {count:,}" for name, count in counts.items()]
        return f", under a likelihood that is {listed(kinds)}{penalty}"
    if strategy in _STRATEGIES_WITHOUT_DISTANCE:
        return ""
    name = "a distance of our own" if distance.function else _DISTANCES.get(distance.name)
    groups = f", with each {distance.groups.key} scaled to count alike" if distance.groups else ""
    return f", measuring misfit by {name or distance.name}{groups}{penalty}"


def _families(problem: Problem) -> np.ndarray[Any, Any]:
    """Name each target's family of likelihood, as a paper would spell it."""
    names = np.full(len(problem.targets), "", dtype=object)
    for term in problem.likelihood.terms:
        spelled = term.name.replace("_", " ").replace("poisson", "Poisson")
        names[term.columns] = spelled.replace("student t", "Student's t")
    return names


def _parameters(fit: Fit, best: Mapping[str, Any]) -> dict[str, Any]:
    """Tabulate each parameter's prior, its best value and any posterior interval."""
    known = {each.name: each for stage in fit.stages for each in stage.problem.space.parameters}
    columns: dict[str, Any] = {
        "Parameter": list(best),
        "Prior or range": [_prior(known[name]) for name in best],
        "Best value": list(best.values()),
    }
    if (posterior := fit.main.outcome.posterior) is None:
        return columns
    figures = {}
    for name, draws in fit.main.problem.space.columns(posterior.points).items():
        if draws.dtype.kind in "fi":
            ends = weighted_quantile(draws.astype(float), posterior.weights, _ENDS)
            figures[name] = [float(weighted_mean(draws, posterior.weights)), *ends.tolist()]
    rows = np.array([figures.get(name, [np.nan] * 3) for name in best])
    return columns | dict(zip(("Posterior mean", "2.5%", "97.5%"), rows.T, strict=True))


def _prior(parameter: Parameter) -> str:
    """Describe a parameter's prior, its choices or its formula."""
    if parameter.expression:
        return f"derived: {parameter.expression.text}"
    if parameter.choices:
        return f"one of {listed(map(str, parameter.choices), 20)}"
    vector, notes = parameter.vector, []
    if prior := parameter.conditional:
        return _conditional(prior)
    if parameter.joint:
        kind = "Dirichlet prior" if vector and vector.shares else "prior"
        notes.append(f"margin of a joint {kind}")
    if vector and vector.smooth:
        notes.append(f"steps of sd {vector.smooth:g}")
    return "; ".join([_named(parameter.prior), *notes]) if parameter.prior else ""


def _conditional(prior: ConditionalPrior) -> str:
    """Describe a prior that names other parameters, as it was written."""
    parts = [prior.text]
    if prior.is_step:
        parts = [f"{prior.text}, from {prior.expressions['loc'].bare_name}"]
    if prior.rounded:
        parts.append("whole numbers")
    for key, words in (("low", "at least"), ("high", "at most")):
        if (bound := prior.arguments.get(key)) is not None:
            parts.append(
                f"{words} {bound.text if isinstance(bound, Expression) else f'{bound:.4g}'}"
            )
    return ", ".join(parts)


def _named(prior: univariate.Prior) -> str:
    """Describe a distribution in words and figures.

    >>> _named(univariate.integers(1, 6)), _named(univariate.Triangular(0, 1, 4))
    ('whole numbers, uniform (1, 6)', 'triangular (0, 1, 4)')
    """
    ends = f"({prior.low:.4g}, {prior.high:.4g})"
    if isinstance(prior, univariate.Rounded) and isinstance(prior.continuous, univariate.Uniform):
        return f"whole numbers, {'log-uniform' if prior.continuous.log else 'uniform'} {ends}"
    if isinstance(prior, univariate.Uniform):
        return f"{'log-uniform' if prior.log else 'uniform'} {ends}"
    if isinstance(prior, univariate.Triangular):
        return f"triangular ({prior.low:.4g}, {prior.mode:.4g}, {prior.high:.4g})"
    low, middle, high = prior.quantile(np.array([_ENDS[0], 0.5, _ENDS[1]]))
    spread = f"median {middle:.4g}, 95% from {low:.4g} to {high:.4g}"
    return ": ".join(filter(None, (_family(prior), spread)))


def _family(prior: univariate.Prior) -> str:
    """Name a distribution with its arguments and any truncation. It is empty if it has no name."""
    if isinstance(prior, univariate.Truncated):
        ends = f"truncated to ({prior.low:.4g}, {prior.high:.4g})"
        return ", ".join(filter(None, (_family(prior.whole), ends)))
    if isinstance(prior, univariate.Uniform | univariate.Triangular):
        return _named(prior)
    if isinstance(prior, univariate.Rounded):
        return ", ".join(filter(None, ("whole numbers", _family(prior.continuous))))
    source = getattr(prior, "source", None)
    if not hasattr(source, "dist"):
        return ""
    assert source is not None
    given = [f"{value:.4g}" for value in source.args]
    given += [f"{name}={value:.4g}" for name, value in source.kwds.items()]
    return f"{source.dist.name}({', '.join(given)})"


def _targets(main: StageResult) -> dict[str, Any]:
    """Tabulate each target beside its simulated value."""
    problem, simulated, how = main.problem, main.simulated, "Simulated"
    targets = problem.targets
    if main.outcome.proposed and main.outcome.emulated is not None:
        simulated, how = main.outcome.emulated, "Emulated"
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.where(targets.values != 0, 100 * (simulated / targets.values - 1), np.nan)
    details = {"Standard error": targets.se, "Low": targets.low, "High": targets.high}
    columns: dict[str, Any] = {"Target": list(targets.names), "Observed": targets.values}
    columns |= {heading: each for heading, each in details.items() if np.isfinite(each).any()}
    if problem.likelihood.stated and not problem.likelihood.function:
        columns["Likelihood"] = _families(problem)
    if (targets.weights != 1).any():
        columns["Weight"] = targets.weights
    return columns | {how: simulated, "Difference, %": np.round(relative, 2)}
