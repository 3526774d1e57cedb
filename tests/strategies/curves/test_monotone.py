import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

from calib.strategies.curves.inversion import monotone_at_zero

STEPS = st.tuples(st.floats(0.001, 10), st.just(0.0) | st.floats(0.001, 10))


@given(st.lists(STEPS, min_size=2, max_size=8), st.floats(0, 1))
def test_it_agrees_with_scipy(steps, place):
    x, y = np.cumsum(steps, axis=0).T
    x = x - x[0] - place * np.ptp(x)
    assert monotone_at_zero(x, y) == pytest.approx(PchipInterpolator(x, y)(0.0), 1e-12, 1e-12)
