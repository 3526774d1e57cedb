"""Holds each finished stage to its targets, whatever its strategy made of the search."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.config.plan import Stage
from calib.diagnostics.misfit import FittedOutputs, errors_of, far_targets, target_groups
from calib.errors import listed
from calib.problem.blueprint import StageResult
from calib.problem.findings import Findings, Section, Table
from calib.problem.search import Evaluations, Posterior, Strategy
from calib.stats.weighted import weighted_quantile

_FEWEST_REPEATS = 3
_SPARE_NEIGHBOURS = 10
"""Beyond those that a plane through them takes up: enough to tell noise within a quarter."""
_MOST_OUTLIERS = 0.25
"""The share of the targets that a robust loss may leave behind."""
_NEAR_ZERO = 0.02
"""Of a range. An even search of it looks at few values below this."""
_MOST_DETAILED = 3


def judged(ran: Mapping[StageResult, Stage]) -> list[StageResult]:
    """The stages' results, of which those far from their targets have not converged.

    A target counts in the last stage that fits it, since an earlier one only prepares for that.
    """
    results: list[StageResult] = []
    later: set[str] = set()
    for result in reversed(list(ran)):
        strategy, targets = ran[result].strategy, result.problem.targets
        shapes_only = strategy.fits_shapes(result.problem)
        exempt = strategy.advises or shapes_only or result.outcome.proposed
        results.append(result if exempt else _judged(result, later, _outliers(strategy, result)))
        later.update(targets.named(targets.weights > 0))
    return results[::-1]


def _outliers(strategy: Strategy, result: StageResult) -> float:
    """How many targets may be far, because the fit was asked to ignore outliers."""
    problem = result.problem
    robust = strategy.ignores_outliers(problem)
    tailed = sum(len(term.columns) for term in problem.likelihood.terms if term.name == "student_t")
    return _MOST_OUTLIERS * (int(np.count_nonzero(problem.targets.weights)) if robust else tailed)


def _judged(stage: StageResult, later: set[str], outliers: float) -> StageResult:
    problem, outcome = stage.problem, stage.outcome
    last = np.array([name not in later for name in problem.targets.names])
    if not last.any():
        return stage
    evidence = _at_face_value(stage)
    excess = far_targets(problem, evidence) * last
    if excess.any():
        # Only now is the ledger worth reading.
        evidence = _with_the_search(stage, evidence)
        excess = far_targets(problem, evidence) * last
    far = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess)]
    findings = Findings({"far_targets": len(far)})
    if len(far):
        names = listed(problem.targets.names[place] for place in far)
        findings += _describe(stage, evidence, far.tolist())
        if len(far) > outliers:
            reason = f"{outcome.reason} The fit is far from {names}."
            findings += Findings({"search_converged": int(outcome.converged)})
            outcome = replace(outcome, converged=False, reason=reason)
    return replace(stage, outcome=replace(outcome, findings=findings + outcome.findings))


def _at_face_value(stage: StageResult) -> FittedOutputs:
    space = stage.problem.space
    values = space.complete(space.point(stage.values)[np.newaxis])
    evidence = FittedOutputs.of(stage.simulated, stage.distance, values)
    if (posterior := stage.outcome.posterior) is None:
        return evidence
    targets = stage.problem.targets
    nearest, posterior = _within_reach(posterior, targets.values), posterior.with_outputs
    # Different draws may each meet a part of a series, and none the whole.
    for group in target_groups(targets):
        if len(group := group[targets.weights[group] > 0]) > 1:
            misses = posterior.outputs[:, group]
            misses -= targets.values[group]
            # In many dimensions every draw lies near the tolerance, though they surround the data.
            misses = np.vstack([misses, posterior.weights @ misses])
            closest = np.nan_to_num(np.einsum("dt,dt->d", misses, misses), nan=np.inf).argmin()
            nearest[group] = targets.values[group] + misses[closest]
    distance = float(weighted_quantile(posterior.distances, posterior.weights, 0.05))
    return replace(evidence, nearest=nearest, distance=distance)


def _within_reach(posterior: Posterior, observed: Floats) -> Floats:
    """How close the bulk of the accepted simulations comes to each target."""
    runs = posterior.with_outputs
    # Runs that were not chosen for their fit scatter as the data do.
    levels = [0.05, 0.95] if runs is posterior else [0.0, 1.0]
    low, high = weighted_quantile(runs.outputs, runs.weights, levels)
    return np.asarray(np.clip(observed, low, high))


def _with_the_search(stage: StageResult, evidence: FittedOutputs) -> FittedOutputs:
    """With each output's range, and the noise of the simulations nearest to the best set."""
    space, observed = stage.problem.space, stage.problem.targets.values
    centre = space.to_unit(space.point(stage.values)[np.newaxis])
    least, most, kept = evidence.least, evidence.most, list[Evaluations]()
    pairs, unequal = 0, False
    for part in stage.scan():
        if not len(part := part[part.succeeded]):
            continue
        order = np.argsort(part.points.sum(axis=1))
        twice = np.flatnonzero(~np.diff(part.points[order], axis=0).any(axis=1))
        pairs += len(twice)
        unequal |= bool(np.diff(part.distances[order])[twice].any())
        least = np.fmin(least, np.fmin.reduce(part.outputs))
        most = np.fmax(most, np.fmax.reduce(part.outputs))
        part = Evaluations.join([*kept, part])
        gaps = np.square(space.to_unit(part.points) - centre).sum(axis=1)
        kept = [part[np.argsort(gaps, kind="stable")[: len(space) + 1 + _SPARE_NEIGHBOURS]]]
    evidence = replace(evidence, least=least, most=most)
    # A user's model counts as noisy unless it says otherwise, but repeats may show that it is not.
    if not kept or not stage.problem.model.noisy or (pairs > _FEWEST_REPEATS and not unequal):
        return evidence
    offsets, outputs = space.to_unit(kept[0].points) - centre, kept[0].outputs
    mean, noise = _local_noise(offsets, outputs)
    posterior = stage.outcome.posterior
    nearest = evidence.nearest if posterior is None else _within_reach(posterior, observed)
    if np.count_nonzero(~offsets.any(axis=1)) < _FEWEST_REPEATS:
        # A cliff among the neighbours is no noise of an amount that is small at the best set.
        amounts = outputs.min(axis=0) >= -1e-9 * outputs.max(axis=0)
        level = np.abs(nearest) + ~(outputs % 1).any(axis=0)
        noise = np.where(amounts, np.minimum(noise, level), noise)
    if posterior is None:
        # The best set's one simulation has noise of its own.
        nearest = np.where(np.abs(mean - observed) < np.abs(nearest - observed), mean, nearest)
    return replace(evidence, nearest=nearest, noise=np.nan_to_num(noise))


