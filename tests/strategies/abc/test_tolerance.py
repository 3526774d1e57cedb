import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calib.strategies.abc.tolerance import beneath_plateau, rows_to_keep


@given(st.lists(st.integers(0, 5), min_size=1, max_size=40), st.integers(1, 50))
def test_a_tolerance_never_splits_a_tie(distances, wanted):
    distances = np.sort(distances).astype(float)
    rows = rows_to_keep(distances, np.arange(1.0, len(distances) + 1), wanted)
    assert rows == len(distances) or (distances[rows] > distances[rows - 1] and rows >= wanted / 2)


def test_fewer_draws_are_kept_only_where_the_rest_would_cost_a_far_wider_tolerance():
    def kept(distances):
        return rows_to_keep(np.array(distances), np.arange(1.0, len(distances) + 1), 100)

    close = np.linspace(0, 1, 70)

    assert kept([*close, *np.linspace(1, 2, 50)]) == 100
    assert kept([*close, *np.linspace(100, 200, 50)]) == 70


@pytest.mark.parametrize(("blur", "above"), [(0.0, 0), (0.01, 0), (0.2, 0), (0.0, 20)], ids=str)
def test_a_plateau_is_found_though_noise_blurs_it_or_worse_runs_hide_it(blur, above):
    rng = np.random.default_rng(0)
    near, anywhere = rng.normal(1, 0.01, 40), rng.normal(size=200 + above)
    plateau = 1 + blur * rng.uniform(-1, 1, 200)
    distances = np.concatenate([rng.uniform(0, 0.5, 40), plateau, np.full(above, 100.0)])

    assert 0.2 < beneath_plateau(np.append(near, anywhere)[:, None], distances) < 0.9
