"""Regression adjustment (Beaumont, Zhang and Balding 2002; Blum and François 2010)."""

from dataclasses import replace

import numpy as np

from calib.arrays import Floats
from calib.errors import listed
from calib.problem.findings import Findings, Section, Table
from calib.problem.problem import Problem
from calib.problem.search import Posterior
from calib.problem.space import Space
from calib.problem.weighted import effective_sample_size, weighted_mean, weighted_sd
from calib.strategies.abc.regression import curved_features, output_features, regress
from calib.strategies.abc.scores import to_points, to_scores
from calib.strategies.abc.weights import merged

_FEWEST_DRAWS = 20
_FEWEST_FOR_THE_CENTRE = 15


def adjusted(problem: Problem, accepted: Posterior, nonlinear: bool) -> tuple[Posterior, Findings]:
    """Move each draw to where it would be had its simulation hit the targets.

    The regression is on normal scores, so no draw leaves its prior. Where it cannot be trusted,
    `accepted` itself comes back.
    """
    space, (distinct, rows) = problem.space, merged(accepted)
    weights, smooth = distinct.weights, ~space.discrete
    if not accepted.distances.any():
        return accepted, Findings()
    features = output_features(problem, distinct)
    if obstacle := _obstacle(space, features, weights):
        return accepted, Findings(warnings=[f"The draws were not adjusted: {obstacle}."])
    scores = to_scores(space, distinct.points)
    moved = scores.copy()
    moved[:, smooth] = _moved(
        scores[:, smooth], weights, features, _held(space, distinct), nonlinear
    )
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
    # The further the targets are from the accepted outputs, the more the slopes' errors count.
    precision = effective_sample_size(weights) / (1 + features[0] @ features[0])
    text += f" The new centre is as precise as the mean of {precision:,.0f} independent draws."
    warnings = []
    if precision < _FEWEST_FOR_THE_CENTRE:
        warnings.append(
            f"The adjusted posterior may be off centre by {precision**-0.5:.1f} of its standard "
            "deviations: the regression has few draws for so many targets. Raise the budget."
        )
    if whole := [name for name in space.names if name not in names]:
        text += f" Integers and choices stay as accepted: {listed(whole)}."
    section = Section("Regression adjustment", [text, Table("Effect of the adjustment", columns)])
    return replace(accepted, points=points[rows]), Findings(warnings=warnings, sections=[section])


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
