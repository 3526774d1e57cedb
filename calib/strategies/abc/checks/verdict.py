"""The checks that the ABC strategies share.

Most ask whether a posterior's spread comes from the data, or only from the tolerance.
"""

from dataclasses import replace

import numpy as np

from calib.arrays import Floats
from calib.inference.budget import cut_short, limit_reached
from calib.inference.observing import ObservingSearch
from calib.inference.particles import merge_copies
from calib.priors.scores import to_scores
from calib.priors.space import Space
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Posterior, Search
from calib.stats.regression import ridge_leave_one_out
from calib.stats.replicates import ROUNDING
from calib.stats.weighted import (
    effective_sample_size,
    weighted_mean,
    weighted_quantile,
    weighted_sd,
)
from calib.strategies.abc.adjustment import Adjustment, adjust, output_features
from calib.strategies.abc.checks.dependence import Dependence, dependence_of
from calib.strategies.abc.checks.predictive import FreshRuns
from calib.strategies.abc.tolerance import FEWEST_DRAWS, beneath_plateau
from calib.targets.distances import Distance

NEVER_NEGATIVE = (
    "ABC needs a distance that is 0 for an exact match and above 0 otherwise: take an absolute "
    "value, or subtract the score of an exact match."
)
_TRUSTED = (
    "The tolerance is wide beside the noise, so it sets much of the posterior's spread. That is "
    "right only as far as it stands for the model's own error."
)
_STATE_THE_UNCERTAINTY = (
    "Say how uncertain the data are: give the targets a `likelihood` (`likelihood=normal` uses "
    "their `se`), and use strategy=bayes. Or give a tolerance (`epsilon`, or `h` for mcmc) that "
    "stands for that uncertainty, or use an optimiser for the best fit alone."
)
_MOST_NATS = 0.5
"""The most dependence that may be left. It is that of one parameter that is 1.65 times too wide, or
of two that are 1.3 times.
"""
_MOST_NATS_IF_ADJUSTED = 0.35
"""This is less, since a regression takes out first the dependence that is easiest to measure."""
_LEAST_RESOLUTION = 20
"""Below it, the draws are too sparse to show what a flexible regression has left behind."""
_NOTABLE_WIDENING = 1.15
_COLLAPSED = 1e-7
"""Draws have collapsed if their normal scores have a smaller standard deviation than this."""
_MOST_UNEXPLAINED = 0.5
"""Beyond it, the misses make the adjusted draws over 1.4 times as wide as they should be."""
_TOO_WIDE = 2.5
"""Draws that are twice as wide as is right give fresh runs this many times the right variance."""
_LEFT_BY_TRIMMING = 0.75
"""The share of normal noise's mean square that is left without the largest tenth of the values. It
is 0.62 for one target, and 0.74 for two.
"""
_SIGNIFICANCE = 0.01
_NEARLY_ALL = 0.9
_LIKE_THE_PRIOR, _CONFINED = 0.8, 0.4
"""Standard deviations of normal scores, which have 1 under the prior."""
_DRAWS_PER_MOMENT, _ENOUGH_DRAWS = 12, 1000
"""The effective draws needed for each mean and covariance, and the most that are needed in all."""


def no_draws(search: Search, budget: int) -> Outcome:
    """The outcome of a search in which no simulation succeeded."""
    ending = limit_reached(search, budget)
    empty = Check("any_draws", False, "There is no simulation to make a posterior from.")
    return Outcome.from_checks(ending, [*cut_short(search, budget), empty])


def negative_distance(search: Search) -> str | None:
    """A clause if any distance so far is below 0 by more than rounding error."""
    if not len(search.best) or (least := search.best.distances[0]) > -ROUNDING:
        return None
    return f"The distance {search.problem.distance.name} gave a negative value, {least:.4g}"


def check_sign(search: Search) -> tuple[list[Check], Findings]:
    """A method that only ranks distances is right with a shifted one, but not with a signed one."""
    if not (found := negative_distance(search)):
        return [], Findings()
    least = search.best.distances[0]
    perfect = search.problem.distance.by_function(search.problem.targets.values[None])[0][0]
    if least < perfect - ROUNDING * (1 + abs(perfect)):
        message = f"{found}, which is less than an exact match gets."
        return [Check("distance_sign", False, message, least, perfect, NEVER_NEGATIVE)], Findings()
    warning = f"{found}, so the tolerance is no measure of closeness. {NEVER_NEGATIVE}"
    return [], Findings(warnings=[warning])


def check_selective(kept: int, simulated: int) -> Check:
    """Check that the tolerance rejected at least half of the simulations."""
    return Check.either(
        "share_kept",
        kept <= simulated / 2,
        if_passed=f"{kept:,} of {simulated:,} simulations were kept.",
        if_failed="Most simulations were kept, so this is little more than the prior.",
        value=kept / max(simulated, 1),
        limit=0.5,
        more_runs_help=True,
    )


