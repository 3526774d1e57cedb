import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from calib.engine.seeds import Seeds


@pytest.mark.slow
@given(st.integers(0, 2**63 - 1), st.sampled_from(["", "a"]), st.integers(0, 2**29))
def test_no_two_evaluations_share_a_seed(study_seed, stage, start):
    seeds = Seeds(study_seed, stage)
    every = np.concatenate([seeds.of(start + np.arange(2000)), seeds.shared(np.arange(100))])

    assert len(set(every)) == len(every)
    assert every.min() >= 0 and every.max() < 2**31


def test_two_million_seeds_are_distinct_and_evenly_spread():
    seeds = Seeds(0).of(np.arange(2_000_000))

    assert np.diff(np.sort(seeds)).all()
    assert stats.kstest(seeds[:50_000] / 2**31, "uniform").pvalue > 0.001


def test_neighbouring_study_seeds_and_stages_are_unrelated():
    index = np.arange(1000)
    sets = [set(seeds.of(index)) for seeds in (Seeds(1), Seeds(2), Seeds(1, "later"))]

    assert len(set.union(*sets)) == 3000


def test_seeds_never_change_between_releases():
    # Stored ledgers can be resumed only while this holds.
    assert Seeds(0).of(np.arange(3)).tolist() == [567132931, 1717569152, 1133205977]