def _local_noise(offsets: Floats, outputs: Floats) -> tuple[Floats, Floats]:
    """The outputs' mean at offset 0, and their standard deviation about it. NaN if unknown."""
    repeats = ~offsets.any(axis=1)
    if np.count_nonzero(repeats) >= _FEWEST_REPEATS:
        offsets, outputs = offsets[repeats], outputs[repeats]
    design = np.column_stack([np.ones(len(offsets)), offsets])
    spare = len(design) - np.linalg.matrix_rank(design)
    if spare < _FEWEST_REPEATS - 1:
        return np.full(outputs.shape[1], np.nan), np.full(outputs.shape[1], np.nan)
    solver = np.linalg.pinv(design)

    def about_a_plane(values: Floats) -> tuple[Floats, Floats]:
        slopes = solver @ values
        return slopes[0], np.sqrt(np.square(values - design @ slopes).sum(axis=0) / spare)

    with np.errstate(all="ignore"):
        mean, noise = about_a_plane(outputs)
        # Steep growth would pass for noise, but is a plane in logarithms.
        logarithm, relative = about_a_plane(np.log(outputs))
        curved = relative * np.exp(logarithm) < noise / 2
        mean = np.where(curved, np.exp(logarithm), mean)
        noise = np.where(curved, relative * mean, noise)
    return np.clip(mean, outputs.min(axis=0), outputs.max(axis=0)), noise


def _describe(stage: StageResult, evidence: FittedOutputs, far: list[int]) -> Findings:
    targets, simulated = stage.problem.targets, stage.simulated
    errors = targets.standard_errors
    if stage.problem.likelihood.stated:
        errors = errors_of(stage.problem, simulated, evidence.values)
    errors = np.abs(simulated - targets.values) / errors
    unreached = (targets.values < evidence.least) | (targets.values > evidence.most)
    details = "; ".join(
        f"{targets.names[place]} is {simulated[place]:.4g} against {targets.values[place]:.4g}"
        + ("" if np.isnan(errors[place]) else f" ({errors[place]:,.0f} standard errors)")
        for place in far[:_MOST_DETAILED]
    )
    text = f"Far from {len(far):,} of {np.count_nonzero(targets.weights):,} targets: {details}."
    if len(far) > _MOST_DETAILED:
        text = text[:-1] + f"; and {listed(targets.names[each] for each in far[_MOST_DETAILED:])}."
    text += (
        " No simulation reached as far: check the units and the model, or widen the priors."
        if unreached[far].all()
        else " The targets may conflict, or the search may need more budget or starts."
    )
    terms = stage.problem.likelihood.terms
    if any(far[0] in term.columns for term in terms if term.name in ("poisson", "binomial")):
        text += " If the counts vary more than chance alone allows, use negative_binomial or "
        text += "beta_binomial with a fitted dispersion."
    text += _on_scales(stage, far[0])
    columns: dict[str, Any] = {
        "Target": [targets.names[place] for place in far],
        "Observed": targets.values[far],
        "Simulated": simulated[far],
        "Standard errors away": errors[far],
        "Least simulated": evidence.least[far],
        "Most simulated": evidence.most[far],
    }
    if np.isnan(errors[far]).all():
        del columns["Standard errors away"]
    section = Section("Targets that the fit is far from", [text, Table("The worst first", columns)])
    return Findings(warnings=[text], sections=[section])


def _on_scales(stage: StageResult, worst: int) -> str:
    """Advice on ranges that start near 0, if the best value is at the foot, or the miss is vast."""
    space = stage.problem.space
    near = _NEAR_ZERO * space.high
    lost = ~space.log & ~space.discrete & np.isfinite(near) & (space.low >= 0)
    lost &= space.low < _NEAR_ZERO * near
    small, large = sorted(map(abs, (stage.simulated[worst], stage.problem.targets.values[worst])))
    if small >= _NEAR_ZERO**2 * large:
        lost &= space.point(stage.values) < near
    if not lost.any():
        return ""
    names = listed(space.names[column] for column in np.flatnonzero(lost))
    return (
        f" If {names} may be orders of magnitude below the top of the range, give a `low` above 0 "
        "and `log: true`."
    )
