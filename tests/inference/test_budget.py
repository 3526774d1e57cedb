"""The size of a pilot, and the check on a search that was stopped."""

from types import SimpleNamespace

import numpy as np
import pytest

from calib.inference.budget import cut_short, pilot_size


@pytest.mark.parametrize(
    ("name", "budget", "size"),
    [
        ("mad", 30, 15),
        ("mad", 100, 20),
        ("mad", 5000, 500),
        ("mad", 10**6, 1000),
        ("mahalanobis", 300, 102),
    ],
)
def test_a_pilot_takes_a_tenth_of_the_budget_within_limits(name, budget, size):
    assert pilot_size(SimpleNamespace(name=name, targets=range(50)), budget, None) == size


def test_a_search_that_was_stopped_for_its_points_is_not_blamed_on_time(search_of):
    search = search_of(lambda params: {"y": 0}, {"x": (0, 1)}, {"y": 0}, budget=10)
    assert not cut_short(search)
    search.evaluate(np.full((1_000_001, 1), 2.0))

    assert [each.code for each in cut_short(search)] == ["allowed_points"]
