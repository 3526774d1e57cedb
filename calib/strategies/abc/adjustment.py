"""Regression adjustment (Beaumont, Zhang and Balding 2002; Blum and François 2010)."""

from dataclasses import replace

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.priors.scores import to_points, to_scores
from calib.priors.space import Space
from calib.problem.findings import Findings, Section, Table
from calib.problem.problem import Problem
from calib.problem.search import Posterior
from calib.stats.weighted import effective_sample_size, weighted_mean, weighted_sd
from calib.strategies.abc.modes import left_unexplained, separate_modes
from calib.strategies.abc.regression import curved_features, output_features, regress
from calib.strategies.abc.weights import merged

_FEWEST_DRAWS = 20
_FEWEST_FOR_THE_CENTRE = 15
_MOST_UNEXPLAINED = 0.5
"""Beyond it, the misses make the adjusted draws over 1.4 times as wide as they should be."""
_COLLAPSED = 0.1
UNSUITED = (
    "The adjustment does not suit these draws, and leaves them too wide or misplaced: the "
    "posterior may be curved, near a bound, or have modes that touch. Raise the budget, or try "
    "smc or the other form of adjust."
)


def adjusted(
    problem: Problem, accepted: Posterior, nonlinear: bool
) -> tuple[Posterior, Findings, bool]:
    """Move each draw to where it would be had its simulation hit the targets. Say if that failed.

    The regression is on normal scores, so no draw leaves its prior, and each separate mode has its
    own. Where none can be trusted, `accepted` itself comes back.
    """
    space, (distinct, rows) = problem.space, merged(accepted)
    weights, smooth = distinct.weights, ~space.discrete
    if not accepted.distances.any():
        return accepted, Findings(), False
    scores = to_scores(space, distinct.points)
    moved, obstacles, precision, unexplained = scores.copy(), [], np.inf, 0.0
    modes = separate_modes(scores[:, smooth], weights) if smooth.any() else [np.arange(len(scores))]
    for members in modes:
        mode = _part(distinct, members) if len(modes) > 1 else distinct
        features = output_features(problem, mode)
        if obstacle := _obstacle(space, features, mode.weights):
            obstacles.append(obstacle)
            continue
        block = np.ix_(members, smooth)
        moved[block] = _moved(scores[block], mode.weights, features, _held(space, mode), nonlinear)
        # The further the targets are from the accepted outputs, the more the slopes' errors count.
        size = effective_sample_size(mode.weights)
        precision = min(precision, size / (1 + features[0] @ features[0]))
        # Draws that the regression has drawn together leave nothing of weight to explain.
        wide = moved[members].std(axis=0) > _COLLAPSED * scores[members].std(axis=0)
        if (wide & smooth).any():
            unexplained = max(unexplained, left_unexplained(moved[members][:, wide], features[1:]))
    apart = f"The draws lie in {len(modes)} separate modes. " * (len(modes) > 1)
    if len(obstacles) == len(modes):
        warning = f"{apart}The draws were not adjusted: {obstacles[0]}."
        return accepted, Findings(warnings=[warning]), False
    points = _within_constraints(space, distinct.points, scores, moved)
    names = [name for name, kept in zip(space.names, smooth, strict=True) if kept]
    columns: dict[str, list[str] | Floats] = {"Parameter": names}
    for label, values in {"before": distinct.points, "after": points}.items():
        columns[f"Mean {label}"] = weighted_mean(values[:, smooth], weights)
        columns[f"SD {label}"] = weighted_sd(values[:, smooth], weights)
    text = (
        f"A {'non-linear' if nonlinear else 'linear'} regression on the outputs moved each draw to "
        "where it would be had its simulation hit the targets. The accepted simulations are those "
        "from before the move; the fresh ones are from after it."
    )
    text += apart and f" {apart}Each had a regression of its own, and keeps its weight."
    text += f" The new centre is as precise as the mean of {precision:,.0f} independent draws."
    warnings = []
    if obstacles:
        warnings.append(f"{apart}Of those, {len(obstacles)} could not be adjusted: {obstacles[0]}.")
    if precision < _FEWEST_FOR_THE_CENTRE:
        warnings.append(
            f"The adjusted posterior may be off centre by {precision**-0.5:.1f} of its standard "
            "deviations: the regression has few draws for so many targets. Raise the budget."
        )
    if whole := [name for name in space.names if name not in names]:
        text += f" Integers and choices stay as accepted: {listed(whole)}."
    section = Section("Regression adjustment", [text, Table("Effect of the adjustment", columns)])
    findings = Findings(warnings=warnings, sections=[section])
    return replace(accepted, points=points[rows]), findings, unexplained > _MOST_UNEXPLAINED


