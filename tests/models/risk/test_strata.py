import json

import pandas as pd
import pytest

from calib import InputError
from calib.risk import constants_by_stratum

A = {"exposure": 0.2, "relative_risk": 3}
B = {"exposure": 0.5, "relative_risk": 2}


def by_age(*rows, **columns):
    return pd.DataFrame(rows, columns=["age_start", "age_end", "value"]).assign(**columns)


def by_parameter(values, **columns):
    return pd.DataFrame({"parameter": list(values), "value": list(values.values()), **columns})


def constants(rate=0.01, people=1000, **risks):
    return constants_by_stratum(rate, risks, people=people)


def test_different_bins_are_split_at_every_edge():
    rate = by_age((0, 50, 0.0), (50, 100, 0.02))
    exposure = pd.concat(
        [by_age((30, 60, 0.2), (60, 80, 0.5), sex="Male"), by_age((30, 80, 0.0), sex="female")]
    )
    table = constants(rate, a={"exposure": exposure, "relative_risk": 3})
    men = table[table["sex"] == "Male"]
    assert men["age_start"].tolist() == [0, 30, 50, 60, 80]
    assert men["union"].tolist() == pytest.approx([0, 0, 2 / 7, 0.5, 0.5])
    assert table["mean_exact"].tolist() == pytest.approx([0, 0, 0.02, 0.02, 0.02] * 2)
    assert not table.loc[table["sex"] == "Female", "union"].any()


@pytest.mark.parametrize(
    ("exposure", "relative_risk"),
    [
        (by_parameter({"Exposed": 0.2, "unexposed": 0.8}), 3),
        (by_parameter({"uncovered": 0.8, "covered": 0.2}), by_parameter({"covered": 3})),
        (0.2, by_parameter({"cat2": 1, "cat1": 3})),
        (by_parameter({"never": 0.8, "now": 0.2}), by_parameter({"now": 3, "never": 1})),
    ],
)
def test_every_way_to_write_a_dichotomous_risk(exposure, relative_risk):
    table = constants(a={"exposure": exposure, "relative_risk": relative_risk})
    assert table[["union", "exact"]].iloc[0].tolist() == pytest.approx([2 / 7, 2 / 7])


def test_continuous_risks():
    pressure = {"exposure": 130, "sd": 15, "tmred": {"min": 110, "max": 120}}
    linear = pressure | {"relative_risk": 1.5, "relative_risk_scalar": 10}
    straight = {"relative_risk": by_parameter({0: 0, 1150: 10}), "floor": False}
    straight |= pressure | {"distribution": "lognormal"}
    table = constants(a=linear, b=linear | {"floor": False}, c=straight).iloc[0]
    assert table.filter(like="constant_").tolist() == pytest.approx(
        [0.555531, 0.547583, 1 - 115 / 130], abs=1e-6
    )


@pytest.mark.parametrize(
    ("correlation", "exact", "error"), [(0, 0.523810, 2e-3), (1, 0.565217, 1e-6)]
)
def test_simulated_people_have_the_correlation(correlation, exact, error):
    table = constants_by_stratum(0.01, {"a": A, "b": B}, correlation=correlation).iloc[0]
    assert table["union"] == pytest.approx(0.523810, abs=1e-6)
    assert table["exact"] == pytest.approx(exact, abs=error)


def test_a_joint_distribution_gives_every_constant():
    cells = pd.DataFrame(
        {"a": [1, 0, 0], "b": ["exposed", "exposed", "unexposed"], "weight": [20, 30, 50]}
    )
    risks = {"a": {"relative_risk": 3}, "b": {"relative_risk": 2}}
    table = constants_by_stratum(0.01, risks, population=cells).iloc[0]
    assert table[["union", "exact", "union_ratio"]].tolist() == pytest.approx(
        [0.523810, 0.565217, 1.095238], abs=1e-6
    )


def test_a_supplied_constant_is_used_unchanged():
    table = constants(a=A | {"constant": 0.5}, b={"constant": -0.2}).iloc[0]
    assert table[["union", "union_ratio", "exact"]].tolist() == pytest.approx([0.4, 0.84, 2 / 7])


def test_rows_for_other_targets_are_dropped():
    both = pd.DataFrame({"affected_entity": ["stroke", "lung_cancer"], "value": [9, 3]})
    risks = {"a": A | {"relative_risk": both}}
    assert constants_by_stratum(0.01, risks, affected_entity="lung_cancer")["union"][
        0
    ] == pytest.approx(2 / 7)
    with pytest.raises(InputError, match="Choose one with affected_entity"):
        constants_by_stratum(0.01, risks)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exposure": by_age((0, 40, 0.1), (50, 90, 0.1))}, "gap.*age 40-50"),
        ({"exposure": by_age((0, 60, 0.1), (50, 90, 0.1))}, "rows 1 and 2 overlap at 'age 50-60'"),
        ({"exposure": by_age((60, 60, 0.1))}, "row 1.*later end"),
        ({"exposure": by_age((0, 90, 20))}, "row 1.*share from 0 to 1"),
        ({"exposure": by_age((0, 90, 0.1), sex="Male")}, "no rows for Female"),
        ({"exposure": by_parameter({"cat1": 0.2, "cat2": 0.7})}, "sum to 0.9"),
        ({"exposure": by_parameter({"cat1": 0.2, "cat2": 0.7, "cat3": 0.1})}, "same ones"),
        ({"exposure": None}, "needs an exposure"),
        ({"relative_risk": -1}, "0 or more"),
        ({"constant": 1}, "below 1"),
        ({"sd": 1}, "needs tmred"),
    ],
)
def test_bad_tables_are_refused(change, message):
    rate = pd.DataFrame({"sex": ["Male", "Female"], "value": 0.01})
    with pytest.raises(InputError, match=message):
        constants(rate, a=A | change)


def test_the_experiment(cli, tmp_path):
    assert cli("experiment=risk_constant", "tracking=off", "out=run").returncode == 0
    out = tmp_path / "run"
    summary, fit = json.loads((out / "summary.json").read_text()), pd.read_csv(out / "fit.csv")
    assert (summary["converged"], summary["warnings"]) == (True, [])
    assert 1.05 < summary["metrics"]["union_ratio"] < 1.2
    assert fit["simulated"].to_numpy() == pytest.approx(fit["observed"], rel=1e-12, abs=0)
    people = pd.read_parquet(out / "people.parquet")
    product = people.filter(like="relative_risk_").prod(axis=1).groupby(people["stratum"]).mean()
    assert len(summary["best"]) == 8
    for name, constant in summary["best"].items():
        assert constant == pytest.approx(1 - 1 / product[name.removeprefix("constant[")[:-1]])
    assert (out / "plots/mean_rates.png").exists()


def test_the_union_is_right_without_correlation(study):
    summary = study("experiment=risk_constant", "model.correlation=0").summary
    assert summary["metrics"]["union_ratio"] == pytest.approx(1, abs=0.005)


def test_too_few_people_for_a_rare_exposure_is_reported(study):
    rare = ("model.risks.diabetes.exposure=0.0001", "model.risks.diabetes.relative_risk=900")
    summary = study("experiment=risk_constant", "model.people=1000", *rare).summary
    assert any("diabetes" in each and "model.people" in each for each in summary["warnings"])


def test_a_budget_of_one_does_not_converge_and_general_strategies_run(study):
    assert not study("experiment=risk_constant", "budget=1").summary["converged"]
    assert study("experiment=risk_constant", "strategy=lhs", "budget=20").summary["failed"] == 0
