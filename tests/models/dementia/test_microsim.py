"""The kernel, against monthly dice and against exact probabilities."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from calib.models.dementia.cohort import DeathStratum, draw_cohort
from calib.models.dementia.microsim import PARAMETERS, UNCALIBRATED, DementiaModel, simulate_cohort
from calib.problem.model import Batch

START = dict(zip(PARAMETERS, UNCALIBRATED, strict=True))
PERSON = [80.0, 1.0, 0.0, 1.0]
CASES = {
    "rising": [[-7.0, 1.362, 0.02, 0.101, -0.712, -0.556], [-3.0, 0.7, 0, 0, 0, 0]],
    "falling": [[-3.5, 0.37, 0.02, 0.2, 0.03, -0.3], [-3.0, 0.7, 0, 0, 0, 0]],
    "in and out": [[-2.0, 1.1, 0.01, 0.3, 0.5, -0.4], [-1.5, 1.4, 0.005, -0.3, 0.2, 0.6]],
}


def chance(terms, month):
    intercept, shape, *slopes = terms
    risk = math.exp(intercept + sum(a * b for a, b in zip(slopes, PERSON, strict=True)))
    return 1 - math.exp(-risk * (month**shape - (month - 1) ** shape))


def by_monthly_dice(terms, death, rng):
    admitted, months = None, 0
    for month in range(1, death):
        if admitted is None:
            admitted = month if rng.random() < chance(terms[0], month) else None
        elif rng.random() < chance(terms[1], month - admitted):
            admitted = None
        months += admitted is not None
    return months, admitted is not None


def exactly(terms, death):
    """Mean months and the chance of dying in the home, from the share admitted in each month."""
    outside, inside, months = 1.0, {}, 0.0
    for month in range(1, death):
        leaving = {at: share * chance(terms[1], month - at) for at, share in inside.items()}
        inside = {at: share - leaving[at] for at, share in inside.items()}
        inside[month] = outside * chance(terms[0], month)
        outside += sum(leaving.values()) - inside[month]
        months += sum(inside.values())
    return months, sum(inside.values())


def by_kernel(terms, death, runs, repeats):
    coefficients = np.tile(np.array(terms, dtype=float), (runs, 1, 1))
    cohort = np.array([[PERSON]]), np.array([[death]])
    return simulate_cohort(coefficients, np.arange(runs), *cohort, repeats)[:, 0]


@pytest.mark.parametrize("case", CASES)
def test_months_in_the_home_are_distributed_as_by_monthly_dice(case):
    from scipy import stats

    rng = np.random.default_rng(1)
    dice = np.array([by_monthly_dice(CASES[case], 30, rng) for _ in range(4000)], dtype=float)
    kernel = by_kernel(CASES[case], 30, 20_000, 1)
    assert stats.ks_2samp(dice[:, 0], kernel[:, 0]).pvalue > 0.01
    assert kernel[:, 1].mean() == approx(dice[:, 1].mean(), abs=0.025)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("death", [1, 2, 3, 4, 5, 6, 17, 18, 33, 65, 66, 200])
def test_means_are_the_exact_ones(case, death):
    means = by_kernel(CASES[case], death, 50, 2000)
    error = means.std(axis=0) / math.sqrt(50)
    assert (np.abs(means.mean(axis=0) - exactly(CASES[case], death)) <= 4 * error).all()


def test_there_is_at_most_one_move_a_month():
    certain, never = [1000.0, 1, 0, 0, 0, 0], [-1000.0, 1, 0, 0, 0, 0]
    assert by_kernel([certain, certain], 10, 1, 3).tolist() == [[5, 1]]
    assert by_kernel([certain, certain], 11, 1, 3).tolist() == [[5, 0]]
    assert by_kernel([certain, never], 11, 1, 3).tolist() == [[10, 1]]
    assert by_kernel([never, certain], 11, 1, 3).tolist() == [[0, 0]]


def test_a_large_cohort_gives_the_papers_shares():
    model = DementiaModel((), 100_000, 1, cohort_seed=0)
    shares = model.simulate(Batch.of([START, START | {"intercept": -6.44}]))[:, 1]
    assert shares[0] == approx(0.064, abs=0.003)
    assert shares[1] == approx(0.488, abs=0.012)


def test_the_population_has_the_stated_make_up_and_survival():
    covariates, death = (each[0] for each in draw_cohort((), 200_000, 4))
    assert covariates.mean(axis=0) == approx([82.5, 0.65, 0.09, 0.06], abs=0.003)
    as_if_83 = (death - 0.5) * np.exp(0.05 * (covariates[:, 0] - 83))
    race = covariates[:, 2] + 2 * covariates[:, 3]
    medians = [np.median(as_if_83[race == each]) / 12 for each in range(3)]
    assert medians == approx([3.1, 3.7, 4.2], abs=0.06)
    young, old = (death[np.abs(covariates[:, 0] - age) < 1].mean() - 0.5 for age in (73, 93))
    assert young / old == approx(math.e, rel=0.03)


def test_deaths_fill_a_stratum_evenly():
    death = draw_cohort((DeathStratum("black", "male", 25, 36),), 1200, 0).death[0]
    months, counts = np.unique(death, return_counts=True)
    assert months.tolist() == list(range(25, 37))
    assert counts == approx(100, abs=3)


def test_a_batchs_size_is_the_number_of_people():
    model, batch = DementiaModel((), 100, 1, 0), Batch.of([START | {"intercept": -6.5}] * 400)
    resized = model.simulate(Batch(batch.names, batch.values, batch.seeds, 1600))
    assert np.array_equal(resized, DementiaModel((), 1600, 1, 0).simulate(batch))
    assert model.simulate(batch)[:, 1].std() / resized[:, 1].std() == approx(4, rel=0.15)


@settings(max_examples=30)
@given(st.lists(st.tuples(st.floats(-10, -2), st.floats(-0.2, 1.6)), min_size=1, max_size=5))
def test_a_row_depends_on_its_own_values_and_seed_alone(pairs):
    strata = (DeathStratum("white", "male", 1, 12), DeathStratum("other", "female", 61, 72))
    model = DementiaModel(strata, 130, 5, 0)
    batch = Batch.of([START | {"intercept": a, "shape": b} for a, b in pairs], seed=9)
    together, copy = model.simulate(batch), pickle.loads(pickle.dumps(model))
    alone = np.concatenate([copy.simulate(batch[row : row + 1]) for row in range(len(batch))])
    assert np.array_equal(together, alone, equal_nan=True)
    assert np.isnan(together).all(axis=1).tolist() == [shape <= 0 for _, shape in pairs]
    assert not ((together < 0) | (together > [11, 71])).any()
