"""Small networks: their derivatives, and what rotated training gains."""

import numpy as np
import pytest

from calib.stats.networks import Training, backward, forward, random_layers, singles, trained


def test_backward_gives_the_gradient_by_the_inputs():
    rng = np.random.default_rng(0)
    layers, inputs = random_layers(rng, 2, [3, 8, 8, 4]), rng.normal(size=(2, 5, 3))
    weights = rng.normal(size=(2, 5, 4))

    def value(at):
        return (forward(layers, at)[0][-1] * weights).sum(axis=2)

    slopes = [(value(inputs + step) - value(inputs - step)) / 2e-5 for step in 1e-5 * np.eye(3)]

    assert backward(layers, forward(layers, inputs)[1], weights) == pytest.approx(
        np.dstack(slopes), abs=1e-6
    )


def test_rotated_steps_fit_a_smooth_function_more_closely():
    rng = np.random.default_rng(0)
    inputs = singles(rng.normal(size=(500, 4)))
    wanted = inputs[:, :2] * inputs[:, 2:]
    start, batches = random_layers(rng, 1, [4, 24, 24, 2]), rng.integers(500, size=(600, 1, 64))
    plain, rotated = (
        np.abs(forward(trained(start, inputs, wanted, batches, how), inputs)[0][-1] - wanted).mean()
        for how in (Training(0.03, 0.05), Training(0.03, 0.05, is_rotated=True))
    )

    assert rotated < 0.6 * plain < 0.1
