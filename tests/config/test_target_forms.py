"""Targets that are only a range, repeated observations, and `fit` by a column."""

import io

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import calib
from calib.config import planner
from calib.config.planner import make_plan
from calib.config.targets.reading import numbered
from calib.diagnostics.series import series_layouts
from calib.targets.targets import Row

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def table(text):
    return pd.read_csv(io.StringIO(text.replace("/", "\n")))


def by_day(params):
    return pd.DataFrame({"day": [1, 2, 3], "y": params["a"] * np.array([1.0, 2, 3])})


def single(params):
    return {"y": params["a"]}


def plan(targets, model=by_day, **more):
    given = {"model": model, "parameters": {"a": (0, 10)}, "targets": targets, "strategy": "lhs"}
    return make_plan(given | {"backend": {"workers": 0}} | more)


def fit(targets, model=by_day, **options):
    options = {"strategy": "lhs", "budget": 4, "workers": 0} | options
    return calib.calibrate(model, {"a": (0, 10)}, targets, **options)


def ratios(result):
    """What each target was compared with, as a multiple of the parameter."""
    return (result.fit["simulated"] / result.best["a"]).round(9).tolist()


DAYS = pd.Index([1, 2], name="day")


@pytest.mark.parametrize(
    "targets",
    [
        {"y": {"low": {1: 2, 2: 5}, "high": {1: 4, 2: 9}}},
        {"y": {1: {"lower": 2, "upper": 4}, 2: {"lower": 5, "upper": 9}}},
        {"y": {"low": pd.Series([2, 5], DAYS), "high": pd.Series([4, 9], DAYS), "weight": 2}},
        {"y": pd.DataFrame({"low": [2, 5], "high": [4, 9]}, DAYS)},
        {"y": table("day,low,high/1,2,4/2,5,9")},
        [
            {"name": "y", "day": 1, "low": 2, "high": 4},
            {"name": "y", "day": 2, "low": 5, "high": 9},
        ],
        *("name,day,low,high/y,1,2,4/y,2,5,9", "outcome,day,min,max/y,1,2,4/y,2,5,9"),
        *("name,day,value,lb,ub/y,1,3,2,4/y,2,,5,9", "day,y,y_low,y_high/1,,2,4/2,,5,9"),
        *("day,y_low,y_high/1,2,4/2,5,9", "day,y lower,y upper,weight/1,2,4,1/2,5,9,3"),
    ],
)
def test_a_range_by_key_has_its_middle_as_its_value_and_is_recorded(targets, tmp_path):
    if isinstance(targets, str):
        table(targets).to_csv(targets := tmp_path / "t.csv", index=False)
    first = plan(targets)
    again = make_plan(first.written | {"model": lambda params: 1 / 0})
    for each in (first.main.targets, again.main.targets):
        assert each.names == ("y[1]", "y[2]")
        assert np.array([each.low, each.values, each.high]).T.tolist() == [[2, 3, 4], [5, 7, 9]]


@pytest.mark.parametrize(
    "targets",
    [
        {"y": {"low": 2, "high": 3}},
        table("name,low,high,note/y,2,3,x"),
        table("name,value,low,high/y,,2,3"),
    ],
)
def test_imabc_fills_a_range_and_keeps_within_it(targets):
    draws = fit(targets, single, strategy="imabc", budget=500).posterior["a"]
    assert (draws.min(), draws.max()) == pytest.approx((2.05, 2.95), abs=0.05)


