"""The smaller rules of ABC's samplers, adjustment and verdict, each on a case that needs it."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import calib
from calib.inference.particles import Particles, as_posterior
from calib.problem.checks import failed
from calib.problem.search import Evaluations
from calib.stats.mixture import Mixture
from calib.strategies import IMABC, MCMC
from calib.strategies.abc import adjustment, chains, moves
from calib.strategies.abc.checks import verdict
from calib.strategies.abc.checks.predictive import FreshRuns
from calib.strategies.abc.imabc.intervals import declared_intervals
from calib.strategies.abc.imabc.sampler import IMABCSampler
from calib.strategies.abc.sequential import population
from calib.strategies.abc.sequential.mode_recovery import ModeRecovery
from calib.strategies.abc.sequential.resample_move import ResampleMoveSampler
from calib.strategies.abc.sequential.sampler import SequentialSampler
from calib.strategies.abc.sequential.schedule import Generations, ToleranceSchedule, cannot_shrink
from calib.targets.distances import make_distance
from calib.targets.targets import Targets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def noisy(params, rng):
    return {"y": rng.normal(params["x"], 0.1)}


@pytest.fixture
def search(search_of):
    """Its parameter is its own normal score."""
    return search_of(noisy, {"x": stats.norm()}, {"y": 0.0}, 10_000)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def particles_of(scores, distances=None, outputs=None):
    scores = np.reshape(scores, (len(scores), -1)).astype(float)
    outputs = np.zeros((len(scores), 1)) if outputs is None else outputs[:, None]
    distances = np.abs(outputs[:, 0]) if distances is None else np.asarray(distances)
    runs = Evaluations(np.arange(len(scores)), scores.copy(), outputs, distances)
    return Particles.unweighted(scores, runs)


def posterior_of(*arguments, **keywords):
    return as_posterior(particles_of(*arguments, **keywords).runs)


def test_a_gap_parts_two_modes_only_if_it_is_wide_and_both_have_weight(rng):
    def modes(scores, weights=None):
        weights = np.ones(len(scores)) if weights is None else weights
        return len(adjustment.separate_modes(scores[:, None], weights / weights.sum()))

    apart, line = rng.normal(np.repeat([0, 20], 100)), np.linspace(0, 1, 2000)

    assert modes(apart) == 2
    assert modes(apart, np.repeat([1, 0.001], 100)) == 1
    assert modes(line[np.abs(line - 0.5) > 0.02]) == 1


def test_modes_that_lie_apart_only_along_a_diagonal_are_separated(rng):
    along, across = rng.normal(size=300), rng.normal(np.repeat([-0.3, 0.3], 150), 0.01)
    scores = np.column_stack([along + across, along - across])

    assert len(adjustment.separate_modes(scores, np.full(300, 1 / 300))) == 2


def test_too_few_draws_are_not_adjusted_and_an_uncertain_centre_is_pointed_out(search, rng):
    def adjusted(count, lowest):
        outputs = np.linspace(lowest, lowest + 1, count)
        accepted = posterior_of(rng.normal(outputs, 0.3), outputs=outputs)
        found = adjustment.adjust(search.problem, accepted, nonlinear=False)
        return found.posterior is not accepted, bool(found.findings.warnings)

    assert adjusted(19, -0.5) == (False, True)
    assert adjusted(40, -0.5) == (True, False)
    assert adjusted(40, 0.1) == (True, True)


def test_the_nonlinear_adjustment_corrects_the_spread(search, rng):
    outputs = rng.uniform(-0.3, 2, 2000)
    accepted = posterior_of(rng.normal(0, 0.1 * np.exp(outputs)), outputs=outputs)
    points = adjustment.adjust(search.problem, accepted, nonlinear=True).posterior.points

    assert points.std() == pytest.approx(0.1, rel=0.2)


def test_a_draw_that_would_break_a_constraint_moves_part_of_the_way(search_of):
    space = search_of(
        noisy, {"x": stats.norm()}, {"y": 0}, 9, constraints=["x < 0.6"]
    ).problem.space
    start = np.zeros((3, 1))
    moved = adjustment._within_constraints(space, start, start, np.array([[0.5], [1.0], [5.0]]))

    assert moved[:, 0] == pytest.approx([0.5, 0.5, 0])


def test_adjusted_draws_fail_if_even_one_parameter_still_predicts_the_residuals(search, rng):
    def passes(scores):
        found = adjustment.Adjustment(
            None, unexplained=adjustment._left_unexplained(scores, misses)
        )
        return verdict.check_adjustment(search.problem, found, FreshRuns(None, None)).passed

    scores = rng.normal(size=(500, 20))
    misses = np.cos(3 * scores[:, :1])

    assert passes(scores[:, 1:]) and not passes(scores)


def test_fresh_runs_are_too_wide_if_one_target_is_but_not_for_a_few_wild_ones(rng):
    distance = make_distance("euclidean", Targets.of(["loud", "quiet"], np.zeros(2)))
    noise, fresh = rng.normal(0, [1, 0.01], (2, 100, 2))
    with_wild = np.where(np.arange(100)[:, None] < 5, 50, fresh)

    assert not verdict._wider_than_noise(distance, 1.4 * fresh, noise)
    assert not verdict._wider_than_noise(distance, with_wild, noise)
    assert verdict._wider_than_noise(distance, fresh * [1, 4], noise)


def test_draws_on_a_plateau_fail_whether_or_not_closer_ones_are_among_them(search, rng):
    def passes(scores, distances, least):
        posterior = posterior_of(scores, distances)
        check = verdict.check_plateau(search.problem.space, posterior, least)
        return check.passed if check.code == "plateau" else None

    wide, narrow, level = rng.normal(size=200), rng.normal(0, 0.01, 200), np.ones(200)
    sloping = rng.random(200)

    assert passes(narrow, level, least=1) and passes(wide, sloping, least=0)
    assert passes(wide, level, least=1) is False
    assert passes(wide, level + 0.01 * sloping, least=0.1) is False
    assert passes(np.append(narrow, wide), np.append(sloping / 2, level), least=0) is False


def test_collapsed_draws_show_a_lack_of_noise_where_no_run_was_repeated(search, rng):
    def lacks_noise(sd):
        posterior = posterior_of(rng.normal(1, sd, 50))
        return verdict.has_no_noise(search, posterior, FreshRuns(None, None))

    assert lacks_noise(1e-9) and not lacks_noise(1e-3)


def test_a_tolerance_stops_falling_where_only_rounding_error_is_left(rng):
    spread, falling = rng.normal(size=(50, 2)), rng.random(50)
    on_a_line = spread[:, :1] + 1e-7 * spread

    assert not cannot_shrink(particles_of(spread, falling), 1e-10)
    assert not cannot_shrink(particles_of(spread, np.ones(50)), 1e-10)
    assert not cannot_shrink(particles_of(np.repeat(spread[:2], 25, axis=0), falling), 1e-10)
    assert cannot_shrink(particles_of(spread, 1 + 1e-9 * falling), 1e-10)
    assert cannot_shrink(particles_of(spread, 1e-11 * falling), 1e-10)
    assert cannot_shrink(particles_of(1e-10 * spread, falling), 1e-10)
    assert cannot_shrink(particles_of(on_a_line, falling), 1e-10)


def pool_with_an_outlier(distance, index):
    """The main mode lies around 0, and one run at 2."""
    scores = np.append(np.random.default_rng(0).normal(0, 0.01, 100), 2)
    pool = particles_of(scores, np.append(np.linspace(0, 1, 100), distance))
    pool.runs.index[-1] = index
    return pool[np.argsort(pool.distances)]


MAIN_MODE = Mixture.normal(np.zeros(1), np.full((1, 1), 0.01)).heavy_tailed()


def test_an_outlier_is_followed_for_three_generations():
    recovery, pool = ModeRecovery(), pool_with_an_outlier(0.8, 100)
    followed = [recovery.added_to(MAIN_MODE, pool) is not MAIN_MODE for _ in range(4)]

    assert followed == [True, True, True, False]


@pytest.mark.parametrize(("distance", "codes"), [(0.7, []), (0.3, ["missing_mode"])])
def test_an_outlier_that_was_still_improving_fast_may_be_a_missing_mode(search, distance, codes):
    sampler, recovery = SequentialSampler(search, "importance"), ModeRecovery()
    recovery.added_to(MAIN_MODE, pool_with_an_outlier(0.8, 100))
    recovery.added_to(MAIN_MODE, pool := pool_with_an_outlier(distance, 101))
    sampler.population = SimpleNamespace(mode_recovery=recovery, particles=pool)

    assert [each.code for each in failed(sampler.check_modes(0.1))] == codes


def test_copies_that_have_hardly_moved_count_as_their_ancestors(search, rng):
    sampler = ResampleMoveSampler(search, particles_of(rng.normal(size=30)), 300, Generations(None))
    copies = sampler.particles.scores[:, 0]

    sampler.particles = particles_of(rng.normal(copies, 1e-3))
    assert sampler.effective_size == pytest.approx(30, rel=0.01)
    sampler.particles = particles_of(rng.normal(size=300))
    assert sampler.effective_size > 200


def test_moves_favour_the_steps_that_travel_but_keep_trying_jumps(search, rng):
    move = moves.AdaptiveMove(search, Mixture.normal(np.full(1, 30.0), np.full((1, 1), 3.0)))
    walkers, kernel = particles_of(rng.normal(0, 0.1, 200)), moves.log_kernel("uniform", 0.1)
    for _ in range(5):
        list(move.walk(walkers, kernel, 4, 10_000))
        move.tune()

    assert move._chances[:2].sum() > 0.7 and 0.08 < move._chances[-1] < 0.1


def test_chains_that_never_visit_a_mode_of_the_pilot_have_lost_it(rng):
    visited = rng.normal(0, 0.01, (500, 1))
    scores = rng.normal(np.repeat([0, 2], [80, 20]), 0.01)

    assert chains._unvisited(particles_of(scores), visited) == pytest.approx(0.2)
    assert chains._unvisited(particles_of(scores[70:85]), visited) == 0


def test_chains_that_are_cut_short_say_so(failed_codes):
    options = {"strategy": "mcmc", "steps": 10_000, "burn_in": 5000, "budget": 300, "workers": 0}
    summary = calib.calibrate(noisy, {"x": (-1, 1)}, {"y": 0}, **options).summary

    assert {"steps_taken", "burn_in", "chain_length"} <= failed_codes(summary)


def test_imabc_does_not_narrow_an_interval_into_its_targets_noise(rng):
    intervals = declared_intervals(Targets.of(["noisy", "sharp"], np.zeros(2)), None, {}, {})
    outputs = rng.uniform(-1, 1, (1000, 2))
    remoteness = intervals.opened(outputs).remoteness(outputs, noise=np.array([2.0, 0.01]))
    kept = np.abs(outputs[np.argsort(remoteness)[:500]]).max(axis=0)

    assert kept == pytest.approx([1, 0.5], abs=0.05)


def test_imabc_narrows_all_intervals_together_as_far_as_enough_draws_remain(rng):
    targets = Targets.of([f"y{each}" for each in range(20)], np.zeros(20))
    outputs = rng.normal(size=(200, 20))
    intervals = declared_intervals(targets, 0.01, {}, {}).opened(outputs)

    assert intervals.pressed(outputs, 50).accepts(outputs).sum() == 50
    assert intervals.accepts(outputs).all()


def test_the_first_generation_is_a_large_one_from_the_prior(search):
    sampler = SequentialSampler(search, "importance")
    sampler.advance(ToleranceSchedule(samples=100, limit=3000))

    assert sampler.generations[0].simulations == 300 and len(sampler.generations) > 3


@pytest.mark.parametrize(("method", "turns"), [("auto", True), ("importance", False)])
def test_moves_take_over_when_the_weights_collapse(search, monkeypatch, method, turns):
    # Under this limit, any weights that are not all equal count as collapsed.
    monkeypatch.setattr(population, "_COLLAPSED", 1)
    sampler = SequentialSampler(search, method)
    sampler.advance(ToleranceSchedule(samples=100, limit=3000))

    assert bool(sampler.moves) == turns


@pytest.mark.parametrize("outputs", [1, 5])
def test_a_gaussian_kernel_is_about_as_strict_as_the_pilots_tolerance(search, rng, outputs):
    # Within a tolerance of 1, the volume grows as this power of the distance.
    distances = rng.random(20_000) ** (1 / outputs)
    width = MCMC()._width_of(search, particles_of(np.zeros(20_000), distances))

    assert outputs * width**2 == pytest.approx(np.square(distances).mean(), rel=0.03)


def test_each_half_of_imabc_is_proposed_from_the_other_and_partly_from_a_broad_fit(search, rng):
    intervals = declared_intervals(search.problem.targets, 0.1, {"y": (-1, 1)}, {})
    sampler = IMABCSampler(search, intervals, relative=False)
    for half, centre in enumerate((-1, 1)):
        drawn = particles_of(rng.normal(centre, 0.01, 200), outputs=rng.uniform(-1, 1, 200))
        sampler._pool.add(drawn, {Mixture.prior(1): 200}, half)
    sampler._has_explored = True
    plans = sampler._next_proposals(IMABC()._sizes(search, 10_000, derived=False), 200)

    found = [(half, round(proposal.means.mean()), count) for half, proposal, count in plans]
    assert found == [(0, 1, 60), (0, 1, 40), (1, -1, 60), (1, -1, 40)]