def _part(posterior: Posterior, rows: Ints) -> Posterior:
    weights = posterior.weights[rows] + np.finfo(float).tiny
    return Posterior(
        posterior.points[rows],
        weights / weights.sum(),
        posterior.outputs[rows],
        posterior.distances[rows],
    )


def _obstacle(space: Space, features: Floats, weights: Floats) -> str | None:
    if space.discrete.all():
        return "integers and choices cannot be moved"
    if effective_sample_size(weights) < _FEWEST_DRAWS:
        return f"a regression needs an effective sample of {_FEWEST_DRAWS}"
    if not features.shape[1]:
        return "the accepted outputs do not vary"
    remoteness = np.linalg.norm(features, axis=1)
    if remoteness[0] > 1.5 * remoteness[1:].max():
        return (
            "the targets lie far outside the accepted simulations, where a regression would only "
            "guess. The model may be unable to reach them"
        )
    return None


def _held(space: Space, posterior: Posterior) -> Floats:
    """Features of the integers and choices, which keep their values."""
    columns = [np.empty((len(posterior.weights), 0))]
    for column in np.flatnonzero(space.discrete):
        values = posterior.points[:, [column]]
        if space.categorical[column]:
            values = (values == np.unique(values)[1:]).astype(float)
        centred = values - posterior.weights @ values
        columns.append(centred / np.sqrt(posterior.weights @ np.square(centred) + 1e-12))
    return np.hstack(columns)


def _moved(
    scores: Floats, weights: Floats, features: Floats, held: Floats, nonlinear: bool
) -> Floats:
    explained = np.zeros(scores.shape)
    if held.shape[1]:
        # What the held parameters explain, at equal outputs, stays with each draw.
        root = np.sqrt(weights)[:, None]
        design = np.hstack([held, features[1:], np.ones((len(held), 1))])
        explained = held @ np.linalg.lstsq(design * root, scores * root)[0][: held.shape[1]]
    curved = curved_features(features, weights) if nonlinear else None
    centre = regress(scores - explained, weights, features, curved)
    residuals = scores - explained - centre.left_out
    if curved is not None:
        floor = 1e-3 * (weights @ np.square(residuals)) + 1e-300
        logs = np.log(np.square(residuals) + floor)
        spread = regress(logs, weights, features[:, :0], np.hstack([features, curved]))
        residuals = residuals * np.exp(np.clip((spread.at_targets - spread.left_out) / 2, -2, 2))
    return np.asarray(centre.at_targets + explained + residuals)


def _within_constraints(space: Space, points: Floats, scores: Floats, moved: Floats) -> Floats:
    """The moved points. One that would break a constraint goes only part of the way."""
    points, pending = points.copy(), np.arange(len(points))
    for share in (1.0, 0.75, 0.5, 0.25):
        trial = to_points(space, scores[pending] + share * (moved - scores)[pending])
        trial[:, space.discrete] = points[pending][:, space.discrete]
        allowed = space.allowed(trial)
        points[pending[allowed]], pending = trial[allowed], pending[~allowed]
    return points
