"""Says when a posterior's spread comes from the tolerance, not from the data."""

from typing import NamedTuple

import numpy as np

from calib.arrays import Floats
from calib.inference.observing import ObservingSearch
from calib.priors.scores import to_scores
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Posterior, Search
from calib.stats.weighted import effective_sample_size, weighted_sd
from calib.strategies.abc.adjustment import adjusted
from calib.strategies.abc.dependence import Dependence, dependence_of
from calib.strategies.abc.fresh import Fresh
from calib.strategies.abc.regression import output_features, regress
from calib.strategies.abc.weights import FEWEST_DRAWS, merged

_MOST_NATS = 0.5
"""One parameter 1.65 times too wide, or two 1.3 times."""
_MOST_NATS_IF_ADJUSTED = 0.35
"""Less, since a regression takes out first the dependence that is easiest to measure."""
_LEAST_RESOLUTION = 20
"""Below it, the draws are too sparse to show what a flexible regression has left behind."""
_NOTABLE_WIDENING = 1.15
_COLLAPSED = 1e-7
"""A standard deviation of normal scores, which have 1 under the prior."""
TRUSTED = (
    "The tolerance is wide beside the noise, so it sets much of the posterior's spread. That is "
    "right only as far as it stands for the model's own error."
)
_REMEDY = (
    "Say how uncertain the data are: give the targets a `likelihood` (`likelihood=normal` uses "
    "their `se`), and use strategy=bayes. Or give a tolerance (`epsilon`, or `h` for mcmc) that "
    "stands for that uncertainty, or use an optimiser for the best fit alone."
)


class Verdict(NamedTuple):
    findings: Findings
    faults: list[str]
    """Sentences on why the study has not converged."""


def has_no_noise(search: Search, posterior: Posterior, fresh: Fresh) -> bool:
    """By the model's own word, by its repeats or, without any, by draws that have collapsed."""
    if isinstance(search, ObservingSearch):
        return False
    if not search.problem.model.noisy:
        return True
    if fresh.varied is not None:
        return not fresh.varied
    space = search.problem.space
    spreads = weighted_sd(to_scores(space, posterior.points), posterior.weights)
    return len(posterior.weights) > 1 and bool((spreads[~space.discrete] < _COLLAPSED).any())


def judge_without_noise(accepted: Posterior, was_adjusted: bool, given: bool) -> Verdict:
    """`given` says whether the user chose the tolerance."""
    if was_adjusted or not given:
        cause = "the adjustment takes out the tolerance" if given else "no tolerance was given"
        fault = (
            f"The model has no noise and {cause}, so this is no posterior: the draws only close "
            f"in on the best fit. {_REMEDY}"
        )
        return Verdict(Findings(), [fault])
    warning = (
        "The model has no noise, so the draws are the sets that fit within the tolerance. Their "
        "spread is the targets' uncertainty only as far as the tolerance was chosen for that."
    )
    return Verdict(Findings(warnings=[warning] if accepted.distances.any() else []), [])


def judge_tolerance(
    search: Search, accepted: Posterior, posterior: Posterior, fresh: Fresh, nonlinear: bool
) -> Verdict:
    """For a noisy model. `posterior` is `accepted`, or else its adjustment."""
    if not accepted.distances.any():
        return Verdict(Findings(), [])
    problem, distinct, metrics = search.problem, merged(accepted)[0], {}
    if fresh.noise is not None and (ratio := _beside_noise(problem, distinct, fresh.noise)):
        metrics["tolerance_to_noise"] = ratio
    was_adjusted = posterior is not accepted
    advice = "Raise the budget or lower any given tolerance"
    if isinstance(search, ObservingSearch):
        advice += ", or use strategy=bayes, which needs no tolerance"
    elif not was_adjusted:
        advice += ", or try adjust=linear"
    if left := _left(problem, accepted, posterior, nonlinear):
        metrics["tolerance_divergence"] = left.nats
        # The more that an adjustment had to take out, the more it may have got wrong unseen.
        before = dependence_of(problem, accepted, accepted.points) if was_adjusted else None
        margin = left.error * (1 + min(before.nats, 1) if before else 1)
        if left.nats + margin > (_MOST_NATS_IF_ADJUSTED if was_adjusted else _MOST_NATS):
            fault = (
                f"The tolerance is still wide beside the noise{', even adjusted' * was_adjusted}: "
                "the draws depend on how their simulations missed the targets, so the posterior "
                f"is too wide or misplaced. {advice}."
            )
            if fresh.varied is None and not isinstance(search, ObservingSearch):
                fault += f" If the model has no noise, no budget will do. {_REMEDY}"
            return Verdict(Findings(metrics), [fault])
    # The adjustment never moves integers and choices.
    if was_adjusted and not problem.space.discrete.any():
        return Verdict(Findings(metrics), [])
    name, widening = _widening(problem, distinct)
    warning = f"The tolerance widens {name} about {widening:.2g} times. {advice}."
    return Verdict(Findings(metrics, warnings=[warning] * (widening > _NOTABLE_WIDENING)), [])


def _left(
    problem: Problem, accepted: Posterior, posterior: Posterior, nonlinear: bool
) -> Dependence | None:
    """The dependence that any adjustment cannot be shown to have taken out."""
    left = dependence_of(problem, accepted, posterior.points)
    if left is None or not nonlinear or left.resolution >= _LEAST_RESOLUTION:
        return left
    plain = dependence_of(problem, accepted, adjusted(problem, accepted, False)[0].points)
    return plain if plain and plain.nats > left.nats else left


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
