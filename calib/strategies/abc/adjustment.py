"""Regression adjustment, which moves each draw to where it would be had its run hit the targets.

The linear form is that of Beaumont, Zhang and Balding (2002, Genetics). The non-linear one also
corrects the spread, as in Blum and François (2010, Statistics and Computing). calib regresses
normal scores, so that no draw leaves its prior, and gives each separate mode its own regression.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.inference.particles import merge_copies
from calib.priors.scores import to_points, to_scores
from calib.priors.space import Space
from calib.problem.findings import Findings, Section, Table
from calib.problem.problem import Problem
from calib.problem.search import Posterior
from calib.stats.regression import ridge_leave_one_out
from calib.stats.resampling import resample
from calib.stats.weighted import effective_sample_size, weighted_mean, weighted_sd

_FEWEST_DRAWS = 20
"""The least effective sample size that a mode needs for a regression."""
_FEWEST_FOR_THE_CENTRE = 15
"""There is a warning if the adjusted mean is less precise than that of this many draws."""
_DRAWS_PER_FEATURE = 5
_MOST_DIRECTIONS, _MOST_BUMPS = 200, 60
_EXTRAPOLATED = 1.5
"""The targets may lie this many times as far out as the remotest accepted outputs."""
_COLLAPSED = 0.1
"""A parameter whose spread falls below this share of what it was has little left to explain."""
_FLANKS = (5, 10, 20, 40)
"""The numbers of draws on each side of a gap, whose spacing says how many it should have held."""
_SIGNIFICANCE = 0.01
_WIDE_GAP = 0.5
"""The least gap between modes, in standard deviations of the wider side. A narrower one shows only
where proposals were few.
"""
_LIGHTEST_MODE = 0.01
"""A lighter group is most often a tail that the sampler took a closer look at."""
_MOST_AXES = 3
_NEIGHBOURS, _MOST_JUDGED, _MOST_JUDGED_FEATURES = 5, 1000, 20


@dataclass(frozen=True)
class Adjustment:
    """The result of `adjust`."""

    posterior: Posterior
    """It is the accepted sample itself, and no copy, if nothing could be adjusted."""
    findings: Findings = field(default_factory=Findings)
    unexplained: float = 0.0
    """The share of the outputs' variance that the adjusted draws still predict. It should be 0."""


def adjust(problem: Problem, accepted: Posterior, nonlinear: bool) -> Adjustment:
    """Adjust the real parameters of each mode that allows it. Integers and choices stay."""
    if not accepted.distances.any():
        return Adjustment(accepted)
    space, (distinct, rows) = problem.space, merge_copies(accepted)
    weights, real = distinct.weights, ~space.discrete
    scores = to_scores(space, distinct.points)
    moved, obstacles, precision, unexplained = scores.copy(), [], np.inf, 0.0
    modes = separate_modes(scores[:, real], weights) if real.any() else [np.arange(len(scores))]
    for members in modes:
        mode = _part(distinct, members) if len(modes) > 1 else distinct
        features = output_features(problem, mode)
        if obstacle := _obstacle(space, features, mode.weights):
            obstacles.append(obstacle)
            continue
        block, held = np.ix_(members, real), _discrete_features(space, mode)
        moved[block] = _regressed(scores[block], mode.weights, features, held, nonlinear)
        # The further the targets are from the accepted outputs, the more the slopes' errors count.
        size = effective_sample_size(mode.weights)
        precision = min(precision, size / (1 + features[0] @ features[0]))
        wide = moved[members].std(axis=0) > _COLLAPSED * scores[members].std(axis=0)
        if (wide & real).any():
            unexplained = max(unexplained, _left_unexplained(moved[members][:, wide], features[1:]))
    apart = f"The draws lie in {len(modes)} separate modes. " if len(modes) > 1 else ""
    if len(obstacles) == len(modes):
        warning = f"{apart}The draws were not adjusted: {obstacles[0]}."
        return Adjustment(accepted, Findings(warnings=[warning]))
    points = _within_constraints(space, distinct.points, scores, moved)
    warnings = []
    if obstacles:
        warnings.append(f"{apart}Of those, {len(obstacles)} could not be adjusted: {obstacles[0]}.")
    if precision < _FEWEST_FOR_THE_CENTRE:
        warnings.append(
            f"The adjusted posterior may be off centre by {precision**-0.5:.1f} of its standard "
            "deviations: the regression has few draws for so many targets. Raise the budget."
        )
    text = (
        f"A {'non-linear' if nonlinear else 'linear'} regression on the outputs moved each draw to "
        "where it would be had its simulation hit the targets. The accepted simulations are those "
        "from before the move; the fresh ones are from after it."
    )
    if apart:
        text += f" {apart}Each had a regression of its own, and keeps its weight."
    text += f" The new centre is as precise as the mean of {precision:,.0f} independent draws."
    findings = Findings(warnings=warnings, sections=[_describe(space, text, distinct, points)])
    return Adjustment(replace(accepted, points=points[rows]), findings, unexplained)


