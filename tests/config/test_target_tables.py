import io

import numpy as np
import pandas as pd
import pytest

import calib
from calib.config.targets.declarations import load_targets
from calib.diagnostics.series import series_layouts

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


@pytest.fixture(params=["csv", "xlsx", "frame"])
def read(request, tmp_path):
    def run(text, keys=None):
        frame, path = pd.read_csv(io.StringIO(text)), tmp_path / "targets"
        if request.param == "xlsx":
            frame.to_excel(path, index=False, engine="openpyxl")
        else:
            path.write_text(text)
        return load_targets([frame if request.param == "frame" else path], keys)

    return run


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("name,year,value\na,2019,1\nb,2020,2", None, {"a": 1, "b": 2}),
        ("name,year,value\na,2019,1\nb,2020,2", ["Year"], {"a[2019]": 1, "b[2020]": 2}),
        (
            "name,year,age,value\na,2019,young,1\na,2019,old,2\nb,,,3",
            None,
            {"a[2019, young]": 1, "a[2019, old]": 2, "b": 3},
        ),
        ("outcome,dose,value\na,0.5,1\na,1,2", ["dose"], {"a[0.5]": 1, "a[1]": 2}),
        (
            "date,a,b\n14/03/2024,1,\n15/03/2024,NA,2",
            None,
            {"a[2024-03-14]": 1, "b[2024-03-15]": 2},
        ),
        (
            "time,a\n2024-03-14 06:00,1\n2024-03-14 18:00,2",
            None,
            {"a[2024-03-14 06:00]": 1, "a[2024-03-14 18:00]": 2},
        ),
        ("age,a,notes\n0,1,\n1,2,revised\n2+,3,", None, {"a[0]": 1, "a[1]": 2, "a[2+]": 3}),
        ("year,a,source\n1,1,X\n1,2,Y", None, {"a[1, X]": 1, "a[1, Y]": 2}),
        ("week,weight\n1,3\n2,4", None, {"weight[1]": 3, "weight[2]": 4}),
        ("a,b\n1,2", None, {"a": 1, "b": 2}),
        ("a\n1\n2", [], {"a[0]": 1, "a[1]": 2}),
    ],
)
def test_columns_are_taken_for_what_they_are(read, text, keys, expected):
    targets = read(text, keys).targets

    assert dict(zip(targets.names, targets.values, strict=True)) == expected


def test_details_go_with_their_values_and_gaps_are_counted(read):
    loaded = read("day,a,a_se,b,b_lower,b_upper,b_n,b_weight\n1,1,0.1,5,4,6,90,2\n2,,,7,6,9,90,")
    targets = loaded.targets

    assert targets.names == ("a[1]", "b[1]", "b[2]") and list(targets.weights) == [1, 2, 1]
    np.testing.assert_equal([targets.se, targets.high], [[0.1, np.nan, np.nan], [np.nan, 6, 9]])
    assert "1 gap" in loaded.notices[0] and "1 in a" in loaded.notices[0]
    assert all(each in targets.remarks[0] for each in ("keys: day", "se: a_se", "n: b_n"))
    assert list(read("day,a,se,n\n1,1,0.1,9\n2,1,0.2,9").targets.se) == [0.1, 0.2]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("dose,response\n1,2\n3,4", None, "none was taken for a time or a group.*`keys`"),
        ("name,dose,value\na,1,2\na,3,4", None, "duplicate target name 'a'.*'dose'.*`keys`"),
        ("year,a\n2019,1\n2019.0,2", None, r"duplicate target name 'a\[2019\]'"),
        ("day,a,b,se\n1,2,3,4", None, "'se' could belong to any of a, b"),
        ("day,a\n1,2\n2,<5\n3,4", None, "'<5' is not a number"),
        ("day,a\n1,2", ["dya"], "'dya'"),
        ("name,observed\na,1\nb,2", None, "no column 'value'"),
        ("date,a\n01/02/2024,1\n01/03/2024,1", None, "ambiguous"),
        ("day,a\n1,\n2,", None, "none was taken for observed values|no target has a finite value"),
    ],
)
def test_doubt_stops_the_study(read, text, keys, message):
    with pytest.raises(calib.InputError, match=message):
        read(text, keys)


def model(params):
    days = np.arange(1, 29)
    table = pd.DataFrame({"day": days, "cases": params["x"] * days})
    return {"daily": table[::-1], "ill": pd.Series([params["x"], 0], ["old", "young"]), "k": [1, 2]}


def test_a_study_from_several_sources_resumes_from_its_own_record(tmp_path):
    (tmp_path / "ill.csv").write_text("age,ill\nold,2\n")
    weekly = pd.DataFrame({"day": [7, 14, 21], "cases": [56, np.nan, 252], "se": 1})
    targets = [weekly, tmp_path / "ill.csv", {"k": [None, 2], "ill": {"young": 0}}]
    options = {"strategy": "sobol", "workers": 0, "align": {"cases": "sum"}}
    whole = calib.calibrate(model, {"x": (0, 4)}, targets, budget=64, **options)
    calib.calibrate(model, {"x": (0, 4)}, targets, budget=16, out=tmp_path / "o", **options)
    resumed = calib.resume(tmp_path / "o", model, budget=64)

    pd.testing.assert_frame_equal(resumed.evaluations, whole.evaluations)
    assert resumed.summary["warnings"] == whole.summary["warnings"]
    assert resumed.best["x"] == pytest.approx(2, abs=0.04)
    (tmp_path / "ill.csv").write_text("age,ill\nold,3\n")
    with pytest.raises(calib.InputError, match=r"ill\.csv"):
        calib.resume(tmp_path / "o", model)


def test_a_series_is_drawn_against_its_time_with_a_panel_for_each_group(read):
    text = "sex,year,a\nf,2021,1\nf,2019,1\nm,2019,1\nm,2020.5,1"
    panels = [
        (each.title, each.x_label, list(each.x), each.places)
        for each in series_layouts(read(text).targets)
    ]
    (bands,) = series_layouts(read("age,a\n10-14,1\n5-9,1\n<5,1").targets)

    assert panels == [
        ("a: sex f", "year", [2019, 2021], [1, 0]),
        ("a: sex m", "year", [2019, 2020.5], [2, 3]),
    ]
    assert bands.ticks == ["<5", "5-9", "10-14"] and bands.places == [2, 1, 0]


@pytest.mark.slow
def test_check_and_the_report_say_how_the_table_was_read(cli, tmp_path):
    words = ["experiment=sick_sicker_python", "tracking=off", "backend.workers=0"]
    reading = "names: name; keys: year; values: value; se: se"

    assert reading in " ".join(cli("check", *words).stdout.split())
    assert cli(*words, "out=o").returncode == 0
    assert reading in (tmp_path / "o" / "report.json").read_text()
