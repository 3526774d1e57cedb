"""The closed-form starts and ranges, beside what the simulated epidemic shows."""

import numpy as np
import pytest

from calib.models.metapop import starts
from calib.models.metapop.series import CountSeries


def parameters(blueprint, group):
    return [each for each in blueprint.parameters if each.name.startswith(group)]


def values(blueprint, group):
    return np.array([each.value for each in parameters(blueprint, group)])


def daily(counts):
    totals = np.array(counts, dtype=float).reshape(len(counts), -1)
    return CountSeries(np.arange(len(totals)), 1, np.full((*totals.shape, 1), np.nan), totals)


def test_the_range_of_beta_starts_at_a_tenth_of_the_epidemic_threshold(case):
    initial = {"S": 10**9, "E": 1, "M": 0.2}
    steady = {"P": 0, "stretch": 1, "steps_per_day": 100, "w_M": 0, "initial": initial}
    closed = {"C_school": 0.2, "daily": {"school": 0}, "chi": 0.7}
    threshold = 10 * parameters(case(**steady, **closed).load(), "beta")[0].prior.low

    def growth(beta):
        admissions = case(**steady, **closed, beta=beta).admissions().sum(axis=(1, 2))
        return admissions[-1] / admissions[-30]

    assert growth(0.97 * threshold) < 1 < growth(1.03 * threshold)


@pytest.mark.parametrize("beta", [0.045, 0.06])
@pytest.mark.parametrize("weekly", [False, True])
def test_beta_and_ihr_start_near_the_values_that_made_the_data(case, beta, weekly):
    area = case("seasonal", beta=beta)
    table = (area.weekly if weekly else area.wide)(area.admissions())
    blueprint = area.load(observed=area.save(table))

    np.testing.assert_allclose(values(blueprint, "beta"), beta, rtol=0.25)
    np.testing.assert_allclose(values(blueprint, "ihr"), area.area.rates["ihr"].ravel(), rtol=0.5)


def test_a_logistic_growth_rate_is_found_despite_a_gap_a_spike_and_an_odd_region():
    days, rates = np.arange(200)[:, None], np.array([0.1, 0.1, 1.0])
    counts = 1000 / np.cosh(rates * (days - 100) / 2) ** 2
    counts[85:90] = np.nan
    counts[30] = 1500

    assert starts._growth_rate(daily(counts)) == pytest.approx(0.1, rel=0.05)


def test_data_that_begin_at_their_peak_are_taken_to_have_risen_for_a_week():
    assert starts._growth_rate(daily([90, 60, 40, 20, 10])) == pytest.approx(3.64 / 8)


@pytest.mark.parametrize(
    ("counts", "reproduction"),
    [(np.exp(np.arange(3000) / 2000), 1.1), (np.repeat([0, 1000, 0], [50, 1, 50]), 30)],
    ids=["slow", "sudden"],
)
def test_beta_starts_at_a_plausible_value_however_odd_the_rise(case, counts, reproduction):
    area = case(days=3000)
    observed = area.save(area.wide(counts[:, None, None] * np.ones((2, 5))))
    beta = parameters(area.load(observed=observed), "beta")[0]

    assert beta.value == pytest.approx(reproduction * 10 * beta.prior.low)


def test_ihr_starts_higher_where_immunity_keeps_people_out_of_hospital(case):
    observed = case().save(case().wide(case().admissions()))
    initial = case().content["initial"] | {"M": 0.5}
    bare, protected = (
        values(case(initial=initial, k_M_hosp=efficacy).load(observed=observed), "ihr")
        for efficacy in (0, 0.5)
    )

    np.testing.assert_allclose(protected, 1.5 * bare)


def test_severity_stays_at_one_where_ihr_itself_is_fitted(case):
    severity = parameters(case().load(loss="location_age"), "severity")

    assert [(each.prior, each.value) for each in severity] == [(None, 1)] * 2


def test_an_age_group_without_data_starts_at_the_median_ihr(case):
    area = case()
    table = area.wide(area.admissions()).drop(columns="A:0-4")
    lacking, *others = values(area.load(observed=area.save(table), loss="location_age"), "ihr")

    assert lacking == np.median(others)


def test_multipliers_start_at_one_except_in_a_synthetic_study(case):
    area = case()
    real = area.load(observed=area.save(area.wide(area.admissions())))

    assert set(values(real, ("severity", "seed_scale"))) == {1}
    assert set(values(area.load(), ("severity", "seed_scale"))) == {0.5}


def test_a_seed_may_be_a_fiftieth_of_its_cell_or_two_people(case):
    blueprint = case(initial={"S": [10, 1000, 1000, 1000, 5000], "IP": 5}).load(seeds="E")

    assert [each.prior.high for each in parameters(blueprint, "seed_E_A")] == [2, 20, 20, 20, 100]
