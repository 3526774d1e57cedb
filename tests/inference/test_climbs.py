"""Local climbs: where they end, what they cost, and how they meet bounds and failures."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from calib.inference.climbs import Climbs, Probes
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform


def probes_of(function, residuals, scores):
    """`function` gives residuals at normal scores. Without `residuals` only their sum is shown."""
    found = function(scores)
    logs = np.nan_to_num(-0.5 * np.square(found).sum(axis=1), nan=-np.inf)
    return Probes(scores, logs, np.nan_to_num(found[:, : found.shape[1] * residuals]))


def climbs_on(function, starts, residuals=True, allowance=10_000, width=1, noise=0.0):
    starts, evaluate = np.array(starts, dtype=float), partial(probes_of, function, residuals)
    space = Space([Parameter(f"x{each}", Uniform(0, 1)) for each in range(starts.shape[1])])
    climbs = Climbs(space, width, noise)
    climbs.add(evaluate(starts))
    climbs.run(evaluate, allowance)
    return climbs


@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1), st.integers(1, 6), st.booleans())
def test_every_climb_ends_at_the_mode_of_a_linear_model(seed, size, residuals):
    rng = np.random.default_rng(seed)
    design = 10 * rng.normal(size=(size + 3, size))
    data = design @ rng.normal(0, 0.7, size)
    precision = design.T @ design + np.eye(size)
    mode = np.linalg.solve(precision, design.T @ data)

    climbs = climbs_on(lambda z: z @ design.T - data, rng.normal(size=(4, size)), residuals)

    assert climbs.finished == 4
    for summit in climbs.summits:
        assert (summit.scores - mode) @ precision @ (summit.scores - mode) < 1


def test_chosen_starts_do_not_count_as_draws_from_the_prior():
    def steep(scores):
        return 20 * scores

    climbs, evaluate = climbs_on(steep, np.ones((3, 2))), partial(probes_of, steep, True)
    climbs.add(evaluate(-np.ones((2, 2))), are_chosen=True)
    climbs.run(evaluate, 1000)

    assert (climbs.finished, climbs.from_prior) == (5, 3)


def test_two_modes_are_told_apart_and_weighed():
    def folded(scores):
        return np.maximum(-scores, 9 * scores) / 0.01 - 100

    climbs = climbs_on(folded, [[-2], [-0.3], [0.05], [1.5], [2]])
    wide, thin = sorted(climbs.summits, key=lambda each: each.scores[0])
    odds = stats.norm.pdf(1 / 9) / 9 / stats.norm.pdf(1)

    assert [wide.scores[0], thin.scores[0]] == pytest.approx([-1, 1 / 9], abs=0.003)
    assert (wide.climbs, thin.climbs) == (2, 3)
    assert np.exp(thin.log_mass - wide.log_mass) == pytest.approx(odds, rel=0.05)


@pytest.mark.parametrize("residuals", [True, False])
def test_a_climb_that_is_bound_for_a_known_mode_ends_early(residuals):
    def bent(scores):
        return 20 * (np.exp(scores / 2) - 1.2)

    start = np.random.default_rng(0).normal(size=(1, 6))
    once, twice = (climbs_on(bent, np.repeat(start, n, axis=0), residuals) for n in (1, 2))

    assert len(twice.summits) == 1 and twice.spent - once.spent < once.spent


def test_rounded_outputs_and_failed_runs_do_not_stop_a_climb():
    def rough(scores):
        return np.where(scores[:, :1] < -1.0001, np.nan, (np.round(scores, 2) + 0.5) / 0.05)

    (summit,) = climbs_on(rough, [[-1, 1.5]]).summits

    assert summit.scores == pytest.approx([-0.5, -0.5], abs=0.05)


@pytest.mark.parametrize("has_fold", [True, False])
def test_runs_beyond_a_valley_are_picked_out(has_fold):
    def model(scores):
        beyond = scores[:, :1] - 0.8
        first = np.maximum(-beyond, 3 * beyond) if has_fold else -beyond
        return np.hstack([50 * (first - 1), 5 * scores[:, 1:]])

    climbs, evaluate = climbs_on(model, [[-1, 1, 1]]), partial(probes_of, model, True)
    runs, spent = evaluate(np.random.default_rng(0).normal(size=(300, 3))), climbs.spent
    rows = climbs.beyond_valleys(evaluate, runs, tests=40)

    assert climbs.spent - spent == 40 and (len(rows) >= 4) == has_fold
    assert (runs.scores[rows, 0] > 0.8).all()


def test_climbs_keep_within_their_allowance_and_go_on_under_a_larger_one():
    def steep(scores):
        return 20 * scores

    climbs = climbs_on(steep, np.ones((8, 3)), allowance=20, width=4)

    assert 0 < climbs.spent <= 20 and climbs.finished < 8 and climbs.unfinished
    assert climbs.run(partial(probes_of, steep, True), 1000) and climbs.finished == 8


def test_noise_does_not_lead_a_climb_out_of_a_narrow_basin():
    rng = np.random.default_rng(0)

    def folded(scores):
        beyond = scores[:, :1] - 1.2
        steepness = 30 + 270 * special.expit(60 * beyond)
        exact = np.hstack([100 * np.maximum(-beyond, 9 * beyond) - 100, steepness * scores[:, 1:]])
        return rng.normal(exact, 0.35)

    climbs = climbs_on(folded, np.tile([1.35, 1.0], (10, 1)), noise=0.5)

    assert sum(each.climbs for each in climbs.summits if each.scores[0] > 1.2) >= 9


def test_a_first_step_without_residuals_stays_in_a_narrow_basin():
    def folded(scores):
        beyond = scores[:, :1] - 1.2
        return np.hstack(
            [100 * np.tanh(np.maximum(-beyond / 3, 3 * beyond)) - 30, 3 * scores[:, 1:]]
        )

    (summit,) = climbs_on(folded, [[1.6, 0, 0, 0, 0, 0]], residuals=False).summits

    assert summit.scores[0] == pytest.approx(1.2 + np.arctanh(0.3) / 3, abs=0.005)