@pytest.mark.parametrize(
    ("targets", "outputs"),
    [
        ({"y": {"low": 2, "high": 4}}, lambda a: {"y": {"high": 2 * a, "low": a}}),
        ({"y": {"low": 2, "high": 4}}, lambda a: np.array([a, 2 * a])),
        (table("day,y_low,y_high/1,2,4"), lambda a: [{"day": 1, "y_low": a, "y_high": 2 * a}]),
        ({"y[1]": {"low": 2, "high": 4}}, lambda a: {"y[1]": {"low": a, "high": 2 * a}}),
        (table("variable,min,max/y,2,4"), lambda a: [{"variable": "y", "min": a, "max": 2 * a}]),
    ],
)
def test_groups_called_low_and_high_stay_groups_if_the_model_has_them(targets, outputs):
    assert ratios(fit(targets, lambda params: outputs(params["a"]))) == [1, 2]


@pytest.mark.parametrize("model", [calib.External(), lambda params: 1 / 0])
@pytest.mark.parametrize("targets", [{"y": {"low": 2, "high": 4}}, table("y_low,y_high/2,4")])
def test_a_model_that_cannot_be_asked_keeps_its_groups_until_ranges_are_named(model, targets):
    unsaid, groups, ranges = (plan(targets, model, ranges=each) for each in (None, [], "y"))

    assert unsaid.main.targets.values.tolist() == groups.main.targets.values.tolist() == [2, 4]
    assert ranges.main.targets.values.tolist() == [3]
    assert "ranges: [y]" in unsaid.notices[0] and not groups.notices


def test_an_external_model_that_gives_no_groups_is_pointed_to_ranges(tmp_path):
    targets = {"y": {"low": 2, "high": 4}}
    fit(targets, calib.External(), out=tmp_path / "run")
    told = pd.read_csv(tmp_path / "run" / "to_run.csv").assign(y=3.0)

    for attempt in (
        lambda: calib.tell(tmp_path / "run", told),
        lambda: fit(targets, calib.External(), reuse=told[["a", "y"]], budget=0),
        lambda: plan(targets, calib.External(), strategy="bayes"),
    ):
        with pytest.raises(calib.InputError, match="`ranges`"):
            attempt()


@pytest.mark.parametrize("entry", [{"low": 2, "high": 4}, {"lb": 2, "ub": 4, "source": "survey"}])
def test_a_bare_number_meets_a_range_after_one_more_trial(entry):
    calls = []
    made = plan({"y": entry}, lambda params: calls.append(1) or params["a"])
    assert made.main.targets.values.tolist() == [3] and len(calls) <= 2


@pytest.mark.parametrize("failures", range(4))
def test_failed_trials_do_not_turn_groups_into_a_range(failures):
    tried = set()

    def model(params):
        tried.add(params["a"])
        if len(tried) <= failures:
            raise ValueError
        return {"y": [params["a"], 2 * params["a"]]}

    assert plan({"y": {"low": 2, "high": 4}}, model).main.targets.names == ("y[low]", "y[high]")


def test_a_study_whose_ranges_are_named_as_elements_resumes(tmp_path):
    def model(params):
        return {"y[1]": params["a"], "y[2]": 2 * params["a"]}

    table("name,min,max/y[1],2,4/y[2],5,9").to_csv(file := tmp_path / "t.csv", index=False)
    fit(file, model, out=tmp_path / "run")

    assert calib.resume(tmp_path / "run", model=model, budget=6).fit["observed"].tolist() == [3, 7]


def test_two_tables_with_the_same_keys_are_pointed_to_repeats():
    with pytest.raises(calib.InputError, match="`replicate`"):
        plan([table("day,y/1,4/2,9"), table("day,y/1,5/2,8")])


def test_stages_share_one_trial_run():
    calls = []
    stages = [{"name": "rough", "strategy": "lhs"}, {"name": "fine", "main": True}]
    plan({"y": {"low": 2, "high": 4}}, lambda p: calls.append(1) or single(p), stages=stages)
    assert len(calls) == 1


