"""Checks that each finished stage has come near its targets, whatever its strategy made of it.

A search can meet its own stopping rule and still miss the data, as it does when a target is in the
wrong unit. `diagnostics` holds the rules for how large a miss is too large. This module gathers
their evidence from runs that the search has made anyway, and adds the check `far_targets`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calib.arrays import Bools, Floats
from calib.config.plan import Stage
from calib.diagnostics.misfit import FittedOutputs, errors_of, far_targets, target_groups
from calib.errors import listed
from calib.problem.blueprint import StageResult
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings, Section, Table
from calib.problem.search import Evaluations, Posterior, Strategy
from calib.stats.weighted import weighted_quantile

FAR_TARGETS = "far_targets"
"""The check's code, and the name of the metric that counts such targets."""
_FEWEST_REPLICATES = 3
"""Runs at one point that are needed to estimate the noise from them alone."""
_SPARE_NEIGHBOURS = 10
"""Runs beyond those that fix a plane. Ten degrees of freedom give an sd to about a quarter."""
_MOST_OUTLIERS = 0.25
"""The share of the targets that a robust loss or likelihood may leave behind."""
_STRAGGLING_SHARE, _STRAGGLER = 0.002, 2.0
"""Real data have heavier tails than most likelihoods. So one target in 500 may be far, if none is
over twice as far as is allowed. A wrong unit gives much more.
"""
_NEAR_ZERO = 0.02
"""The share of a range, from 0 upwards, in which a search on a linear scale tries few values."""
_UNDERWEIGHTED = 2
"""A distance neglects a target if another's standard error counts this many times as much in it."""
_CHECK_THE_UNITS = (
    "Check the units of those targets, and the ranges of the parameters. If they are right, try "
    "other starts or a larger budget, and then another model."
)
_MOST_DETAILED = 3
"""How many far targets a warning gives the figures of."""


def with_target_checks(ran: Mapping[StageResult, Stage]) -> list[StageResult]:
    """Add the check to each stage's result. A result that is exempt comes back as it is.

    A target counts in the last stage that fits it, since an earlier one only prepares for that.
    """
    results: list[StageResult] = []
    fitted_later: set[str] = set()
    for result, stage in reversed(list(ran.items())):
        strategy, problem = stage.strategy, result.problem
        counts = np.array([name not in fitted_later for name in problem.targets.names])
        exempt = strategy.advises or strategy.fits_shapes(problem) or result.outcome.proposed
        if exempt or not counts.any():
            results.append(result)
        else:
            results.append(_checked(result, counts, strategy))
        fitted_later.update(problem.targets.named(problem.targets.weights > 0))
    return results[::-1]


def _allowed_outliers(strategy: Strategy, result: StageResult) -> int:
    """How many targets may be far, because the fit was asked to ignore outliers."""
    problem = result.problem
    if strategy.ignores_outliers(problem):
        robust = int(np.count_nonzero(problem.targets.weights))
    else:
        robust = sum(len(t.columns) for t in problem.likelihood.terms if t.name == "student_t")
    return int(_MOST_OUTLIERS * robust)


def _checked(stage: StageResult, counts: Bools, strategy: Strategy) -> StageResult:
    """Check the targets for which `counts` is true."""
    problem, outcome = stage.problem, stage.outcome
    evidence = _from_result(stage)
    excess = far_targets(problem, evidence) * counts
    if excess.any():
        # The ledger can only excuse a miss, so it is not read unless there is one.
        evidence = _with_ledger(stage, evidence)
        excess = far_targets(problem, evidence) * counts
    far = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess)].tolist()
    names = listed(problem.targets.names[column] for column in far)
    allowed, neglected = _allowed_outliers(strategy, stage), _are_neglected(stage, strategy, far)
    if excess.max() <= _STRAGGLER:
        allowed = max(allowed, int(_STRAGGLING_SHARE * np.count_nonzero(problem.targets.weights)))
    check = Check(
        FAR_TARGETS,
        len(far) <= allowed,
        f"The fit is far from {names or 'no target'}.",
        value=len(far),
        limit=allowed,
        remedy=_use_the_errors(stage) if neglected else _CHECK_THE_UNITS,
    )
    findings = Findings({FAR_TARGETS: len(far)})
    if far:
        findings += _describe(stage, evidence, far, neglected)
    of_search = [each for each in outcome.checks if each.code != FAR_TARGETS]
    if not check.passed:
        findings += Findings({"search_converged": int(not failed(of_search))})
    # An outcome that was read back from its folder has been checked before.
    if len(of_search) == len(outcome.checks):
        outcome = outcome.with_checks(check)
    return replace(stage, outcome=replace(outcome, findings=findings + outcome.findings))


