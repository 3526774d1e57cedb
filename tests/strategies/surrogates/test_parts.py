"""The emulator's parts, each against something slow and obvious."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from calib.inference.surrogate.gaussian_process import Eigenbasis, GaussianProcess, MaternKernel
from calib.strategies.surrogates.emulators.links import candidate_links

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