@pytest.mark.parametrize(
    "targets",
    [
        table("day,y,y_low,y_high/1,3,2,4/2,,5,9"),
        {"y": {"value": [3, None], "low": [2, 5], "high": [4, 9]}},
        {"z": 3, "y": {"value": None, "low": 5, "high": 9}},
    ],
)
def test_an_empty_value_among_others_is_a_range_with_a_warning_or_a_gap(targets):
    def read(**more):
        made = plan(targets, strategy="imabc", **more)
        return made.main.targets.values.tolist(), any("ranges:" in each for each in made.notices)

    assert (read(), read(ranges="y"), read(ranges=[])) == (
        ([3, 7], True),
        ([3, 7], False),
        ([3], False),
    )
    assert read(likelihood="poisson")[0] == [3]


def test_a_study_that_is_run_again_from_its_config_keeps_its_gaps(cli, tmp_path):
    table("day,y,y_low,y_high/1,3,2,4/2,,5,9").to_csv(file := tmp_path / "t.csv", index=False)
    (tmp_path / "m.py").write_text("def f(p):\n    return {'y': {1: p['a'], 2: p['a']}}\n")
    fit(file, f"{tmp_path}/m.py:f", out=tmp_path / "first", config={"ranges": []})
    done = cli("--config", tmp_path / "first" / "config.yaml", f"out={tmp_path / 'again'}")

    assert done.returncode == 0
    assert pd.read_csv(tmp_path / "again" / "fit.csv")["observed"].tolist() == [3]


def test_equal_ends_beside_an_empty_value_mark_a_gap():
    assert plan(table("day,y,y_low,y_high/1,3,2,4/2,,0,0")).main.targets.names == ("y[1]",)


def test_a_total_that_is_only_a_range_is_not_split():
    totals = table("week,y,y_low,y_high/1,10,8,12/2,,5,9")
    parts = calib.split(totals, table("week,young,old/1,1,4/2,1,1"))["y"]
    assert parts.fillna(-1).tolist() == [2, -1, 8, -1]


def test_a_name_in_ranges_that_is_no_range_is_pointed_out():
    assert "'z'" in plan({"y": 1}, single, ranges="z").notices[0]


def test_naming_the_ranges_spares_the_trial_run():
    calls = []
    plan({"y": {"low": 2, "high": 4}}, lambda params: calls.append(1), ranges="y")
    assert not calls