def output_features(problem: Problem, posterior: Posterior) -> Floats:
    """The outputs' leading principal components, with unit variance. Row 0 is the targets'."""
    weights = posterior.weights
    standard = np.vstack([problem.targets.values, posterior.outputs])
    # A user's distance may accept a simulation that lacks some values.
    standard[:, (problem.targets.weights == 0) | ~np.isfinite(standard).all(axis=0)] = 0
    mean, span = weights @ standard[1:], np.ptp(standard[1:], axis=0)
    # This works in place, since the outputs of a posterior may be most of a study's memory.
    standard -= mean
    spread = np.sqrt(np.einsum("d,dt,dt->t", weights, standard[1:], standard[1:]))
    varies = (span > 1e-12 * np.abs(mean)) & (spread > 0)
    most = min(int(effective_sample_size(weights) / _DRAWS_PER_FEATURE), _MOST_DIRECTIONS)
    if not varies.any() or not most:
        return np.empty((len(weights) + 1, 0))
    standard = standard if varies.all() else standard[:, varies]
    standard /= spread[varies]
    scaled = standard[1:] * np.sqrt(weights)[:, None]
    # With more outputs than draws, the smaller Gram matrix is that of the draws.
    wide = scaled.shape[1] > len(scaled)
    variances, directions = _leading(scaled @ scaled.T if wide else scaled.T @ scaled, most)
    kept = np.flatnonzero(variances > 1e-10 * variances[-1])[::-1][:most]
    directions = directions[:, kept] / np.sqrt(variances[kept])
    if wide:
        directions = scaled.T @ directions / np.sqrt(variances[kept])
    return np.asarray(standard @ directions)


def separate_modes(scores: Floats, weights: Floats) -> list[Ints]:
    """The rows of each group that an empty gap parts from the rest.

    Gaps are sought along each parameter and along the leading principal axes.

    >>> scores = np.random.default_rng(0).normal(np.repeat([0, 20], [70, 30]))[:, None]
    >>> [len(rows) for rows in separate_modes(scores, np.full(100, 0.01))]
    [70, 30]
    """
    standard = (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-300)
    axes = np.linalg.eigh(standard.T @ standard)[1][:, ::-1][:, :_MOST_AXES]
    least, sides = np.log(_SIGNIFICANCE / len(scores)), None
    for values in np.hstack([standard, standard @ axes]).T:
        line = np.unique(values)
        for count in (each for each in _FLANKS if len(line) >= 2 * each + 2):
            left, right = line[count : -count - 1], line[count + 1 : -count]
            flank = np.maximum(left - line[: -2 * count - 1], line[2 * count + 1 :] - right)
            # Within one mode, a gap is no emptier than the thinner of its flanks.
            log_chances = count * np.log(flank / (flank + right - left))
            if log_chances[gap := log_chances.argmin()] >= least:
                continue
            above = values > left[gap]
            if min(weights[above].sum(), weights[~above].sum()) < _LIGHTEST_MODE:
                continue
            if right[gap] - left[gap] > _WIDE_GAP * max(values[above].std(), values[~above].std()):
                least, sides = log_chances[gap], above
    if sides is None:
        return [np.arange(len(scores))]
    halves = np.flatnonzero(~sides), np.flatnonzero(sides)
    return [half[rows] for half in halves for rows in separate_modes(scores[half], weights[half])]


def _regressed(
    scores: Floats, weights: Floats, features: Floats, held: Floats, nonlinear: bool
) -> Floats:
    """The scores as they would be at the targets. `held` has the features of the integers."""
    explained = np.zeros(scores.shape)
    if held.shape[1]:
        # What the integers and choices explain, at equal outputs, stays with each draw.
        root = np.sqrt(weights)[:, None]
        design = np.hstack([held, features[1:], np.ones((len(held), 1))])
        explained = held @ np.linalg.lstsq(design * root, scores * root)[0][: held.shape[1]]
    linear = features.shape[1]
    if nonlinear:
        features = np.hstack([features, _curved_features(features, weights)])
    centre = ridge_leave_one_out(features[1:], scores - explained, weights, features[0], linear)
    residuals = scores - explained - centre.held_out
    if nonlinear:
        floor = 1e-3 * (weights @ np.square(residuals)) + 1e-300
        logs = np.log(np.square(residuals) + floor)
        spread = ridge_leave_one_out(features[1:], logs, weights, features[0], unpenalised=0)
        residuals = residuals * np.exp(np.clip((spread.new - spread.held_out) / 2, -2, 2))
    return np.asarray(centre.new + explained + residuals)


