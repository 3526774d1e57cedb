"""Each rule that excuses or accuses a residual, on outputs that are given and not searched for."""

import numpy as np
import pytest

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DAYS = np.arange(30.0)
WAVE = 240 * np.exp(-np.square((DAYS - 12) / 5))
ALTERNATING = (-1.0) ** DAYS


def far(simulated, targets, **options):
    """Counts the far targets of a model that always gives these outputs."""
    model = calib.Function(lambda params: simulated, noisy=False)
    result = calib.calibrate(
        model, {"idle": (0, 1)}, targets, strategy="confirm", workers=0, **options
    )
    return result.summary["metrics"]["far_targets"]


def as_array(values):
    return np.array(list(values.values()))


def shapes(simulated, observed):
    return 1 - np.corrcoef(as_array(simulated), as_array(observed))[0, 1]


def means(simulated, observed):
    return abs(as_array(simulated).mean() - as_array(observed).mean())


def test_a_distance_of_shapes_does_not_mind_a_level():
    # Only a zigzag shows how much this distance allows, since it is blind to the other probes.
    observed = np.random.default_rng(0).poisson(WAVE + 400)

    assert far({"y": WAVE}, {"y": observed})
    assert not far({"y": WAVE}, {"y": observed}, distance=shapes)
    assert far({"y": np.roll(WAVE, 15)}, {"y": observed}, distance=shapes)


def test_a_distance_of_means_does_not_mind_a_shape():
    # The residuals cancel once they are cut down to size, so only a shift shows what is allowed.
    observed = np.full(30, 100.5)
    simulated = observed + 3 + 88 * np.where(DAYS < 15, ALTERNATING, -ALTERNATING)

    assert far({"y": simulated}, {"y": observed})
    assert not far({"y": simulated}, {"y": observed}, distance=means)
    assert far({"y": simulated + 200}, {"y": observed}, distance=means)


def test_a_users_likelihood_says_what_is_far():
    def normal(sd):
        return lambda simulated, observed, params: -0.5 * ((simulated["y"] - 10.5) / sd) ** 2

    assert not far({"y": 50.0}, {"y": 10.5}, likelihood=normal(30))
    assert far({"y": 50.0}, {"y": 10.5}, likelihood=normal(3))


def test_scatter_about_the_trend_is_no_misfit_but_a_bias_is():
    level = np.full(30, 100.5)

    assert not far({"y": level}, {"y": level + 60 * ALTERNATING})
    assert far({"y": level}, {"y": level + 60})


def test_small_counts_are_allowed_their_chance():
    simulated = {"a": 0.4, "b": 5.0}

    assert not far(simulated, {"a": 2, "b": 5})
    assert far(simulated, {"a": 2.1, "b": 5})


def test_a_lone_target_may_scatter_as_its_peers_do():
    targets = dict.fromkeys("abcde", 100.5)

    assert not far({"a": 160, "b": 60, "c": 150, "d": 70, "e": 230}, targets)
    assert far({"a": 101, "b": 100, "c": 101, "d": 100, "e": 230}, targets)


def test_errors_that_each_pass_can_fail_together():
    targets = {"y": {"value": np.zeros(30), "se": 1}}

    assert not far({"y": np.where(DAYS == 0, 3.5, 0)}, targets)
    assert far({"y": 3.5 * ALTERNATING}, targets)


def test_far_larger_targets_are_no_peers_of_a_small_one():
    targets = dict.fromkeys("abcd", 1e6 + 0.5) | {"e": 100.5}

    assert far({"a": 1.01e6, "b": 0.99e6, "c": 1.01e6, "d": 0.99e6, "e": 500}, targets) == 1