def _from_result(stage: StageResult) -> FittedOutputs:
    """How near the best set, or the posterior's simulations, come to each target."""
    space, targets = stage.problem.space, stage.problem.targets
    values = space.complete(space.point(stage.values)[np.newaxis])
    evidence = FittedOutputs.of(stage.simulated, stage.distance, values)
    if stage.outcome.posterior is None:
        return evidence
    if stage.problem.likelihood.is_fitted:
        # The densest set of a funnel has a scale near 0, beside which any miss would seem far.
        draws = stage.outcome.posterior
        typical = weighted_quantile(space.complete(draws.points), draws.weights, [0.5])
        evidence = FittedOutputs.of(stage.simulated, stage.distance, typical)
    nearest = _nearest_in_posterior(stage.outcome.posterior, targets.values)
    posterior = stage.outcome.posterior.with_outputs
    # Different draws may each meet a part of a series and none the whole, so one must be chosen.
    for group in target_groups(targets):
        columns = group[targets.weights[group] > 0]
        if len(columns) < 2:
            continue
        residuals = posterior.outputs[:, columns]
        residuals -= targets.values[columns]
        # In many dimensions every draw lies near the tolerance, even if they surround the data.
        # Their mean is therefore a candidate too.
        residuals = np.vstack([residuals, posterior.weights @ residuals])
        squares = np.nan_to_num(np.einsum("dt,dt->d", residuals, residuals), nan=np.inf)
        nearest[columns] = targets.values[columns] + residuals[squares.argmin()]
    distance = float(weighted_quantile(posterior.distances, posterior.weights, 0.05))
    return replace(evidence, nearest=nearest, distance=distance)


def _nearest_in_posterior(posterior: Posterior, observed: Floats) -> Floats:
    """For each target, the nearest value in the 90% interval of the accepted simulations."""
    runs = posterior.with_outputs
    # Runs that were not selected for their fit scatter as the data do, so their whole range counts.
    levels = [0.05, 0.95] if runs is posterior else [0.0, 1.0]
    low, high = weighted_quantile(runs.outputs, runs.weights, levels)
    return np.asarray(np.clip(observed, low, high))