def _obstacle(space: Space, features: Floats, weights: Floats) -> str | None:
    """Why a mode cannot be adjusted, as a clause, or None."""
    if space.discrete.all():
        return "integers and choices cannot be moved"
    if effective_sample_size(weights) < _FEWEST_DRAWS:
        return f"a regression needs an effective sample of {_FEWEST_DRAWS}"
    if not features.shape[1]:
        return "the accepted outputs do not vary"
    remoteness = np.linalg.norm(features, axis=1)
    if remoteness[0] > _EXTRAPOLATED * remoteness[1:].max():
        return (
            "the targets lie far outside the accepted simulations, where a regression would only "
            "guess. The model may be unable to reach them"
        )
    return None


def _part(posterior: Posterior, rows: Ints) -> Posterior:
    weights = posterior.weights[rows] + np.finfo(float).tiny
    points, outputs = posterior.points[rows], posterior.outputs[rows]
    return Posterior(points, weights / weights.sum(), outputs, posterior.distances[rows])


def _leading(gram: Floats, count: int) -> tuple[Floats, Floats]:
    """Ascending eigenvalues, among them the `count` largest, and their vectors."""
    if len(gram) <= _MOST_DIRECTIONS:
        return np.linalg.eigh(gram)
    from scipy.linalg import eigh

    # All of them would take several times the matrix's memory.
    wanted = [len(gram) - count, len(gram) - 1]
    values, vectors = eigh(gram.T, overwrite_a=True, subset_by_index=wanted)
    return values, vectors


def _curved_features(features: Floats, weights: Floats) -> Floats:
    """Squares of the features, and Gaussian radial basis functions around some of the draws."""
    count = int(min(effective_sample_size(weights) / (2 * _DRAWS_PER_FEATURE), _MOST_BUMPS))
    centres = features[1:][resample(np.random.default_rng(0), weights, count)]
    gaps = np.square(features).sum(axis=1)[:, None] - 2 * features @ centres.T
    gaps += np.square(centres).sum(axis=1)
    curved = np.hstack([np.square(features[:, :count]), np.exp(-gaps / (2 * features.shape[1]))])
    curved -= weights @ curved[1:]
    return np.asarray(curved / np.sqrt(weights @ np.square(curved[1:]) + 1e-12))


def _discrete_features(space: Space, posterior: Posterior) -> Floats:
    """Each integer, and an indicator for all but one option of each choice, standardised."""
    columns = [np.empty((len(posterior.weights), 0))]
    for column in np.flatnonzero(space.discrete):
        values = posterior.points[:, [column]]
        if space.categorical[column]:
            values = (values == np.unique(values)[1:]).astype(float)
        centred = values - posterior.weights @ values
        columns.append(centred / np.sqrt(posterior.weights @ np.square(centred) + 1e-12))
    return np.hstack(columns)


def _within_constraints(space: Space, points: Floats, scores: Floats, moved: Floats) -> Floats:
    """The moved points. One that would break a constraint goes only part of the way."""
    points, pending = points.copy(), np.arange(len(points))
    for share in (1.0, 0.75, 0.5, 0.25):
        trial = to_points(space, scores[pending] + share * (moved - scores)[pending])
        trial[:, space.discrete] = points[pending][:, space.discrete]
        allowed = space.allowed(trial)
        points[pending[allowed]], pending = trial[allowed], pending[~allowed]
    return points


def _left_unexplained(scores: Floats, features: Floats) -> float:
    """The share of the outputs' variance that the draws still predict, in the worst direction.

    Once adjusted, a draw should say nothing of how its simulation missed. Its outputs are predicted
    from those of the nearest other draws.
    """
    from scipy.spatial import KDTree

    step = len(scores) // _MOST_JUDGED + 1
    scores, features = scores[::step], features[::step, :_MOST_JUDGED_FEATURES]
    if len(scores) <= 4 * _NEIGHBOURS:
        return 0.0
    scores = scores / (scores.std(axis=0) + 1e-300)
    centred, largest = np.linalg.qr(features - features.mean(axis=0))[0], 0.0
    # Among many parameters nothing is near, so each is also tried alone.
    for view in (scores, *scores.T[:, :, None]):
        nearest = KDTree(view).query(view, _NEIGHBOURS + 1)[1]
        others = nearest != np.arange(len(view))[:, None]
        predicted = (centred[nearest] * others[:, :, None]).sum(axis=1) / others.sum(axis=1)[
            :, None
        ]
        shared = predicted.T @ centred
        largest = max(largest, float(np.linalg.eigvalsh(shared + shared.T)[-1] / 2))
    return largest


def _describe(space: Space, text: str, before: Posterior, after: Floats) -> Section:
    real = ~space.discrete
    names = [name for name, is_real in zip(space.names, real, strict=True) if is_real]
    columns: dict[str, list[str] | Floats] = {"Parameter": names}
    for label, points in {"before": before.points, "after": after}.items():
        columns[f"Mean {label}"] = weighted_mean(points[:, real], before.weights)
        columns[f"SD {label}"] = weighted_sd(points[:, real], before.weights)
    if discrete := [name for name in space.names if name not in names]:
        text += f" Integers and choices stay as accepted: {listed(discrete)}."
    return Section("Regression adjustment", [text, Table("Effect of the adjustment", columns)])
