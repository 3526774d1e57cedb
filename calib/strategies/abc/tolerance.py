"""Says when a posterior's spread comes from the tolerance, not from the data."""

import numpy as np

from calib.arrays import Floats
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Posterior
from calib.problem.weighted import effective_sample_size
from calib.strategies.abc.regression import output_features, regress
from calib.strategies.abc.scores import to_scores
from calib.strategies.abc.weights import FEWEST_DRAWS, merged

_WIDE_BESIDE_NOISE = 0.7
_NOTABLE_WIDENING = 1.15


def judge_tolerance(
    problem: Problem, accepted: Posterior, noise: Floats | None, adjusted: bool
) -> Findings:
    """`noise` has draws of the model's noise at posterior draws. Axes: draw, target."""
    if not accepted.distances.any():
        return Findings()
    if not problem.model.noisy or (noise is not None and not noise.any()):
        effect = (
            "the adjustment shrinks the draws onto the sets that fit exactly"
            if adjusted
            else "the draws are the sets that fit within the tolerance"
        )
        return Findings(
            warnings=[
                f"The model has no noise, so {effect}. Their spread is the targets' uncertainty "
                "only as far as the tolerance was chosen to reflect that."
            ]
        )
    accepted = merged(accepted)[0]
    metrics, signs = {}, []
    if noise is not None and (ratio := _beside_noise(problem, accepted, noise)) is not None:
        metrics["tolerance_to_noise"] = ratio
        if ratio > _WIDE_BESIDE_NOISE:
            signs.append(f"the accepted outputs spread {ratio:.2g} times as far as the noise does")
    name, widening = _widening(problem, accepted)
    if widening > _NOTABLE_WIDENING:
        signs.append(f"it widens {name} about {widening:.2g} times")
    # The adjustment never moves integers and choices.
    if not signs or (adjusted and not problem.space.discrete.any()):
        return Findings(metrics)
    warning = (
        f"The tolerance is wide beside the model's noise: {', and '.join(signs)}. The posterior "
        "may be wider than the data warrant. Raise the budget"
        + ("." if adjusted else ", or try adjust=linear.")
    )
    return Findings(metrics, warnings=[warning])


def _beside_noise(problem: Problem, accepted: Posterior, noise: Floats) -> float | None:
    """The spread of the accepted outputs over that of repeats, both on the distance's scale."""
    weights, observed = accepted.weights, problem.targets.values
    residuals = problem.distance.residuals(accepted.outputs)
    spread = weights @ np.square(residuals - weights @ residuals).sum(axis=1)
    repeats = np.square(problem.distance.residuals(observed + noise)).sum(axis=1).mean()
    return float(np.sqrt(spread / repeats)) if repeats > 0 else None


def _widening(problem: Problem, accepted: Posterior) -> tuple[str, float]:
    """The parameter whose spread the misses explain most, and by what factor they raise it."""
    weights, features = accepted.weights, output_features(problem, accepted)
    if effective_sample_size(weights) < FEWEST_DRAWS or not features.shape[1]:
        return "", 1.0
    scores = to_scores(problem.space, accepted.points)
    before = weights @ np.square(scores - weights @ scores)
    after = weights @ np.square(scores - regress(scores, weights, features).left_out)
    factors = np.sqrt(before / (after + 1e-24))
    return problem.space.names[factors.argmax()], float(factors.max())