def _with_ledger(stage: StageResult, evidence: FittedOutputs) -> FittedOutputs:
    """Add each output's range in the search, and the noise of the runs nearest to the best set."""
    space, observed = stage.problem.space, stage.problem.targets.values
    centre = space.to_unit(space.point(stage.values)[np.newaxis])
    least, most = evidence.least, evidence.most
    neighbours: Evaluations | None = None
    replicated, replicates_differ = 0, False
    for part in stage.scan():
        if not len(part := part[part.succeeded]):
            continue
        order = np.argsort(part.points.sum(axis=1))
        same_as_next = np.flatnonzero(~np.diff(part.points[order], axis=0).any(axis=1))
        replicated += len(same_as_next)
        replicates_differ |= bool(np.diff(part.distances[order])[same_as_next].any())
        least = np.fmin(least, np.fmin.reduce(part.outputs))
        most = np.fmax(most, np.fmax.reduce(part.outputs))
        if neighbours is not None:
            part = Evaluations.join([neighbours, part])
        gaps = np.square(space.to_unit(part.points) - centre).sum(axis=1)
        neighbours = part[np.argsort(gaps, kind="stable")[: len(space) + 1 + _SPARE_NEIGHBOURS]]
    evidence = replace(evidence, least=least, most=most)
    # A user's model counts as noisy unless it says otherwise, or its replicates show otherwise.
    proven_exact = replicated > _FEWEST_REPLICATES and not replicates_differ
    if neighbours is None or not stage.problem.model.noisy or proven_exact:
        return evidence
    offsets, outputs = space.to_unit(neighbours.points) - centre, neighbours.outputs
    mean, noise = _local_noise(offsets, outputs)
    posterior = stage.outcome.posterior
    nearest = evidence.nearest if posterior is None else _nearest_in_posterior(posterior, observed)
    if np.count_nonzero(~offsets.any(axis=1)) < _FEWEST_REPLICATES:
        # A cliff among the neighbours would pass for noise. So the noise of an output that is never
        # negative is capped at its size at the best set, plus 1 if it is a count.
        never_negative = outputs.min(axis=0) >= -1e-9 * outputs.max(axis=0)
        is_count = ~(outputs % 1).any(axis=0)
        cap = np.abs(nearest) + np.where(is_count, 1, 0)
        noise = np.where(never_negative, np.minimum(noise, cap), noise)
    if posterior is None:
        # The best set's one simulation has noise of its own, so the local mean may stand for it.
        nearest = np.where(np.abs(mean - observed) < np.abs(nearest - observed), mean, nearest)
    return replace(evidence, nearest=nearest, noise=np.nan_to_num(noise))


def _local_noise(offsets: Floats, outputs: Floats) -> tuple[Floats, Floats]:
    """Estimate each output's mean at offset 0, and its sd, by a local linear regression.

    Axes of `offsets`: run, parameter. Both estimates are NaN if there are too few runs.
    """
    at_centre = ~offsets.any(axis=1)
    if np.count_nonzero(at_centre) >= _FEWEST_REPLICATES:
        offsets, outputs = offsets[at_centre], outputs[at_centre]
    design = np.column_stack([np.ones(len(offsets)), offsets])
    freedom = len(design) - np.linalg.matrix_rank(design)
    if freedom < _FEWEST_REPLICATES - 1:
        return np.full(outputs.shape[1], np.nan), np.full(outputs.shape[1], np.nan)
    pseudoinverse = np.linalg.pinv(design)

    def intercept_and_sd(values: Floats) -> tuple[Floats, Floats]:
        slopes = pseudoinverse @ values
        return slopes[0], np.sqrt(np.square(values - design @ slopes).sum(axis=0) / freedom)

    with np.errstate(all="ignore"):
        mean, noise = intercept_and_sd(outputs)
        # Exponential growth would pass for noise. The log scale is used if it halves the sd.
        log_mean, log_noise = intercept_and_sd(np.log(outputs))
        is_exponential = log_noise * np.exp(log_mean) < noise / 2
        mean = np.where(is_exponential, np.exp(log_mean), mean)
        noise = np.where(is_exponential, log_noise * mean, noise)
    return np.clip(mean, outputs.min(axis=0), outputs.max(axis=0)), noise


def _are_neglected(stage: StageResult, strategy: Strategy, far: list[int]) -> bool:
    """Whether the search gave a `far` target less weight than the error by which it is judged."""
    problem, distance = stage.problem, stage.problem.distance
    if strategy.uses_errors or strategy.ignores_distance(problem) or problem.likelihood.stated:
        return False
    if distance.function or distance.whitening is not None:
        return False
    targets = problem.targets
    # The user's own weights would remain under any distance.
    weights = np.where(targets.weights > 0, targets.weights, np.nan) ** (1 / distance.power)
    per_error = distance.factors * targets.standard_errors / weights
    return bool((_UNDERWEIGHTED * per_error[far] < np.fmax.reduce(per_error)).any())


