"""Each check of a sound emulator passes, and fails when its own fault is planted."""

from dataclasses import replace

import numpy as np
import pytest

from calib.inference.noise import NoiseMeaning
from calib.inference.surrogate.loop import run_waves
from calib.problem.checks import failed
from calib.strategies.surrogates.best_fit import BestFitMethod
from calib.strategies.surrogates.emulators.waves import Waves
from calib.strategies.surrogates.history_matching import _MatchingMethod
from calib.strategies.surrogates.posterior import PosteriorMethod, check_held_out_shift
from calib.strategies.surrogates.region import region_of

TARGETS = {"y": {"value": 0.5, "se": 0.05}, "z": {"value": 0.25, "se": 0.05}}


def smooth(params):
    return {"y": params["x"], "z": params["x"] ** 2}


def noisy(params, rng):
    return {name: rng.normal(value, 0.03) for name, value in smooth(params).items()}


def codes(checks):
    return [each.code for each in failed(checks)]


@pytest.fixture
def finished(search_of):
    def run(method, model=smooth, targets=TARGETS, kind="likelihood", budget=30):
        search = search_of(model, {"x": (0, 1)}, targets, budget)
        meaning = [NoiseMeaning("sampling", False)] if method is PosteriorMethod else []
        method = method(Waves(search, kind), *meaning)
        assert not codes(run_waves(search, method).checks)
        return method

    return run


def test_confirming_runs_must_succeed_and_bear_the_emulator_out(finished):
    method = finished(PosteriorMethod)
    runs = method._confirmation[0]
    misjudged = runs.real + 2 * (np.arange(len(runs.real)) % 2)

    assert codes(method._check_runs(replace(runs, surprises=3))) == ["unexpected_failures"]
    assert codes(method._check_runs(replace(runs, runs=runs.runs[:3]))) == ["confirming_runs"]
    assert codes(method._check_runs(replace(runs, real=misjudged))) == ["held_out_error"]


def test_a_posterior_must_be_explored_precise_and_stable(finished):
    method = finished(PosteriorMethod)
    sample = method._confirmation[1]

    def faults(sample=sample, shift=0.0, elsewhere=0.0):
        return codes(method._check_accuracy(sample, np.array([shift]), elsewhere, poor=False))

    assert faults(elsewhere=0.2) == ["explored"]
    assert faults(shift=0.4) == ["surrogate_error"]
    assert faults(replace(sample, scores=sample.scores + 0.1)) == ["posterior_stable"]


def test_a_region_apart_from_the_posterior_gets_its_share_of_the_evidence(search_of):
    parameters, targets = {"x": (-1, 1)}, {"z": {"value": 0.25, "se": 0.02}}
    method = PosteriorMethod(
        Waves(search_of(smooth, parameters, targets, 100), "likelihood"),
        NoiseMeaning("sampling", False),
    )
    method.start(100, 100)
    method.update()
    both = method.posterior(600)
    half = replace(
        both, scores=both.scores[both.scores[:, 0] > 0], log_evidence=both.log_evidence - np.log(2)
    )

    assert method.chance_elsewhere(both, 0.0) == 0
    assert method.chance_elsewhere(half, 0.0) == pytest.approx(0.5, abs=0.1)


def test_an_emulators_noise_must_match_its_residuals_and_the_repeats(finished):
    waves = finished(PosteriorMethod, noisy, budget=80).runs
    runs, emulator = waves.validations[-1], waves.emulator()
    wild = replace(runs, standardised_residuals=4 * runs.standardised_residuals)

    assert codes(waves.check_noise(wild)) == ["residual_size"]
    emulator.nuggets[:] *= 30
    assert codes(waves.check_noise(runs)) == ["nugget_size"]


def test_real_noise_must_be_near_normal(search_of):
    search = search_of(noisy, {"x": (0, 1)}, {"y": 0.5}, 500)
    method = PosteriorMethod(Waves(search, "noise", real_noise=True), NoiseMeaning("real", True))
    method.start(500, 500)
    residuals = method.runs.emulator().standardised_residuals
    sample = method.update().near

    residuals[:] = np.random.default_rng(0).normal(size=residuals.shape)
    assert not codes(method._check_premises(sample, widening=2))
    residuals[0] = 10
    assert codes(method._check_premises(sample, widening=2)) == ["noise_normal"]


def test_a_best_set_must_be_confirmed_and_leave_nothing_to_gain(finished):
    method = finished(BestFitMethod, targets={"y": 0.5, "z": 0.5}, kind="distance")
    (runs, tried), best = method._confirmation, method._best_run()
    worst = method.runs.good[[int(method.runs.good.distances.argmax())]]

    def faults(best=best, runs=runs, tried=tried):
        return codes(method._checks(best, method._confirmation[1], runs, tried))

    assert faults(best=worst) == ["expected_gain"]
    assert faults(runs=replace(runs, real=2 * runs.real)) == ["held_out_error"]
    assert faults(tried=tried + 1) == ["confirming_runs"]
    state = method.states[-1]
    method.states[-1] = replace(state, wide=replace(state.wide, scores=state.wide.scores - 10))
    assert faults() == ["explored"]


def test_a_region_must_be_sharp_and_its_emulators_sound(finished):
    method = finished(lambda waves: _MatchingMethod(waves, 3.0, None))
    rule, waves = method._implausibility(rank=1), method.runs
    region, last = region_of(waves.search, rule, 300, []), waves.validations[-1]

    def faults(rule=rule, region=region):
        return codes(method._checks(rule, region, ""))

    def with_outliers(rows, columns):
        residuals = np.zeros(last.standardised_residuals.shape)
        residuals[:rows, :columns] = 5
        waves.validations[-1] = replace(last, standardised_residuals=residuals)
        return faults(method._implausibility(rank=1))

    assert faults(region=replace(region, share=0.0)) == ["region_not_empty"]
    assert faults(region=replace(region, sharpness=0.4)) == ["region_sharpness"]
    assert with_outliers(rows=5, columns=1) == ["outputs_emulated"]
    assert with_outliers(rows=5, columns=2) == ["residual_size"]
    assert with_outliers(rows=1, columns=2) == []

    remote = waves.good[np.abs(waves.good.points[:, 0] - 0.5) > 0.3]
    matching = replace(remote, outputs=np.tile([0.5, 0.25], (len(remote), 1)))
    method._false_exclusions.append(rule.false_exclusions(matching))
    assert faults() == ["false_exclusions"] and not rule.false_exclusions(waves.good)


def test_an_early_wave_lets_no_single_target_rule_a_set_out(finished):
    rule = finished(lambda waves: _MatchingMethod(waves, 3.0, None))._implausibility(rank=1)
    # The first point misses only y, and the second misses both targets.
    points = np.array([[0.33], [0.9]])

    assert (rule.excess(points) > 0).tolist() == [True, True]
    assert (replace(rule, rank=2).excess(points) > 0).tolist() == [False, True]


@pytest.mark.parametrize("sharing", [1, 40])
def test_an_error_that_one_of_forty_parameters_bears_alone_fails(sharing):
    points = np.random.default_rng(0).normal(3, 2, size=(40, 40))
    errors = 0.8 * (points[:, :sharing] / 2).sum(axis=1) / sharing**0.5
    check = check_held_out_shift([f"x{each}" for each in range(40)], points, errors)

    assert check.passed == (sharing == 40)
    assert check.value == pytest.approx(0 if check.passed else errors.std(), abs=0.05)
