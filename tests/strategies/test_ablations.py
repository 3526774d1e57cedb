"""Each limit lies between the figures with and without a heuristic, in docs/benchmarks.md."""

import pytest

from benchmarks.ablations import ABLATIONS


@pytest.mark.slow
def test_networks_raise_the_effective_draws_in_a_funnel():
    assert ABLATIONS["networks"].mean() > 1800


@pytest.mark.slow
def test_outputs_of_different_parameters_get_kernels_of_their_own():
    assert ABLATIONS["output groups"].measure(1) < 0.1