def _use_the_errors(stage: StageResult) -> str:
    targets = stage.problem.targets
    if lacking := targets.named(np.isnan(targets.standard_errors) & (targets.weights > 0)):
        return f"Give {listed(lacking, 3)} an `se` or a range too, and use distance=standard_error."
    return "Run it again with distance=standard_error, which weighs each target by its error."


def _describe(
    stage: StageResult, evidence: FittedOutputs, far: list[int], neglected: bool
) -> Findings:
    """A warning and a section of the report on the `far` targets, of which the worst is first."""
    targets, simulated = stage.problem.targets, stage.simulated
    errors = targets.standard_errors
    if stage.problem.likelihood.stated:
        errors = errors_of(stage.problem, simulated, evidence.values)
    z_scores = np.abs(simulated - targets.values) / errors
    details = [
        f"{targets.names[column]} is {simulated[column]:.4g} against {targets.values[column]:.4g}"
        + ("" if np.isnan(z_scores[column]) else f" ({z_scores[column]:,.0f} standard errors)")
        for column in far[:_MOST_DETAILED]
    ]
    if rest := far[_MOST_DETAILED:]:
        details.append(f"and {listed(targets.names[column] for column in rest)}")
    fitted = np.count_nonzero(targets.weights)
    opening = f"Far from {len(far):,} of {fitted:,} targets: {'; '.join(details)}."
    causes = " ".join(_advice(stage, evidence, far))
    if neglected:
        causes = (
            "The fit is judged by the targets' errors and ranges, which "
            f"distance={stage.problem.distance.name} ignores and standard_error uses."
        )
    text = f"{opening} {causes}"
    columns: dict[str, Any] = {
        "Target": [targets.names[column] for column in far],
        "Observed": targets.values[far],
        "Simulated": simulated[far],
        "Standard errors away": z_scores[far],
        "Least simulated": evidence.least[far],
        "Most simulated": evidence.most[far],
    }
    if np.isnan(z_scores[far]).all():
        del columns["Standard errors away"]
    section = Section("Targets that the fit is far from", [text, Table("The worst first", columns)])
    return Findings(warnings=[text], sections=[section])


def _advice(stage: StageResult, evidence: FittedOutputs, far: list[int]) -> Iterator[str]:
    """Sentences on the likely causes."""
    observed, terms = stage.problem.targets.values, stage.problem.likelihood.terms
    out_of_reach = (observed < evidence.least) | (observed > evidence.most)
    if out_of_reach[far].all():
        yield "No simulation reached as far: check the units and the model, or widen the priors."
    else:
        yield "The targets may conflict, or the search may need more budget or starts."
    if any(far[0] in term.columns for term in terms if term.name in ("poisson", "binomial")):
        yield (
            "If the counts vary more than chance alone allows, use negative_binomial or "
            "beta_binomial with a fitted dispersion."
        )
    if names := _wanting_log_scale(stage, far[0]):
        yield (
            f"If {listed(names)} may be orders of magnitude below the top of the range, give a "
            "`low` above 0 and `log: true`."
        )


def _wanting_log_scale(stage: StageResult, worst: int) -> list[str]:
    """Name the parameters whose right value may be too near 0 for a linear search to find.

    Their range starts at about 0. Either the best value is near there too, or the `worst` target is
    missed by orders of magnitude.
    """
    space = stage.problem.space
    near_zero = _NEAR_ZERO * space.high
    suspect = ~space.log & ~space.discrete & np.isfinite(near_zero) & (space.low >= 0)
    suspect &= space.low < _NEAR_ZERO * near_zero
    small, large = sorted(map(abs, (stage.simulated[worst], stage.problem.targets.values[worst])))
    if small >= _NEAR_ZERO**2 * large:
        suspect &= space.point(stage.values) < near_zero
    return [space.names[column] for column in np.flatnonzero(suspect)]
