"""Each output's value is a known function of its keys, so a wrong join gives a wrong number."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import calib
from calib.config.targets.declarations import load_targets
from calib.targets.keyed.join import Joiner
from calib.targets.keyed.labels import coded
from calib.targets.keyed.matching import _within
from calib.targets.targets import Targets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WIDE = pd.DataFrame(
    [
        (year, age, year + 0.5 * (age == "old"))
        for year in (2021, 2019, 2020)
        for age in ("old", "young")
    ],
    columns=["year", "age", "cases"],
).assign(deaths=lambda table: -table["cases"])
INDEXED = WIDE.set_index(["year", "age"])
LONG = WIDE.melt(["year", "age"], var_name="name")
OBSERVED = pd.DataFrame({"year": [2019, 2021], "age": ["young", "old"], "cases": [2019, 2021.5]})

OUTPUTS = {
    "wide": WIDE,
    "long": LONG,
    "melted": WIDE.melt(["year", "age"]),
    "indexed": INDEXED,
    "swapped levels": INDEXED.swaplevel(),
    "half indexed": WIDE.set_index("age"),
    "filtered": WIDE[WIDE["year"] != 2020],
    "concatenated": pd.concat([each.reset_index(drop=True) for _, each in WIDE.groupby("age")]),
    "spelled": WIDE.astype({"year": float}).rename(columns=str.upper).replace("old", " Old"),
    "text years": WIDE.astype({"year": str}),
    "categories": WIDE.astype({"year": "category", "age": "category", "cases": "Float64"}),
    "series": INDEXED["cases"],
    "long series": LONG.set_index(["name", "year", "age"])["value"],
    "dict of series": {"cases": INDEXED["cases"], "peak": 3},
    "nameless levels": {"cases": INDEXED["cases"].swaplevel().rename_axis([None, None])},
    "dict of tables": {"epidemic": WIDE, "costs": WIDE[["year"]].assign(cost=1.0)},
    "table under its name": {"cases": WIDE[["year", "age"]].assign(count=WIDE["cases"])},
    "pivoted": {"cases": INDEXED["cases"].unstack()},
    "table by group": {age: each.drop(columns="age") for age, each in WIDE.groupby("age")},
    "columns": WIDE.to_dict("list"),
    "records": WIDE.to_dict("records"),
    "tuples": {"cases": INDEXED["cases"].to_dict()},
    "nested": {"cases": INDEXED["cases"].unstack().to_dict()},
    "dataset": INDEXED.to_xarray(),
    "data array": INDEXED["cases"].to_xarray().T,
    "dict of data arrays": {"cases": INDEXED["cases"].to_xarray().assign_coords(run=1)},
}
TARGETS = {
    "wide": OBSERVED,
    "long": OBSERVED.melt(["year", "age"], var_name="name"),
    "indexed": OBSERVED.set_index(["year", "age"]),
    "series": {"cases": OBSERVED.set_index(["year", "age"])["cases"]},
    "under its name": {"cases": OBSERVED.rename(columns={"cases": "value"})},
}


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("form", TARGETS)
def test_every_form_of_output_meets_every_form_of_target(form, output):
    targets = load_targets([TARGETS[form]], None).targets
    heading, values = Joiner(targets)(OUTPUTS[output])

    named = dict(zip(heading.names, values[0], strict=True))
    assert heading.fault is None and not heading.notices
    assert [named[name] for name in targets.names] == [2019, 2021.5]


@settings(max_examples=25)
@given(st.lists(st.permutations(range(len(LONG))), min_size=2, max_size=3), st.booleans())
def test_a_join_follows_rows_that_move_from_call_to_call(orders, in_place):
    join, held = Joiner(load_targets([OBSERVED], None).targets), LONG.copy()
    for order in orders:
        moved = LONG.iloc[list(order)].reset_index(drop=True)
        if in_place:
            held.loc[:, :] = moved
        heading, values = join(held if in_place else moved)
        named = dict(zip(heading.names, values[0], strict=True))

        assert named == {
            f"{name}[{year}, {age}]": value for year, age, name, value in LONG.to_numpy().tolist()
        }


def test_a_join_is_resolved_once_while_the_keys_stay_the_same():
    join = Joiner(load_targets([OBSERVED], None).targets)

    for output in (WIDE, LONG, INDEXED, INDEXED.to_xarray()):
        assert join(output)[0] is join(output.copy(deep=True))[0]


DAYS = pd.date_range("2024-03-12", periods=4)


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS.date,
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.to_period("D"),
        DAYS.to_numpy().astype("M8[D]"),
        *(DAYS.strftime(each) for each in ("%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y-%m-%d %H:%M")),
        DAYS.strftime("%Y%m%d").astype(int),
    ],
)
@pytest.mark.parametrize("observed", ["2024-03-14", "14.03.2024", datetime.date(2024, 3, 14)])
def test_a_date_is_one_key_in_any_spelling(simulated, dates, observed):
    targets = pd.DataFrame({"Date": [observed], "cases": [0]})
    output = pd.DataFrame({"date": dates, "cases": [12, 13, 14, 15]})

    assert simulated(output, targets) == {"cases[2024-03-14]": 14}


@pytest.mark.parametrize("kind", [np.float32, float])
def test_times_that_differ_by_rounding_are_one_key(simulated, kind):
    times = np.cumsum(np.full(30, 0.1)).astype(kind)
    output = pd.DataFrame({"time": times, "y": np.arange(1, 31)})

    targets = pd.DataFrame({"time": [0.3, 1, 2.9], "y": 0})
    assert simulated(output, targets) == {"y[0.3]": 3, "y[1]": 10, "y[2.9]": 29}
    with pytest.raises(calib.InputError, match=r"y\[0.31\].*align"):
        simulated(output, targets.assign(time=[0.31, 1, 2]))


def test_an_extra_row_for_day_0_shifts_nothing_with_keys_and_is_pointed_out_without(
    simulated, said
):
    days = np.arange(5)
    table, keyed = (
        pd.DataFrame({"day": days, "y": 10 * days}),
        pd.DataFrame({"day": days[1:], "y": 0}),
    )

    assert list(simulated(table, keyed).values()) == [10, 20, 30, 40] and not said(table, keyed)
    assert list(simulated(table, {"y": [0] * 4}).values()) == [0, 10, 20, 30]
    assert "by position" in said(table, {"y": [0] * 5}) and "day" in said(table, {"y": [0] * 5})
    assert "5 values and its targets have 4" in said({"y": days}, {"y": [0] * 4})
    assert "3 × 2 values" in said({"y": np.ones((3, 2))}, {"y": np.ones((2, 2))})
    assert not said({"y": days}, {"y": [0] * 5}) and not said({"y": days}, {"y[3]": 0})
    with pytest.raises(calib.InputError, match="5 values without keys, against 4"):
        said({"y": days}, keyed)
    assert "in order" in said({"y": days[1:]}, keyed)
    with pytest.raises(calib.InputError, match="without keys"):
        said({"y": days[1:]}, keyed[::-1])


def test_a_plain_list_stays_positional_against_a_labelled_series(simulated, said):
    for index in (DAYS, range(1, 5), list("abcd")):
        output = {"y": pd.Series([1, 2, 3, 4], index)}

        assert list(simulated(output, {"y": [0] * 4}).values()) == [1, 2, 3, 4]
        assert "by position" in said(output, {"y": [0] * 4})


def test_labels_are_keys_against_a_table_and_positions_against_a_list(simulated):
    table = pd.DataFrame({"day": [3, 2, 1], "y": [30, 20, 10]})

    assert simulated(table, {"y": {1: 0, 3: 0}}) == {"y[1]": 10, "y[3]": 30}
    assert simulated({"y": [0, 10, 20]}, {"y": {1: 0}}) == {"y[1]": 10}
    assert simulated(WIDE, {"cases[2019,old]": 0}) == {"cases[2019,old]": 2019.5}


@pytest.mark.parametrize(
    ("output", "targets", "message"),
    [
        (pd.concat([WIDE, WIDE[:1]]), OBSERVED, r"cases\[2021, old\] twice"),
        (WIDE, OBSERVED.drop(columns="age"), r"twice.*varies by age"),
        ({"y": pd.Series([1, 2], ["2020", 2020.0])}, {"y": {2020: 1}}, "2020.* twice"),
        (pd.DataFrame({"day": [1, 1], "y": 0}), {"y": {1: 1}}, r"y\[1\] twice"),
        (pd.DataFrame({"day": [1, 2], "y": 0}, [3, 4]), {"y": {3: 1}}, r"target 'y\[3\]'"),
        ({"y[0]": 1, "y": [2]}, {"y": [1]}, r"y\[0\] twice"),
        (pd.DataFrame({"name": ["y", "y"], "value": 1}), {"y": 1}, "'y' twice"),
        (WIDE.query("age == 'old'").drop(columns="age"), OBSERVED, "key age .*lacks"),
        (WIDE.rename(columns={"year": "week"}), OBSERVED, "key year .*lacks.*'week'"),
        (WIDE.assign(year=WIDE["year"] - 2000), OBSERVED, r"cases\[2019, young\].*year \(21, 19"),
        (WIDE, OBSERVED.rename(columns={"cases": "case"}), "Did you mean 'cases'"),
        (WIDE, TARGETS["long"][:1], "6 values of that name.*keys"),
    ],
)
def test_what_cannot_be_joined_is_refused_by_name(fit, output, targets, message):
    with pytest.raises(calib.InputError, match=message):
        fit(output, targets)


def test_a_solvers_time_stands_for_the_day_with_a_notice(simulated, said):
    output = pd.DataFrame({"time": [0, 1, 2], "y": [0, 10, 20]})
    targets = pd.DataFrame({"day": [2], "y": [0]})

    assert simulated(output, targets) == {"y[2]": 20} and "'time' is taken" in said(output, targets)


def test_one_long_table_holds_series_with_different_keys(simulated):
    rows = [("peak", None, None, 1), ("y", 1, None, 2), ("y", 1, "m", 3), ("y", 1, "f", 4)]
    table = pd.DataFrame(rows, columns=["name", "year", "sex", "value"])

    assert simulated(table[::-1], table) == {"peak": 1, "y[1]": 2, "y[1, m]": 3, "y[1, f]": 4}


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, "NA"])
def test_a_missing_value_keeps_its_place(fit, missing):
    output = {"y": [1, missing, 3]}

    for targets in ([1, None, 3], {"value": [1, 9, 3], "weight": [1, 0, 1]}):
        assert fit(output, {"y": targets}).summary["best_distance"] == 0
    with pytest.raises(calib.ModelError, match=r"y\[1\]"):
        fit(output, {"y": [1, 2, 3]})


@pytest.mark.parametrize("keyed", [False, True])
def test_a_series_that_ends_early_is_treated_alike_on_every_seed(fit, keyed):
    def model(params):
        days = np.arange(1, int(8 * params["x"]) + 1)
        return pd.DataFrame({"day": days, "y": days, "z": -days}) if keyed else {"y": days}

    targets = pd.DataFrame({"day": [2, 4], "y": 1}) if keyed else {"y": [1] * 4}
    for seed in range(8):
        ledger = fit(model, targets, budget=30, seed=seed).evaluations

        assert ledger["error"].notna().equals(ledger["x"] < 0.5)
        assert ledger["z[7]" if keyed else "y[6]"].notna().equals(ledger["x"] >= 7 / 8)


def test_outputs_of_varying_length_give_one_ledger_for_any_number_of_workers(fit):
    def model(params, rng):
        return {"y": 1, "a": np.ones(rng.integers(40)), "b": np.ones(rng.integers(40))}

    one, two = (fit(model, {"y": 1}, budget=60, workers=count).evaluations for count in (0, 2))

    pd.testing.assert_frame_equal(one, two)


def test_a_vectorised_model_may_label_its_axes(simulated):
    def model(params):
        values = np.zeros((len(params["x"]), 1)) + np.array([30, 10, 20])
        return {
            "a": xr.DataArray(values, dims=["set", "day"], coords={"day": [3, 1, 2]}),
            "b": pd.DataFrame(values, columns=[3, 1, 2]),
        }

    targets = pd.DataFrame({"day": [1, 3], "a": 0, "b": 0})
    found = simulated(calib.Function(model, vectorized=True), targets, budget=20)

    assert found == {"a[1]": 10, "a[3]": 30, "b[1]": 10, "b[3]": 30}


@pytest.mark.parametrize(
    ("output", "targets", "expected"),
    [
        ({"by": {"m": 1, "f": [2, 3]}}, {"by": {"m": 0, "f": [0, 0]}}, [1, 2, 3]),
        ({"by": {"m": [5, 6, 7]}}, {"by": {"m": {2: 0}}}, [7]),
        ({"by": {"a": 1, "A": 2, "": 3}}, {"by": {"A": 0, "": 0, "a": 0}}, [2, 3, 1]),
        ({"by": {"1.1": 1, "1.10": 2}}, {"by": {"1.10": 0}}, [2]),
        ({"by[m]": 1, "by[f]": 2}, {"by": {"f": 0}}, [2]),
        ([1, 2], {"by": {"m": 0, "f": 0}}, [1, 2]),
        ({2019: 4, 2020: 5}, pd.Series([0], pd.Index([2020], name="year"), name="y"), [5]),
        (pd.Series({"a": 1, "note": "x", "v": np.arange(2)}), {"a": 0, "v[1]": 0}, [1, 1]),
        ({"y": 1, "unused": pd.Series([1, 2], [0, 0])}, {"y": 0}, [1]),
    ],
)
def test_labels_that_are_parts_of_names_still_match(simulated, output, targets, expected):
    assert list(simulated(output, targets).values()) == expected


def joined(output, targets):
    """Give the layout, and the values by name."""
    layout, values = Joiner(load_targets([targets], None).targets)(output)
    return layout, dict(zip(layout.names, values[0].tolist(), strict=True))


def test_only_so_many_forms_of_result_are_remembered():
    join = Joiner(load_targets([{"y": 1.0}], None).targets)
    for length in range(100):
        join({"y": 1.0, "delays": np.zeros(length)})

    assert len(join._joins) == 64


@pytest.mark.parametrize(("name", "kind"), [("deaths", "absent"), ("casse", "wrong")])
def test_a_name_that_a_long_table_lacks_may_be_chance_unless_it_is_misspelt(name, kind):
    output = LONG[LONG["name"] == "deaths"].assign(name=name)

    assert joined(output, OBSERVED)[0].fault.kind == kind


def test_the_only_series_needs_no_name():
    output = INDEXED["cases"].rename(None)

    assert joined(output, OBSERVED)[1]["cases[2021, old]"] == 2021.5


def test_a_column_named_value_is_the_value_among_other_numbers():
    assert joined(LONG.assign(lower=0.0), OBSERVED)[1]["cases[2021, old]"] == 2021.5


def test_outputs_are_named_by_their_keys_and_not_by_remarks_or_by_chance_times():
    cost = WIDE[["year", "age"]].assign(cost=1.0)
    cost.insert(0, "source", [f"survey {each}" for each in range(6)])
    cost["sex"] = [*"fmfmfm"]
    output = {
        "epidemic": WIDE,
        "costs": cost.drop(columns="age"),
        "events": pd.DataFrame({"time": [0.12345, 0.4321, 1.98765], "size": 1.0}),
    }
    names = " ".join(joined(output, OBSERVED)[0].names)

    assert "2021, f" in names and "survey" not in names and "0.12345" not in names


def test_a_key_that_the_output_lacks_may_be_one_value_or_a_remark():
    of_one_sex, _ = joined(WIDE, OBSERVED.assign(sex="female"))
    cited = {
        "cases": OBSERVED.assign(source=["a", "b"]).set_index(["year", "age", "source"])["cases"]
    }

    assert of_one_sex.fault is None and len(of_one_sex.notices) == 1
    assert joined(WIDE, cited)[0].fault is None


@pytest.mark.parametrize(
    ("given", "sought", "codes"),
    [
        (["1710374400000"], ["2024-03-14"], [0]),
        (["2020.0001", "2020.0002"], ["2020.0002", "2020.0003"], [1, -1]),
        (["1000000", "9000000"], ["1000001"], [-1]),
        (["Old", "OLD"], ["old", "OLD"], [-1, 1]),
    ],
    ids=["milliseconds", "fine steps", "whole numbers", "two spellings"],
)
def test_labels_are_one_key_only_where_that_is_beyond_doubt(given, sought, codes):
    assert coded(given, sought)[1].tolist() == codes


def test_a_period_is_covered_if_one_more_step_of_the_output_would_leave_it():
    def count(times, start, end):
        return len(_within(np.array(times, dtype=float), start, end, 1e-9)[1])

    month_ends = [31, 59, 90]

    assert count(month_ends, 0, 90) == 3 and count(month_ends, -10, 90) == 0
    assert count([2, 4, 6], 0, 7) == 3 and count([2, 4, 6], 0, 8) == 0


def test_a_vector_of_one_value_serves_a_plain_target_beside_a_nested_name():
    targets = Targets.of(["y"], np.ones(1))
    layout, values = Joiner(targets)({"y": [3.0], ("y", "old"): 1.0})

    assert layout.fault is None and values[0, layout.names.index("y")] == 3
