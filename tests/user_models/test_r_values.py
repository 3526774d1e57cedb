"""Values keep their meaning on the way to R and back."""

import json
import os
import subprocess

import numpy as np
import pandas as pd
import pytest

import calib
from calib.config.planner import make_plan
from calib.tables import read_table, write_table
from calib.targets.outputs import leaves
from calib.user_models.command import _for_jsonlite

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("rscript", "undrawn"),
]


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Calls R code once as the body of a function of `p`, and gives its numbers by name."""
    monkeypatch.chdir(tmp_path)

    def run(body, **params):
        (tmp_path / "m.R").write_text(f"f <- function(p) {{\n{body}\n}}", encoding="utf-8")
        process = calib.Function("m.R:f").load(0).model.prepare(None)
        try:
            return {leaf.name: leaf.values[0].tolist() for leaf in leaves(process(params, 1))}
        finally:
            process.close()

    return run


def test_a_table_keeps_its_shape_its_types_and_its_gaps(call):
    columns = {
        "text": ["a", None, "b"],
        "kind": pd.Categorical(["u", None, "u"]),
        "flag": [True, np.nan, False],
        "nullable": pd.array([True, None, False]),
        "count": pd.array([1, None, 3]),
        "number": pd.Series([1, None, 2.5], dtype=object).to_numpy(),
        "date": pd.to_datetime(["2024-03-01", None, "2024-03-03"]),
        "stay": pd.to_timedelta([36, None, 12], unit="h"),
    }
    body = """
    t <- p$t
    kinds <- c(rep(c("character", "logical", "numeric"), each = 2), "Date", "numeric")
    list(shape = dim(t), typed = all(sapply(t, class) == kinds), gaps = unname(rowSums(is.na(t))),
         old = t["old", "count"], days = t$date[3] - t$date[1], stay = t$stay[1])
    """
    assert call(body, t=pd.DataFrame(columns, index=["young", "mid", "old"])) == {
        "shape": [3, 8],
        "typed": [1],
        "gaps": [0, 8, 0],
        "old": [3],
        "days": [2],
        "stay": [1.5],
    }


def test_a_list_with_a_gap_is_a_vector_unless_its_types_differ(call):
    body = """
    list(women = sum(p$sex == "f", na.rm = TRUE), gap = which(is.na(p$n)), mixed = is.list(p$mixed))
    """
    given = {"sex": ["f", None, "f"], "n": [1, 2, None], "mixed": [1, None, "a"]}
    assert call(body, **given) == {"women": [2], "gap": [3], "mixed": [1]}


def test_every_kind_of_index_reaches_r(call):
    def frame(index):
        return pd.DataFrame({"n": [5, 7]}, index)

    tables = {
        "plain": frame(None),
        "years": frame([2019, 2020]),
        "twice": frame(["f", "f"]),
        "pairs": frame(pd.MultiIndex.from_tuples([("f", 1), ("m", 2)])),
        "series": pd.Series(["x", None], ["a", "b"]),
        "hours": pd.DataFrame({"at": pd.to_datetime(["2024-03-01 06:00", "2024-03-01 18:00"])}),
    }
    body = """
    list(a = ncol(p$plain), b = p$years["2020", "n"], c = sum(p$twice$index == "f"),
         d = p$pairs$level_1[2], e = is.character(p$series) && is.na(p$series["b"]),
         f = diff(as.numeric(p$hours$at)))
    """
    assert [each for (each,) in call(body, **tables).values()] == [1, 7, 2, 2, 1, 0.5]


def test_a_difftime_keeps_a_unit_that_was_chosen(call):
    body = """
    span <- function(count, unit) as.difftime(count, units = unit)
    list(wait = span(2, "weeks"), stay_hours = span(1, "days"), delay = span(12, "hours"),
         t = data.frame(day = span(1:2, "weeks"), lag = span(1:2, "weeks")))
    """
    assert [*call(body).values()] == [[2], [24], [0.5], [7, 14], [1, 2]]


@pytest.mark.parametrize("variable", ["LANG", "LC_ALL"])
def test_accents_are_read_under_a_locale_that_is_not_installed(call, monkeypatch, variable):
    for name in [each for each in os.environ if each.startswith(("LC_", "LANG"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv(variable, "xx_XX.UTF-8")
    assert call('# Année\nlist("décès" = p[["β"]])', β=2) == {"décès": [2]}


def test_an_r_command_reads_switches_and_its_study_records_the_versions(tmp_path):
    (tmp_path / "m.R").write_text(
        "library(splines)\n"
        'p <- read.csv("input.csv")\n'
        'cat("y,z\\n", sum(p$on, p$off), ",", sum(commandArgs(TRUE) == TRUE), sep = "")\n'
    )
    model = calib.Command(["Rscript", tmp_path / "m.R", "{on}"], noisy=False)
    parameters = {"a": (0, 1), "on": True, "off": False}
    options = {"strategy": "lhs", "budget": 1, "workers": 0, "out": tmp_path / "run"}
    result = calib.calibrate(model, parameters, {"y": 1, "z": 1}, **options)
    assert result.fit["simulated"].tolist() == [1, 1]
    versions = json.loads((tmp_path / "run" / "study.json").read_text())["versions"]
    own = subprocess.check_output(["Rscript", "-e", "cat(format(getRversion()))"], text=True)
    assert {key: each for key, each in versions.items() if key[0] == "R"} == {
        "R": own,
        "R/splines": own,
    }


def test_json_for_r_has_nulls_and_the_index():
    table = pd.DataFrame({"sex": ["f", None], "n": [np.nan, np.inf]}, ["young", "old"])
    assert json.loads(json.dumps(_for_jsonlite({"t": table}), allow_nan=False)) == {
        "t": {"sex": ["f", None], "n": [None, "Inf"], "_row": ["young", "old"]}
    }


def test_a_choice_that_an_external_model_gets_with_an_apostrophe_is_pointed_out():
    def notices(choices):
        given = {"model": calib.External(), "parameters": {"hiv": choices}, "targets": {"y": 1}}
        return make_plan(given | {"strategy": "lhs"}).notices

    assert "'-ve'" in notices(["none", "-ve"])[0] and not notices(["+", "-"])


def test_signs_alone_are_written_as_they_are(tmp_path):
    choices = ["+", "-", "++", "+/-", "'+", "-1+2"]
    write_table(pd.DataFrame({"hiv": choices, "n": 1}), tmp_path / "t.csv")
    assert pd.read_csv(tmp_path / "t.csv")["hiv"].tolist() == [*choices[:4], "''+", "'-1+2"]
    assert read_table(tmp_path / "t.csv", {"hiv": "text"})["hiv"].tolist() == choices