def test_a_stored_study_that_took_a_range_for_a_gap_goes_on_so(tmp_path):
    table("name,day,value,low,high/y,1,3,,/y,2,,5,9").to_csv(tmp_path / "t.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        # Release 2 read no ranges, and wrote no such key.
        patch.setattr(planner._Planner, "_record_ranges", lambda self: self._written.pop("ranges"))
        fit(tmp_path / "t.csv", strategy="sobol", out=tmp_path / "run", config={"ranges": []})
    assert "ranges" not in yaml.safe_load((tmp_path / "run" / "config.yaml").read_text())
    resumed = calib.resume(tmp_path / "run", by_day, budget=8, workers=0)
    assert resumed.fit["name"].tolist() == ["y[1]"] and len(resumed.evaluations) == 8


def test_a_lognormal_range_is_its_likelihood_s_interval():
    targets = plan({"y": {"low": 1, "high": 9}}, single, likelihood="lognormal").main.targets
    assert targets.values.tolist() == [3]


@pytest.mark.parametrize(
    ("targets", "more", "message"),
    [
        ({"y": {"low": 2, "high": 4}}, {"likelihood": "poisson"}, "needs the count"),
        ({"y": {"low": 4, "high": 2}}, {}, "low below high"),
        ({"y": {"low": 4}}, {}, "a finite low and a finite high"),
        ({"y": {"low": 4, "high": np.inf}}, {}, "a finite low and a finite high"),
        (table("name,low,high/y,2,/z,0,3"), {}, "a finite low and a finite high"),
        (table("name,observed,low,high/y,3,2,4"), {}, "no column 'value'"),
    ],
)
def test_a_range_that_cannot_serve_is_refused(targets, more, message):
    with pytest.raises(calib.InputError, match=message):
        plan(targets, single, **more)


REPEATED = table("day,replicate,y/1,1,4/1,2,6/2,1,9/2,2,12")


@pytest.mark.parametrize(
    ("targets", "is_guessed"),
    [
        (REPEATED, False),
        (REPEATED.assign(replicate=list("abab")), False),
        (REPEATED.rename(columns={"y": "value"}).assign(name="y"), False),
        (REPEATED.set_index(["day", "replicate"])["y"], False),
        ({"y": {"value": {1: [4, 6], 2: [9, 12]}, "repeated": True}}, False),
        (REPEATED.assign(replicate=[7, 8, 9, 10]).rename(columns={"replicate": "mouse"}), True),
        (REPEATED.drop(columns="replicate"), True),
        (REPEATED.set_index("day")["y"], True),
    ],
)
def test_each_repeated_observation_counts_once_in_the_likelihood(targets, is_guessed):
    result = fit(targets, likelihood="poisson")
    assert ratios(result) == [1, 1, 2, 2]
    assert any("repeated" in each for each in result.summary["warnings"]) == is_guessed
    runs, observed = result.evaluations, np.array([4, 6, 9, 12])
    logs = stats.poisson.logpmf(observed, np.outer(runs["a"], [1, 1, 2, 2])).sum(axis=1)
    assert np.ptp(runs["distance"] + 2 * logs) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("outputs", "align", "expected"),
    [
        (lambda a: {"y": [a, 2 * a]}, None, [1, 1, 2, 2]),
        (lambda a: {"y": [a, 3 * a, 2 * a, 4 * a]}, None, [1, 3, 2, 4]),
        (lambda a: {"y": {2: 2 * a, 1: a}}, None, [1, 1, 2, 2]),
        (lambda a: REPEATED.assign(y=a * np.arange(4))[::-1], None, [0, 1, 2, 3]),
        (lambda a: {"day": [0, 4], "y": [0, 4 * a]}, "interpolate", [1, 1, 2, 2]),
        (lambda a: {"day": [0.5, 1, 1.5, 2], "y": a * np.arange(4)}, "sum", [1, 1, 5, 5]),
    ],
)
def test_repeats_meet_every_form_of_output(outputs, align, expected):
    assert ratios(fit(REPEATED, lambda params: outputs(params["a"]), align=align)) == expected


@pytest.mark.parametrize(
    "targets",
    [
        table("name,value/y,1/y,2/y,4"),
        table("name,source,value/y,A,1/y,B,2/y,C,4"),
        table("replicate,y/1,1/2,2/3,4"),
        {"y": {"value": [1, 2, 4], "repeated": True, "se": [1, 1, 2]}},
    ],
)
def test_one_value_may_be_observed_several_times(targets):
    assert ratios(fit(targets, single)) == [1, 1, 1]


@pytest.mark.parametrize(
    "text",
    [
        "day,y/1,4/2,9/1,4/2,9",
        "day,y/1,4/2,9/2,8/3,7",
        "day,dose,y/1,5,4/1,10,6/2,5,9/2,10,12",
        "day,replicate,y/1,1,4/1,1,5/1,1,6/1,2,7",
    ],
    ids=["pasted twice", "one stray row", "a key that is not named", "one replicate thrice"],
)
def test_rows_that_look_like_a_slip_are_no_repeats(text):
    with pytest.raises(calib.InputError, match="duplicate target name"):
        plan(table(text))


def test_repeats_keep_their_own_errors_and_share_a_panel():
    days = pd.Index([1, 1, 2, 2], name="day")
    entry = {"value": pd.Series([4, 6, 9, 12], days), "se": pd.Series([1, 2, 3, 4], days)}
    targets = plan({"y": entry}).main.targets
    assert targets.se.tolist() == [1, 2, 3, 4]
    assert [each.x.tolist() for each in series_layouts(targets)] == [[1, 1, 2, 2]]