def check_joint_size(outcome: Outcome, parameters: int) -> Check:
    """Check that there are enough draws to estimate the posterior's means and covariances."""
    assert outcome.posterior
    size = outcome.posterior.effective_size or effective_sample_size(outcome.posterior.weights)
    size = outcome.findings.metrics.get("effective_sample_size", size)
    needed = min(_DRAWS_PER_MOMENT * parameters * (parameters + 3) // 2, _ENOUGH_DRAWS)
    return Check.either(
        "joint_size",
        round(size) >= needed,
        if_passed=f"The posterior's {size:,.0f} effective draws are enough for its covariances.",
        if_failed=f"The posterior is worth {size:,.0f} independent draws, and {parameters} "
        f"parameters need {needed:,} to show how they vary together.",
        value=round(size),
        limit=needed,
        remedy="Raise the budget or samples.",
        more_runs_help=True,
    )


def check_plateau(space: Space, posterior: Posterior, least: float) -> Check:
    """Check that no plateau swells the posterior. `least` is the search's smallest distance."""
    posterior = merge_copies(posterior)[0]
    weights, distances = posterior.weights, posterior.distances
    scores = to_scores(space, posterior.points)
    if (beneath := beneath_plateau(scores, distances)) is not None:
        message = (
            f"Some draws with distances above {beneath:.4g} lie far from all closer ones, as when "
            "many simulations have much the same result, so the posterior is too wide."
        )
        remedy = "Raise the budget, narrow the priors, or set a tolerance below that."
        return Check(
            "plateau", False, message, distances.max(), beneath, remedy, more_runs_help=True
        )
    # There may be too few closer draws to show where they lie, or none.
    level = float(weighted_quantile(distances, weights, 0.5))
    vague = weighted_sd(scores, weights) - np.abs(weighted_mean(scores, weights)) > _LIKE_THE_PRIOR
    if len(closer := scores[distances < level / 2]):
        vague &= closer.std(axis=0) < _CONFINED
    alike = weights @ (np.abs(distances - level) < (1 - _NEARLY_ALL) * level) >= _NEARLY_ALL
    tied = weights @ (distances == level) > _NEARLY_ALL
    like_the_prior = vague.any() if least < level / 2 else tied and vague.all()
    return Check.either(
        "plateau",
        not (alike and like_the_prior),
        if_passed="The draws do not rest on a plateau of equal distances.",
        if_failed=f"Nearly all draws have much the same distance, {level:.4g}, so this is little "
        "more than the prior.",
        remedy="Raise the budget, or narrow the priors.",
        more_runs_help=True,
    )


def check_adjustment(problem: Problem, adjustment: Adjustment, fresh: FreshRuns) -> Check:
    """Check that a regression suited the draws, by what it left and by the fresh simulations."""
    suited = adjustment.unexplained <= _MOST_UNEXPLAINED
    # Integers and choices are not adjusted, so their runs may rightly scatter more.
    if fresh.noise is not None and not problem.space.discrete.any():
        suited = suited and not _wider_than_noise(problem.distance, fresh.outputs, fresh.noise)
    return Check.either(
        "adjustment",
        suited,
        if_passed="The adjusted draws show no sign that the regression did not suit them.",
        if_failed="The adjustment does not suit these draws, and leaves them too wide or "
        "misplaced: the posterior may be curved, near a bound, or have modes that touch.",
        remedy="Raise the budget, or try smc or the other form of adjust.",
        more_runs_help=True,
    )


def has_no_noise(search: Search, posterior: Posterior, fresh: FreshRuns) -> bool:
    """Judge by the model's own word, by its repeats or, without any, by collapsed draws."""
    if isinstance(search, ObservingSearch):
        return False
    if not search.problem.model.noisy:
        return True
    if fresh.varied is not None:
        return not fresh.varied
    space = search.problem.space
    spreads = weighted_sd(to_scores(space, posterior.points), posterior.weights)
    return len(posterior.weights) > 1 and bool((spreads[~space.discrete] < _COLLAPSED).any())


def check_without_noise(
    accepted: Posterior, posterior: Posterior, given: bool
) -> tuple[list[Check], Findings]:
    """Without noise, only a `given` tolerance that no adjustment took out makes a posterior."""
    passed = given and posterior is accepted
    cause = "the adjustment takes out the tolerance" if given else "no tolerance was given"
    check = Check.either(
        "uncertainty_stated",
        passed,
        if_passed="The model has no noise, and the given tolerance stands for the uncertainty.",
        if_failed=f"The model has no noise and {cause}, so this is no posterior: the draws only "
        "close in on the best fit.",
        remedy=_STATE_THE_UNCERTAINTY,
    )
    warning = (
        "The model has no noise, so the draws are the sets that fit within the tolerance. Their "
        "spread is the targets' uncertainty only as far as the tolerance was chosen for that."
    )
    return [check], Findings(warnings=[warning] if passed and accepted.distances.any() else [])


def check_tolerance(
    search: Search,
    accepted: Posterior,
    posterior: Posterior,
    fresh: FreshRuns,
    *,
    nonlinear: bool,
    trusted: bool,
    could_trust: bool,
) -> tuple[list[Check], Findings]:
    """Check that the tolerance is narrow beside a noisy model's noise.

    Args:
        search: The search, as the strategy saw it.
        accepted: The accepted draws.
        posterior: The same object, or else their adjustment.
        fresh: New simulations at the posterior.
        nonlinear: Whether the adjustment was the non-linear one.
        trusted: Whether the tolerance stands for the model's error. A wide one then only warns.
        could_trust: Whether the user could say that it does.
    """
    if not accepted.distances.any():
        return [], Findings()
    problem, distinct, metrics = search.problem, merge_copies(accepted)[0], {}
    if fresh.noise is not None and (ratio := _beside_noise(problem, distinct, fresh.noise)):
        metrics["tolerance_to_noise"] = ratio
    adjusted, observing = posterior is not accepted, isinstance(search, ObservingSearch)
    advice = "Raise the budget or lower any given tolerance."
    if observing:
        advice = f"{advice[:-1]}, or use strategy=bayes, which needs no tolerance."
    elif not adjusted:
        advice = f"{advice[:-1]}, or try adjust=linear."
    checks = []
    if left := _dependence_left(problem, accepted, posterior, nonlinear):
        metrics["tolerance_divergence"] = left.nats
        remedy = advice
        if fresh.varied is None and not observing:
            remedy += f" If the model has no noise, no budget will do. {_STATE_THE_UNCERTAINTY}"
        if could_trust:
            remedy += " If the tolerance stands for the model's error, set trust_tolerance."
        check = replace(_check_dependence(problem, accepted, left, adjusted), remedy=remedy)
        if observing:
            check = replace(check, better_strategy="bayes")
        if not check.passed and trusted:
            return [], Findings(metrics, warnings=[_TRUSTED])
        if not check.passed:
            return [check], Findings(metrics)
        checks.append(check)
    # The adjustment never moves integers and choices, so the tolerance may still widen those.
    if adjusted and not problem.space.discrete.any():
        return checks, Findings(metrics)
    name, widening = _widening(problem, distinct)
    warning = f"The tolerance widens {name} about {widening:.2g} times. {advice}"
    return checks, Findings(metrics, warnings=[warning] if widening > _NOTABLE_WIDENING else [])


def _check_dependence(
    problem: Problem, accepted: Posterior, left: Dependence, adjusted: bool
) -> Check:
    # The more that an adjustment had to take out, the more it may have got wrong unseen.
    before = dependence_of(problem, accepted, accepted.points) if adjusted else None
    bound = left.nats + left.error * (1 + min(before.nats, 1) if before else 1)
    limit, despite = (_MOST_NATS_IF_ADJUSTED, ", even adjusted") if adjusted else (_MOST_NATS, "")
    return Check.either(
        "tolerance_width",
        bound <= limit,
        if_passed="The draws depend little on how their simulations missed the targets.",
        if_failed=f"The tolerance is still wide beside the noise{despite}: the draws depend on how "
        "their simulations missed the targets, so the posterior is too wide or misplaced.",
        value=bound,
        limit=limit,
        more_runs_help=True,
    )


def _dependence_left(
    problem: Problem, accepted: Posterior, posterior: Posterior, nonlinear: bool
) -> Dependence | None:
    """The dependence that any adjustment cannot be shown to have taken out."""
    left = dependence_of(problem, accepted, posterior.points)
    if left is None or not nonlinear or left.resolution >= _LEAST_RESOLUTION:
        return left
    linear = adjust(problem, accepted, nonlinear=False).posterior
    plain = dependence_of(problem, accepted, linear.points)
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
    fitted = ridge_leave_one_out(features[1:], scores, weights, features[0], features.shape[1])
    before = weights @ np.square(scores - weights @ scores)
    after = weights @ np.square(scores - fitted.held_out)
    factors = np.sqrt(before / (after + 1e-24))
    return problem.space.names[factors.argmax()], float(factors.max())


def _wider_than_noise(distance: Distance, fresh: Floats, noise: Floats) -> bool:
    """Whether simulations at adjusted draws scatter far more than the right posterior's would.

    Those have at most twice the noise's variance: once from the draws, and once their own. That
    holds for the targets together, and for each one, which noisier ones may drown in the distance.
    """
    from scipy.special import fdtri

    residuals = distance.residuals(fresh)
    squares = np.square(residuals - np.median(residuals, axis=0))
    variances = np.square(distance.residuals(distance.targets.values + noise)).mean(axis=0)

    def too_wide(squares: Floats, variances: Floats) -> bool:
        # Rare, large outcomes may be among the fresh simulations and not among the fewer repeats.
        kept = np.sort(squares, axis=0)[: len(squares) - len(squares) // 10]
        critical = fdtri(len(fresh) - 1, len(noise), 1 - _SIGNIFICANCE / len(variances))
        limits = 2 * variances * max(critical, _TOO_WIDE) * _LEFT_BY_TRIMMING
        return bool(((limits > 0) & (limits < kept.mean(axis=0))).any())

    together = too_wide(squares.sum(axis=1, keepdims=True), variances.sum(keepdims=True))
    return together or too_wide(squares, variances)
