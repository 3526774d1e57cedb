import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from calib.models.streams import bits_at, exponential_at, uniform_at


def test_the_bits_are_those_of_splitmix64():
    found = [bits_at(np.uint64(0), index) for index in (1, 2, 3)]
    assert found == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**40))
def test_the_written_out_logarithm_is_the_logarithm(stream, index):
    uniform = uniform_at(np.uint64(stream), index)
    assert 0 < uniform < 1
    assert exponential_at(np.uint64(stream), index) == approx(-np.log(uniform), rel=1e-12)
