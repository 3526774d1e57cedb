"""Distances by group, and totals split by a proxy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import calib
from calib.targets.distances import TargetGroups

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]
WEEKS = np.arange(1.0, 6)


def table(city, village):
    rows = {"city": city * WEEKS, "village": village * WEEKS}
    return pd.concat(
        pd.DataFrame({"region": k, "week": WEEKS, "cases": v}) for k, v in rows.items()
    )


def fit(distance, size=1000, **options):
    def model(params):
        return table(size * params["slope"], params["slope"])

    problem = model, {"slope": (0, 9)}, table(size, 3)
    return calib.calibrate(
        *problem, strategy="least_squares", distance=distance, workers=0, **options
    )


@pytest.mark.parametrize("size", [1e-3, 1000])
def test_each_group_loses_one_minus_its_r_squared_whatever_its_size(size, tmp_path):
    result = fit({"by": "Region"}, size, out=tmp_path)
    # (s - 1)² + ((s - 3) / 3)², times Σw² / Σ(w - 3)²
    misfits = 5.5 * np.array([0.2**2, 0.6**2])

    assert result.best["slope"] == pytest.approx(1.2)
    assert result.summary["best_distance"] == pytest.approx(misfits.sum())
    assert pd.read_csv(tmp_path / "misfit.csv")["misfit"].tolist() == pytest.approx(misfits)
    assert result.summary["metrics"]["misfit_village"] == pytest.approx(misfits[1])


def test_without_groups_the_large_one_decides():
    assert fit("sum_of_squares").best["slope"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("distance", "message"),
    [({"by": "regoin"}, "Did you mean 'region'"), ({"name": "mad", "by": "region"}, "needs a sum")],
)
def test_mistakes_are_named(distance, message):
    with pytest.raises(calib.InputError, match=message):
        fit(distance)


@settings(max_examples=15)
@given(st.lists(st.integers(1, 999), min_size=9, max_size=9))
def test_parts_sum_to_their_totals_and_keep_the_proxys_shares(numbers):
    totals = pd.DataFrame({"Year": ["2020", "2021", "2022"], "admitted": numbers[:3]})
    proxy = pd.DataFrame(
        {"year": [2022, 2021, 2020] * 2, "age": [*"aaabbb"], "visits": numbers[3:]}
    )
    parts = calib.split(totals, proxy)
    shares = proxy["visits"] / proxy.groupby("year")["visits"].transform("sum")

    assert parts.groupby("year")["admitted"].sum().tolist() == pytest.approx(numbers[:3])
    assert parts["admitted"].tolist() == pytest.approx(shares * (numbers[2::-1] * 2))


def test_gaps_and_pooling(tmp_path):
    (tmp_path / "totals.csv").write_text(
        "date;admitted\n06.01.2024;10\n13.01.2024;50\n20.01.2024;\n"
    )
    dates = pd.date_range("2024-01-06", periods=3, freq="7D")
    proxy = pd.DataFrame({"date": dates, "young": [1, 2, 3], "old": [1, 6, 5]})
    pooled = calib.split(tmp_path / "totals.csv", proxy, over="date")

    assert (
        pooled["admitted"].tolist() == [6, 12, 18, 6, 36, 30]
        and (pooled["date"][:3] == dates).all()
    )
    with pytest.warns(UserWarning, match="1 of 3 totals of admitted are not split"):
        parts = calib.split(tmp_path / "totals.csv", proxy.assign(old=[None, 6, 5]))
    assert parts["admitted"].dropna().tolist() == [12.5, 37.5]
    with pytest.raises(calib.InputError, match="no key 'date'"):
        calib.split(
            tmp_path / "totals.csv", proxy.assign(date=[1, 2, 3]).rename(columns={"date": "week"})
        )


def test_a_flat_group_is_scaled_as_if_it_varied_by_a_tenth():
    values = np.array([100, 100, 100.001, 0, 10, 20])
    groups = TargetGroups("region", ("flat", "rising"), np.repeat([0, 1], 3), np.repeat([0, 1], 3))

    assert groups.scales(values, np.ones(6), 2) == pytest.approx([300, 200], rel=1e-4)
