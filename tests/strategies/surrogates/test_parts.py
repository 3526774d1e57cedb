"""The emulator's parts, each against something slow and obvious."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.strategies.surrogates.kernel import Kernel
from calib.strategies.surrogates.links import candidate_links
from calib.strategies.surrogates.process import Basis, Process
from calib.strategies.surrogates.tempering import temper

SEEDS = st.integers(0, 2**32 - 1)


def some_runs(seed, size):
    rng = np.random.default_rng(seed)
    inputs, misfits = rng.normal(size=(2, 25, size)), rng.random(25)
    outputs = np.sin(inputs[0] @ rng.normal(size=(size, 3))) + 0.1 * rng.normal(size=(25, 3))
    first = Kernel.first(np.zeros(size, bool), np.zeros(size, bool)).settings
    return Kernel(first + 0.3 * rng.random(len(first)), size), inputs, outputs, misfits


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([1, 3, 9]))
def test_the_gradient_of_the_marginal_likelihood(seed, size):
    kernel, *runs = some_runs(seed, size)
    slow = optimize.approx_fprime(
        kernel.settings, lambda at: Kernel(at, size)._cost(*runs)[0], 1e-6
    )

    assert kernel._cost(*runs)[1] == pytest.approx(slow, abs=1e-4)


@settings(max_examples=10)
@given(SEEDS)
def test_misses_are_those_of_leaving_each_run_out(seed):
    kernel, inputs, outputs, misfits = some_runs(seed, 2)
    basis, values = Basis.of(kernel, inputs, misfits), outputs[:, 0] - outputs[:, 0].mean()
    process = Process(basis, outputs[:, :1])
    nuggets = basis.nuggets * process.noise / basis.nuggets.min()
    covariance = kernel.between(basis.places, basis.places) + np.diag(nuggets)
    foretold = covariance[0, 1:] @ np.linalg.solve(covariance[1:, 1:], values[1:])

    assert process.misses[0, 0] == pytest.approx(values[0] - foretold, abs=1e-6)


@given(SEEDS, st.floats(-8, 8))
def test_every_scale_rises_and_can_be_undone(seed, power):
    outputs = np.sort(np.random.default_rng(seed).lognormal(0, 2, (20, 1)), axis=0) * 10**power
    for links in candidate_links(outputs, outputs[9], 0.1 * outputs[9], 2 * outputs[-1]):
        assert (np.diff(links(outputs), axis=0) > 0).all()
        assert links.inverse(links(outputs)) == pytest.approx(outputs, abs=1e-7 * outputs.max())


def test_tempering_weighs_two_modes_and_measures_the_evidence():
    space = Space([Parameter(name, Uniform(-5, 5)) for name in "abc"])

    def log_likelihood(points):
        modes = [stats.norm.logpdf(points, *each).sum(axis=1) for each in ((-2, 0.3), (3, 0.2))]
        return np.logaddexp(np.log(0.8) + modes[0], np.log(0.2) + modes[1])

    cloud = temper(np.random.default_rng(0), space, log_likelihood, 3000, thorough=True)
    lesser = cloud.points[:, 0] > 0

    assert lesser.mean() == pytest.approx(0.2, abs=0.03)
    assert cloud.points[~lesser].std(axis=0) == pytest.approx([0.3] * 3, rel=0.06)
    assert cloud.log_evidence == pytest.approx(-3 * np.log(10), abs=0.25)
