import numpy as np
import pandas as pd
import pytest

from calib.errors import InputError
from calib.locations import SHIPPED

TABLES = ["population", "constants", "targets", "multipliers", "curves"]


def test_row_order_and_published_curves_change_nothing(zambia):
    outputs, steps = zambia.simulate({"curve_hpv_16_30_34": 2.0}), zambia.load().structure
    for table in TABLES:
        zambia.edit(table, lambda rows: rows.sample(frac=1, random_state=1).iloc[:, ::-1])
    zambia.edit("curves", lambda rows: rows.drop(columns="published"))
    shuffled = zambia.simulate({"curve_hpv_16_30_34": 2.0})
    np.testing.assert_allclose(shuffled[outputs.columns], outputs, rtol=1e-12)
    assert zambia.load().structure == steps


def test_steps_follow_the_stated_order(zambia):
    steps = zambia.load().structure.ordered
    assert sum(step.previous is not None for step in steps) == 90
    start = [step.target for step in steps].index("hpv_16_30_34")
    assert [step.target.removesuffix("_30_34") for step in steps[start : start + 14]] == [
        *("hpv_16", "cin23_16_neg", "cin23_16_pos"),
        *("hpv_hr_neg", "hpv_hr_pos", "cin23_hr_neg", "cin23_hr_pos"),
        *("hpv_18", "cin23_18_neg", "cin23_18_pos"),
        *("hpv_lr_neg", "hpv_lr_pos", "incidence", "hpv_16_35_39"),
    ]
    assert steps[start + 12].previous == "incidence_15_29"


def test_curves_start_at_one_and_standard_multipliers_at_their_modes(zambia):
    blueprint = zambia.load()
    starts = {each.name: each.start for each in blueprint.parameters}
    modes = dict(zambia.read("multipliers").set_index("name")["mode"])
    assert {name: starts[name] for name in blueprint.groups["standard"]} == modes
    assert [starts[name] for name in blueprint.groups["curves"]] == [1.0] * 103


def test_a_multiplier_without_a_range_is_fixed(zambia):
    zambia.edit("multipliers", lambda rows: rows.assign(low=rows["mode"], high=rows["mode"]))
    assert sum(each.prior is not None for each in zambia.load().parameters) == 103


def test_rates_come_from_the_folder_then_its_parent_then_calib(zambia):
    rates = pd.read_csv(SHIPPED / "cervical" / "rates.csv")
    prevalences = [zambia.simulate()["hpv_16_9_24"][0]]
    for place, factor in ((zambia.path.parent, 0.5), (zambia.path, 0.25)):
        changed = rates.assign(infection_16=rates["infection_16"] * factor)
        changed.to_csv(place / "rates.csv", index=False)
        prevalences.append(zambia.simulate()["hpv_16_9_24"][0])
        assert place / "rates.csv" in zambia.load().inputs
    assert prevalences[0] > prevalences[1] > prevalences[2]


def test_incidence_by_strain_adds_up(zambia):
    rows = [
        [f"by_{strain}", "incidence", strain, "all", 40, 44, 1.0, 0.0]
        for strain in ("hr", "16", "18")
    ]
    zambia.edit("targets", lambda old: pd.DataFrame([*old.values, *rows], columns=old.columns))
    outputs = zambia.simulate().iloc[0]
    assert outputs.filter(like="by_").sum() == pytest.approx(outputs["incidence_40_44"])


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "advice"),
    [
        ("targets", 3, "measure", "hvp", "Did you mean 'hpv'"),
        ("targets", 3, "strain", "all", "needs one strain"),
        ("targets", 3, "name", "hpv_lr_neg_9_24", "earlier row"),
        ("targets", 3, "age_to", 120, "from 9 to 99"),
        ("targets", 3, "age_to", 10, "at least age_from"),
        ("targets", 3, "value", 0, "above 0"),
        ("targets", 103, "value", 47.0, "share"),
        ("targets", 106, "hiv", "positive", "among all women"),
        ("multipliers", 0, "to", "cancer", "moves only to hpv"),
        ("multipliers", 0, "high", 2.0, "at most 1"),
        ("multipliers", 5, "mode", 99.0, "from low to high"),
        ("curves", 4, "target", "hpv_lr_neg_40_45", "Did you mean"),
        ("curves", 4, "target", "hpv_lr_neg_9_24", "earlier curve"),
        ("curves", 4, "target", "cause_16", "whose measure"),
        ("curves", 4, "name", "normal_to_hpv_lr", "rename"),
        ("constants", 0, "value", 80.0, "not as a percent"),
        ("population", 7, "death", -1.0, "per 1,000"),
    ],
)
def test_a_bad_cell_is_named(zambia, table, row, column, value, advice):
    rows = zambia.read(table)
    rows.loc[row, column] = value
    zambia.write(table, rows)
    with pytest.raises(InputError, match=rf"{table}\.csv.*row {row + 2}.*{column}.*{advice}"):
        zambia.load()


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("population", lambda rows: rows[rows["age"] != 40], "no row for age 40"),
        ("population", lambda rows: rows.assign(hiv_incidence=0), "no HIV incidence"),
        ("constants", lambda rows: rows[:-1], "no row for cancer_ratio_18"),
        ("targets", lambda rows: rows.drop(columns="weight"), r"targets\.csv.*weight"),
    ],
)
def test_a_missing_part_is_named(zambia, table, change, message):
    zambia.edit(table, change)
    with pytest.raises(InputError, match=message):
        zambia.load()


@pytest.mark.parametrize("table", TABLES)
def test_a_missing_table_is_named(zambia, table):
    (zambia.path / f"{table}.csv").unlink()
    with pytest.raises(InputError, match=table):
        zambia.load()
