"""Tempered SMC on hierarchies: centred moves, and the test of whether the draws have settled."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.emulator_hierarchies import hierarchy
from calib.inference.centring import CentredCoordinates
from calib.inference.surrogate.loop import check_settled
from calib.inference.tempering import (
    InterwovenMove,
    TemperedTarget,
    _move_until_settled,
    tempered_smc,
)
from calib.stats.mixture import Mixture

CHILDREN = [
    {"prior": "norm(m, s)"},
    {"prior": "gamma(1 + m, scale=s)"},
    {"prior": "beta(1 + m, 2 * s)"},
    {"prior": "uniform(m, s)"},
    {"prior": "norm(m, 1)", "walk": "s"},
]


@pytest.fixture
def space_of(search_of):
    def make(parameters):
        return search_of(lambda params: {"y": 0}, parameters, {"y": 0}, 10).problem.space

    return make


@pytest.mark.parametrize("child", CHILDREN)
def test_centred_coordinates_give_back_the_scores_with_their_jacobian(space_of, child):
    centring = CentredCoordinates(space_of({"m": (0, 1), "s": (0.5, 2), "x": child | {"size": 2}}))
    scores = np.random.default_rng(0).normal(size=(6, 4))
    centred = centring.coordinates(scores)
    back, logs = centring.scores(centred)
    slopes = [(centring.scores(centred + 1e-6 * step)[0] - back) / 1e-6 for step in np.eye(4)]

    assert back == pytest.approx(scores, abs=1e-7)
    assert np.ptp(logs - np.linalg.slogdet(np.stack(slopes, axis=1))[1]) < 1e-3


def test_interwoven_moves_leave_the_prior_as_it_is(space_of):
    space = space_of({"m": (0, 1), "s": (0.5, 2), "x": CHILDREN[1] | {"size": 2}})
    rng = np.random.default_rng(0)
    target = TemperedTarget(space, lambda points: np.zeros(len(points)), Mixture.prior(4), 1.0)
    particles = target.evaluate(rng.normal(size=(2000, 4)))
    InterwovenMove(space)(rng, particles, target, 5.0)

    assert particles.scores.mean(axis=0) == pytest.approx(0, abs=0.08)
    assert particles.scores.std(axis=0) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_a_hierarchy_of_twenty_with_strong_data_is_sampled_rightly(search_of):
    case = hierarchy(18, error=0.005)
    study = case.study
    problem = search_of(study.model, study.priors, study.targets, 10).problem

    def log_likelihood(points):
        outputs = study.model.function(points)
        return problem.likelihood.deviance(outputs, problem.space.complete(points)) / -2

    rng = np.random.default_rng(0)
    sample = tempered_smc(rng, problem.space, log_likelihood, 2000, thorough=True)
    mean, sd = case.errors(sample.points)

    assert check_settled(sample)[0].passed and mean < 0.2 and sd < 15


def test_sweeps_go_on_until_a_skewed_tail_is_filled(space_of):
    space = space_of({"x": {"prior": "norm(0, 1)", "size": 8}})
    exact, rng = stats.truncnorm(2, np.inf), np.random.default_rng(0)

    def wall(points):
        return np.where(points[:, 0] > 2, 0.0, -np.inf)

    target, scores = TemperedTarget(space, wall, Mixture.prior(8), 1.0), rng.normal(size=(4000, 8))
    scores[:, 0] = rng.uniform(2, 2.1, 4000)
    particles = target.evaluate(scores)
    _move_until_settled(rng, particles, target, lambda *arguments: None)

    assert particles.scores[:, 0].std() == pytest.approx(exact.std(), rel=0.08)


@pytest.mark.parametrize(
    "move",
    [
        lambda rng, particles, target, effort: None,
        # Each particle forgets its past at once, and yet all of them go on moving away.
        lambda rng, particles, target, effort: np.copyto(
            particles.scores, particles.scores.mean() + rng.normal(0.4, 1, particles.scores.shape)
        ),
    ],
)
def test_draws_that_are_stuck_or_still_drift_fail_their_check(space_of, move):
    space, rng = space_of({"x": {"low": 0, "high": 1, "size": 8}}), np.random.default_rng(0)
    sample = tempered_smc(rng, space, lambda points: points[:, 0], 1000, move=move, thorough=True)

    assert not check_settled(sample)[0].passed