def test_a_table_of_runs_needs_one_column_for_all_repeats():
    runs = pd.DataFrame({"a": [1.0, 5.0], "y[1]": [1.0, 5.0], "y[2]": [2.0, 10.0]})
    result = fit(REPEATED, calib.External(), reuse=runs, budget=0, strategy="sobol")
    assert result.best["a"] == 5 and ratios(result) == [1, 1, 2, 2]


@given(st.lists(st.tuples(st.sampled_from("yz"), st.sampled_from("123"))))
def test_numbering_makes_names_unique_and_keeps_every_key(pairs):
    rows = numbered([Row.keyed(series, ["day"], [day]) for series, day in pairs])
    assert len({row.name for row in rows}) == len(pairs)
    assert [(row.series, row.labels[0]) for row in rows] == pairs


SOURCES = "name,day,value,Source/y,1,1,census/y,2,2,survey/y,3,3,/z,3,4,survey"


@pytest.mark.parametrize(
    ("text", "entries", "expected"),
    [
        (SOURCES, "source!=survey", ["y[1]", "y[3]"]),
        (SOURCES, {"source": ["Census", "survey"], "name": "y"}, ["y[1]", "y[2]"]),
        (SOURCES, ["y", "source = survey"], ["y[2]"]),
        (SOURCES, ["day>=2", "name!=z"], ["y[2]", "y[3]"]),
        ("name,value,source/a,1,old/b,2,new", "source=new", ["b"]),
        ("name,value,source/a,1,Lab A./b,2,lab  a/c,3,lab b", "source!=lab a", ["c"]),
        ("name,value,year/a,1,2019/b,2,2021", "year<2020", ["a"]),
        ("date,y/2024-03-01,1/2024-04-01,2", "date<2024-03-15", ["y[2024-03-01]"]),
        ("name,value/age<5,1/b,2", "age<5", ["age<5"]),
    ],
)
def test_fit_selects_by_any_column_also_from_the_stored_config(text, entries, expected):
    first = plan(table(text), fit=entries)
    again = make_plan(first.written | {"model": by_day})
    assert [*first.main.targets.names] == [*again.main.targets.names] == expected


def test_fit_selects_inline_and_shipped_targets():
    targets = {"a": {"value": 1, "source": "old"}, "b": 2}
    assert plan(targets, fit="source!=old").main.targets.names == ("b",)
    model = {"name": "cervical", "inputs": "shipped:cervical/usa"}
    fitted = make_plan({"model": model, "strategy": "lhs", "fit": "measure=incidence"}).main
    assert 0 < len(fitted.targets) < len(fitted.declared_targets)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ("source!=survy", "'survey'"),
        ("sorce=survey", "column 'sorce'"),
        ("source<3", "numbers or dates"),
        (["day<2", "z"], "no target meets all"),
    ],
)
def test_a_condition_that_cannot_be_meant_is_refused(entries, message):
    with pytest.raises(calib.InputError, match=message):
        plan(table(SOURCES), fit=entries)


def test_one_misspelt_row_is_shown_the_output_that_its_neighbours_use():
    def model(params):
        return by_day(params).rename(columns={"y": "deaths"})

    with pytest.raises(calib.CalibError, match="Did you mean 'deaths'"):
        fit(table("name,day,value/deaths,1,1/deaths,2,2/daeths,3,3"), model)


@pytest.mark.parametrize("shape", [(3, 1), (1, 3)])
@pytest.mark.parametrize(
    ("targets", "expected"), [({"y": [1, 2, 3]}, [1, 2, 3]), (table("day,y/3,1/1,1"), [3, 1])]
)
def test_a_matrix_of_one_column_or_row_is_a_vector(shape, targets, expected):
    def model(params):
        return {"day": [1, 2, 3], "y": params["a"] * np.arange(1, 4).reshape(shape)}

    assert ratios(fit(targets, model)) == expected
