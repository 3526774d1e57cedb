import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from calib.strategies.abc.tolerance import rows_to_keep


@given(st.lists(st.integers(0, 5), min_size=1, max_size=40), st.integers(1, 50))
def test_a_tolerance_never_splits_a_tie(distances, wanted):
    distances = np.sort(distances).astype(float)
    rows = rows_to_keep(distances, np.arange(1.0, len(distances) + 1), wanted)
    assert rows == len(distances) or (distances[rows] > distances[rows - 1] and rows >= wanted / 2)
