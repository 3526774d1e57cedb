"""The emulator's parts, each against something slow and obvious."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from calib.inference.surrogate.gaussian_process import Eigenbasis, GaussianProcess, MaternKernel
from calib.strategies.surrogates.emulators.acquisition import most_informative
from calib.strategies.surrogates.emulators.links import candidate_links
from calib.strategies.surrogates.emulators.waves import Waves
from calib.strategies.surrogates.sequential_design import SequentialDesign

SEEDS = st.integers(0, 2**32 - 1)


def some_runs(seed, size):
    rng = np.random.default_rng(seed)
    inputs, misfits = rng.normal(size=(2, 25, size)), rng.random(25)
    outputs = np.sin(inputs[0] @ rng.normal(size=(size, 3))) + 0.1 * rng.normal(size=(25, 3))
    first = MaternKernel.first(np.zeros(size, bool), np.zeros(size, bool)).hyperparameters
    return MaternKernel(first + 0.3 * rng.random(len(first)), size), inputs, outputs, misfits


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([1, 3, 9]))
def test_the_gradient_of_the_marginal_likelihood(seed, size):
    kernel, *runs = some_runs(seed, size)
    slow = optimize.approx_fprime(
        kernel.hyperparameters, lambda at: MaternKernel(at, size)._cost(*runs)[0], 1e-6
    )

    assert kernel._cost(*runs)[1] == pytest.approx(slow, abs=1e-4)


@settings(max_examples=10)
@given(SEEDS)
def test_residuals_are_those_of_leaving_each_run_out(seed):
    kernel, inputs, outputs, misfits = some_runs(seed, 2)
    basis, values = Eigenbasis.of(kernel, inputs, misfits), outputs[:, 0] - outputs[:, 0].mean()
    process = GaussianProcess(basis, outputs[:, :1])
    nuggets = basis.nuggets * process.noise / basis.nuggets.min()
    covariance = kernel.covariance(basis.coordinates, basis.coordinates) + np.diag(nuggets)
    predicted = covariance[0, 1:] @ np.linalg.solve(covariance[1:, 1:], values[1:])

    assert process.residuals[0, 0] == pytest.approx(values[0] - predicted, abs=1e-6)


@given(SEEDS, st.floats(-8, 8))
def test_every_scale_rises_and_can_be_undone(seed, power):
    outputs = np.sort(np.random.default_rng(seed).lognormal(0, 2, (20, 1)), axis=0) * 10**power
    for links in candidate_links(outputs, outputs[9], 0.1 * outputs[9], 2 * outputs[-1]):
        assert (np.diff(links(outputs), axis=0) > 0).all()
        assert links.inverse(links(outputs)) == pytest.approx(outputs, abs=1e-7 * outputs.max())


def emulator_of(search_of, model, targets):
    waves = Waves(search_of(model, {"x": (0, 1)}, targets, 150), "likelihood")
    waves.start(150, 150)
    return waves.emulator()


def test_an_output_that_spans_magnitudes_is_emulated_by_its_logarithm(search_of):
    def growth(params):
        return {"y": np.exp(12 * params["x"] + np.sin(5 * params["x"]))}

    emulator = emulator_of(search_of, growth, {"y": {"value": 100, "se": 1}})
    x = np.linspace(0.1, 0.9, 9)

    assert emulator.links.powers[0] < 0.01
    assert emulator.expected(x[:, None])[:, 0] == pytest.approx(growth({"x": x})["y"], rel=0.01)


def test_a_noisy_outputs_mean_is_not_that_of_its_logarithm(search_of):
    fitted = emulator_of(
        search_of, lambda p, rng: {"y": rng.random()}, {"y": {"value": 1, "se": 1}}
    )
    logarithm = candidate_links(np.full((1, 1), 0.5), *np.full((3, 1), 1e-6))[1]
    emulator, means = replace(fitted, links=logarithm), logarithm(np.ones((1, 1)))
    emulator.nuggets[:] = 1

    assert emulator.outputs(means) == pytest.approx(np.exp(0.5), rel=0.01)


def test_variances_grow_to_match_the_residuals_and_shared_errors_count_once(search_of):
    def copies(params):
        return {"y": np.full(20, params["x"] + 0.2 * np.sin(300 * params["x"]))}

    emulator = emulator_of(search_of, copies, {"y": {"value": [0.5] * 20, "se": 0.01}})
    at = np.array([[0.5]])
    variances = emulator.predict(at)[1]
    centre = emulator.links(np.full((1, 20), 0.5))
    there, one_sd_off = (
        emulator.log_likelihood(at, given=(centre + shift * np.sqrt(variances), variances))
        for shift in (0, 1)
    )
    # Twenty independent errors of one sd would cost 10, and one would cost 0.5.
    assert 0.3 < there - one_sd_off < 1.5

    overconfident = replace(emulator)
    overconfident.standardised_residuals[:] = 3
    assert (overconfident.predict(at)[1] > 3 * variances).all()


def test_a_wave_goes_where_the_emulator_knows_least_and_spreads_out(search_of):
    search = search_of(lambda p: {"y": np.sin(9 * p["x"])}, {"x": (0, 1)}, {"y": 0.0}, 50)
    waves = Waves(search, "distance")
    waves._add(search.evaluate(np.linspace(0.4, 0.6, 12)[:, None]))
    candidates = np.array([[0], [0.01], [0.02], [0.5], [0.9]])
    chosen = most_informative(search.rng, waves.emulator(), candidates, 2)

    assert chosen[:, 0].tolist() == [0, 0.9]


def design_of(search_of, model, target=0.5):
    search = search_of(model, {"x": (0, 1)}, {"y": {"value": target, "se": 0.01}}, 200)
    design = SequentialDesign(Waves(search, "likelihood"))
    design.start(200, 200)
    design.update()
    return design


def test_a_wave_looks_where_the_emulator_is_unsure_and_also_tests_what_it_has_ruled_out(search_of):
    design = design_of(search_of, lambda params: {"y": params["x"]})

    def far_from_the_fit():
        return np.count_nonzero(np.abs(design.next_wave(20).runs.points - 0.5) > 0.1)

    assert 1 <= far_from_the_fit() <= 3
    state = design.states[-1]
    design.states[-1] = replace(state, wide=replace(state.wide, scores=state.wide.scores + 2))
    assert far_from_the_fit() == 6
    design.states[-1] = replace(design.states[-1], misfit=2.0)
    assert far_from_the_fit() == 10


def test_the_search_widens_while_the_best_fit_is_poor(search_of):
    design = design_of(search_of, lambda params: {"y": params["x"]}, target=1.5)

    assert design.update().wide.points.std() > 10 * design.states[0].wide.points.std()


@pytest.mark.parametrize(("noise", "repeats"), [(0.1, 2), (0.0, 1)])
def test_a_wave_repeats_runs_to_measure_noise_or_to_look_for_it_again(search_of, noise, repeats):
    waves = design_of(search_of, lambda params, rng: {"y": rng.normal(params["x"], noise)}).runs
    points = np.arange(20.0)[:, None]

    assert len(np.unique(waves.with_repeats(points))) == 20 - repeats


def test_a_lucky_noisy_run_is_not_taken_for_a_near_one(search_of):
    waves = design_of(search_of, lambda params, rng: {"y": rng.normal(params["x"], 0.1)}).runs
    x, near = waves.good.points[:, 0], waves.emulator().near

    assert np.count_nonzero((x[near].min() <= x) & (x <= x[near].max())) <= len(near) + 1
