import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from calib.models.cervical.simd import load, pack, store, unpack


@numba.njit
def mix(rows):
    first, second, third, fourth = unpack(load(rows, (1, 3)))
    store(rows, (0, 1), (1 - load(rows, (1,))) * pack(fourth, third, second, first) / 3.0 + 2)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(arrays(np.float64, (2, 7), elements=st.floats(-1e9, 1e9), fill=st.nothing()))
def test_vector_arithmetic_gives_the_same_digits_as_numpy(rows):
    expected = rows.copy()
    expected[0, 1:5] = (1 - rows[1, :4]) * rows[1, 3:][::-1] / 3.0 + 2
    mix(rows)
    np.testing.assert_array_equal(rows, expected)
