"""A paragraph of methods, and tables of the parameters and targets, for a paper's appendix."""

import importlib.metadata
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from calib import catalog
from calib.errors import listed
from calib.priors import univariate as priors
from calib.priors.parameters import Parameter
from calib.problem.blueprint import Fit, StageResult
from calib.problem.findings import Findings, Section, Table
from calib.problem.problem import Problem
from calib.stats.weighted import weighted_mean, weighted_quantile

_ENDS = (0.025, 0.975)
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
_BY_ERRORS = ("bayes", "emulator", "history_matching", "neural")


def describe_appendix(
    fit: Fit, best: Mapping[str, Any], converged: bool, metrics: Mapping[str, float]
) -> Findings:
    parameters, targets = _parameters(fit, best), _targets(fit.main)
    text = _methods(fit, converged, metrics)
    proposed = ", as the emulator proposes them: not yet run" * fit.main.outcome.proposed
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


def _methods(fit: Fit, converged: bool, metrics: Mapping[str, float]) -> str:
    version = ""
    with suppress(importlib.metadata.PackageNotFoundError):
        version = f" {importlib.metadata.version('calib')}"
    # Of a stage that repeats, the last round stands for all.
    stages = list({(e.strategy, e.problem.space.names): e for e in fit.stages}.values())
    leads = ["We"] if len(stages) == 1 else [f"In stage {each.name}, we" for each in stages]
    sentences = [f"{lead} {_clause(each)}." for lead, each in zip(leads, stages, strict=True)]
    runs, failed = (sum(getattr(e, key) for e in fit.stages) for key in ("evaluations", "failed"))
    repeats = fit.main.problem.repeats
    each = f", each the mean of {repeats} runs" * (repeats > 1)
    lost = f", of which {failed:,} failed and counted as not fitting" * bool(failed)
    sentences.append(f"This took {runs:,} new evaluations of the model{each}{lost}.")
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
    passed = "passed" if converged else "did not pass"
    sentences.append(
        f"The fit {passed} the convergence checks of calib{version} (seed {fit.seed})."
    )
    return " ".join(sentences)


def _clause(stage: StageResult) -> str:
    problem, file = stage.problem, catalog.entries("strategy").get(stage.strategy)
    method = file and catalog.declared(file).get("_method_")
    free, fitted = len(problem.space), int(np.count_nonzero(problem.targets.weights))
    counts = f"{free:,} parameter{'s' * (free > 1)}", f"{fitted:,} target{'s' * (fitted > 1)}"
    if stage.strategy == "earlier":
        return f"took {counts[0]} from an earlier study"
    if stage.strategy == "confirm":
        return f"simulated the fitted values again, against {counts[1]}"
    space = problem.space
    rules = [each.text for each in space.constraints]
    limits = f", subject to {listed(rules)}" if rules else ""
    return (
        f"calibrated {counts[0]} to {counts[1]} by {method or f'the strategy {stage.strategy}'}"
        f"{_objective(problem, stage.strategy)}{limits}"
    )


def _objective(problem: Problem, strategy: str) -> str:
    likelihood, distance = problem.likelihood, problem.distance
    penalty = ", with a penalty on the parameters" * bool(problem.penalty)
    if likelihood.function:
        return f", under a likelihood of our own{penalty}"
    if likelihood.stated or (strategy in _BY_ERRORS and not likelihood.lacking):
        counts = Counter(_families(problem)[problem.targets.weights > 0].tolist())
        kinds = [f"{name} for {count:,}" for name, count in counts.items()]
        kind = f"a {next(iter(counts))} likelihood" if len(counts) == 1 else ""
        return f", under {kind or f'a likelihood that is {listed(kinds)}'}{penalty}"
    if strategy in ("neural", "imabc", "curves", "newton", "documented", "constant"):
        return ""
    name = "a distance of our own" if distance.function else _DISTANCES.get(distance.name)
    groups = f", with each {distance.groups.key} scaled to count alike" if distance.groups else ""
    return f", measuring misfit by {name or distance.name}{groups}{penalty}"


def _families(problem: Problem) -> np.ndarray[Any, Any]:
    names = np.full(len(problem.targets), "", dtype=object)
    for term in problem.likelihood.terms:
        spelled = term.name.replace("_", " ").replace("poisson", "Poisson")
        names[term.columns] = spelled.replace("student t", "Student's t")
    return names


def _parameters(fit: Fit, best: Mapping[str, Any]) -> dict[str, Any]:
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
    if parameter.expression:
        return f"derived: {parameter.expression.text}"
    if parameter.choices:
        return f"one of {listed(map(str, parameter.choices), 20)}"
    vector, notes = parameter.vector, []
    if parameter.joint:
        notes.append(f"margin of a joint {'Dirichlet ' * bool(vector and vector.shares)}prior")
    if vector and vector.smooth:
        notes.append(f"steps of sd {vector.smooth:g}")
    return "; ".join([_named(parameter.prior), *notes]) if parameter.prior else ""


def _named(prior: priors.Prior) -> str:
    """
    >>> _named(priors.integers(1, 6)), _named(priors.Triangular(0, 1, 4))
    ('whole numbers, uniform (1, 6)', 'triangular (0, 1, 4)')
    """
    ends = f"({prior.low:.4g}, {prior.high:.4g})"
    if isinstance(prior, priors.Rounded) and isinstance(prior.continuous, priors.Uniform):
        return f"whole numbers, {'log-' * prior.continuous.log}uniform {ends}"
    if isinstance(prior, priors.Uniform):
        return f"{'log-' * prior.log}uniform {ends}"
    if isinstance(prior, priors.Triangular):
        return f"triangular ({prior.low:.4g}, {prior.mode:.4g}, {prior.high:.4g})"
    if isinstance(prior, priors.Truncated):
        return f"{_named(prior.whole)}, truncated to {ends}"
    low, middle, high = prior.quantile(np.array([_ENDS[0], 0.5, _ENDS[1]]))
    spread = f"median {middle:.4g}, 95% from {low:.4g} to {high:.4g}"
    source = getattr(prior, "source", None)
    if not hasattr(source, "dist"):
        return spread
    assert source is not None
    given = [*(f"{e:.4g}" for e in source.args), *(f"{k}={e:.4g}" for k, e in source.kwds.items())]
    return f"{source.dist.name}({', '.join(given)}): {spread}"


def _targets(main: StageResult) -> dict[str, Any]:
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
