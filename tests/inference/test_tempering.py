"""One statistical check for every move, and the Metropolis step that they share."""

import numpy as np
import pytest
from scipy import stats

from calib.inference.metropolis import metropolis_step
from calib.inference.particles import Particles
from calib.inference.tempering import (
    Infeasible,
    MixtureMove,
    TemperedSample,
    TemperedTarget,
    starting_density,
    tempered_smc,
)
from calib.priors.parameters import Parameter
from calib.priors.scores import to_scores
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.problem.search import Evaluations
from calib.stats.mixture import Mixture

SPACE = Space([Parameter(name, Uniform(-5, 5)) for name in "abc"])


def two_modes(points):
    modes = [stats.norm.logpdf(points, *each).sum(axis=1) for each in ((-2, 0.3), (3, 0.2))]
    return np.logaddexp(np.log(0.8) + modes[0], np.log(0.2) + modes[1])


def random_walk(rng, particles, target, effort):
    for _ in range(round(30 * effort)):
        steps = rng.choice([0.1, 0.4]) * rng.normal(size=particles.scores.shape)
        target.metropolis(rng, particles, particles.scores + steps, np.zeros(len(particles)))


@pytest.mark.parametrize("make_move", [MixtureMove, lambda: random_walk])
@pytest.mark.parametrize(
    "start", [None, starting_density([Mixture.normal(np.ones(3), np.eye(3))], 0.3)]
)
def test_tempering_weighs_two_modes_and_measures_the_evidence(make_move, start):
    rng = np.random.default_rng(0)
    sample = tempered_smc(rng, SPACE, two_modes, 3000, start=start, move=make_move(), thorough=True)
    lesser = sample.points[:, 0] > 0

    assert lesser.mean() == pytest.approx(0.2, abs=0.03)
    assert sample.points[~lesser].std(axis=0) == pytest.approx(np.full(3, 0.3), rel=0.06)
    assert sample.log_evidence == pytest.approx(-3 * np.log(10), abs=0.25)


def test_a_likelihood_that_is_nowhere_above_zero_is_infeasible():
    with pytest.raises(Infeasible):
        tempered_smc(np.random.default_rng(0), SPACE, lambda at: np.full(len(at), -np.inf), 10)


def test_early_rejection_spares_evaluations_and_changes_no_step():
    def step(ceiling):
        scores, asked = np.zeros((20_000, 1)), []
        walkers = Particles.unweighted(
            scores, Evaluations.none(scores.copy(), 0), np.full(20_000, -0.2)
        )

        def evaluate(rows):
            asked.extend(rows)
            there = np.ones((len(rows), 1))
            return Particles.unweighted(there, Evaluations.none(there, 0), np.full(len(rows), -0.7))

        rng, log_ratios = np.random.default_rng(0), np.full(20_000, -1.0)
        moved = metropolis_step(rng, walkers, log_ratios, evaluate, ceiling=ceiling)
        assert (walkers.scores[:, 0] == moved).all() and (walkers.runs.points[:, 0] == moved).all()
        return moved, len(asked)

    (early, asked), (late, all_asked) = step(0), step(np.inf)
    assert (early == late).all() and early.mean() == pytest.approx(np.exp(-1.5), abs=0.01)
    assert asked / all_asked == pytest.approx(np.exp(-0.8), abs=0.01)


def test_evaluate_is_called_even_if_every_candidate_is_rejected_early():
    scores, calls = np.zeros((3, 1)), []
    walkers = Particles.unweighted(scores, Evaluations.none(scores.copy(), 0))

    def evaluate(rows):
        calls.append(len(rows))
        return walkers[rows]

    rng, hopeless = np.random.default_rng(0), np.full(3, -np.inf)
    assert not metropolis_step(rng, walkers, hopeless, evaluate, ceiling=0).any()
    assert calls == [0]


def particles_under(log_likelihood, scores, space=SPACE):
    target = TemperedTarget(space, log_likelihood, Mixture.prior(scores.shape[1]), temperature=1.0)
    return target.evaluate(scores), target


def test_jumps_correct_the_shares_of_modes_that_no_local_step_could_leave():
    rng = np.random.default_rng(0)
    points = rng.normal(np.repeat([-2.0, 3.0], 500)[:, None], 0.2, (1000, 3))
    particles, target = particles_under(two_modes, to_scores(SPACE, points))
    MixtureMove()(rng, particles, target, 15)

    assert (particles.scores[:, 0] > 0).mean() == pytest.approx(0.2, abs=0.05)


def test_steps_shorten_on_a_shape_that_the_mixture_misses():
    def shell(points):
        return stats.norm.logpdf(np.linalg.norm(points, axis=1), 3, 0.002)

    rng, move = np.random.default_rng(0), MixtureMove()
    directions = rng.normal(size=(200, 3))
    points = 3 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    move(rng, *particles_under(shell, to_scores(SPACE, points)), 3.5)

    assert move._step_size < 0.1


def test_drawing_goes_on_until_a_small_possible_region_is_found():
    def corner(points):
        return np.where((points > 4).all(axis=1), 0.0, -np.inf)

    sample = tempered_smc(np.random.default_rng(0), SPACE, corner, 200)

    assert sample.log_evidence == pytest.approx(np.log(1e-3), abs=0.3)


def test_only_draws_well_beyond_a_sample_count_as_outside_it():
    def sample_of(scores):
        return TemperedSample(SPACE, scores, np.zeros(len(scores)), 0.0)

    scores = np.random.default_rng(0).normal(0, 0.01, (500, 3))
    wider = 2 * scores
    wider[:50] += 1

    assert sample_of(scores).share_outside(sample_of(wider)) == 0.1


def test_differential_steps_follow_a_ridge_that_few_particles_cannot_describe():
    space = Space([Parameter(f"x{each}", Uniform(-5, 5)) for each in range(10)])

    def ridge(points):
        return -0.5 * np.square((points[:, 0] - points[:, 1]) / 1e-9)

    rng = np.random.default_rng(0)
    start = rng.normal(size=(30, 10))
    start[:, 1] = start[:, 0]
    particles, target = particles_under(ridge, start.copy(), space)
    MixtureMove()(rng, particles, target, 3.5)

    assert (particles.scores != start).any(axis=1).mean() > 0.9


def test_a_thorough_sample_is_moved_for_longer_at_the_last_temperature_alone():
    efforts = []

    def move(rng, particles, target, effort):
        efforts.append(effort)
        random_walk(rng, particles, target, 0.1)

    tempered_smc(np.random.default_rng(0), SPACE, two_modes, 300, move=move, thorough=True)

    assert efforts[-1] > 3 * max(efforts[:-1])


def test_a_move_that_is_shaped_by_the_particles_does_not_narrow_them_in_many_dimensions():
    space = Space([Parameter(f"x{each}", Uniform(-5, 5)) for each in range(40)])

    def normal(points):
        return -0.5 * np.square(points / 0.2).sum(axis=1)

    sample = tempered_smc(np.random.default_rng(0), space, normal, 480)

    assert sample.points.std(axis=0).mean() == pytest.approx(0.2, rel=0.03)
