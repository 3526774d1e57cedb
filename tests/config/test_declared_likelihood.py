"""A likelihood as it stands in a table or a config, and the data that it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

MIXED = """name,value,likelihood,n,se,dispersion,log_sd
positive,23,binomial,200,,,
cases,8,Negative binomial,,,k,
survival,0.82,,,0.04,,
cost,1200,lognormal,,,,0.3
"""
OUTPUTS = {"positive": 0.1, "cases": 11, "survival": 0.8, "cost": 1000}
EXACT = (
    stats.binom.logpmf(23, 200, 0.1)
    + stats.nbinom.logpmf(8, 3, 3 / 14)
    + stats.norm.logpdf(0.82, 0.8, 0.04)
    + stats.lognorm.logpdf(1200, 0.3, scale=1000)
)


def log_likelihood(targets, outputs, **options):
    options = {"strategy": "least_squares", "workers": 0, "budget": 20, **options}
    result = calib.calibrate(lambda _: outputs, {"idle": (0, 1), "k": 3}, targets, **options)
    return result.summary["metrics"]["log_likelihood"]


@pytest.fixture
def table(tmp_path):
    def write(text):
        (path := tmp_path / "targets.csv").write_text(text)
        return path

    return write


def test_a_table_mixes_families_however_it_is_held(table, tmp_path):
    frame = pd.read_csv(table(MIXED))
    frame.to_excel(tmp_path / "targets.xlsx", index=False)
    continental = MIXED.replace(",", ";").replace(".", ",").replace("likelihood", "Likelihood ")

    for targets in (table(MIXED), frame, tmp_path / "targets.xlsx"):
        assert log_likelihood(targets, OUTPUTS) == pytest.approx(EXACT)
    assert log_likelihood(table(continental), OUTPUTS) == pytest.approx(EXACT)


def test_a_stored_config_keeps_the_likelihood_of_a_frame(table, tmp_path):
    from calib.records import read_config

    log_likelihood(pd.read_csv(table(MIXED)), OUTPUTS, out=tmp_path / "out")
    stored = read_config(tmp_path / "out" / "config.yaml")["targets"]
    assert log_likelihood(stored, OUTPUTS) == pytest.approx(EXACT)


def test_a_wide_table_takes_families_by_series(table):
    targets = table("year,positive,positive_n,deaths\n2020,5,50,2\n2021,9,60,\n2022,4,40,0\n")
    outputs = pd.DataFrame({"year": [2022, 2021, 2020], "positive": [0.3, 0.2, 0.1], "deaths": 1.5})
    exact = stats.binom.logpmf([5, 9, 4], [50, 60, 40], [0.1, 0.2, 0.3]).sum()
    exact += stats.poisson.logpmf([2, 0], 1.5).sum()

    families = {"positive": "binomial", "deaths": "poisson"}
    assert log_likelihood(targets, outputs, likelihood=families) == pytest.approx(exact)


def test_a_multinomial_has_a_group_for_each_time(table):
    rows = "stage,2020,early,30\nstage,2020,late,10\nstage,2021,early,5\nstage,2021,late,15\n"
    targets = table("name,year,kind,value\n" + rows)
    outputs = pd.read_csv(targets).assign(value=[0.7, 0.3, 0.4, 0.6])
    exact = stats.binom.logpmf([30, 5], [40, 20], [0.7, 0.4]).sum()

    assert log_likelihood(targets, outputs, likelihood="multinomial") == pytest.approx(exact)


def test_a_function_in_a_file_sees_every_output_and_parameter(tmp_path):
    (tmp_path / "own_likelihood.py").write_text(
        "def f(simulated, observed, params):\n"
        "    return -sum(simulated['other']) * observed['y'] * params['k']"
    )
    outputs = {"y": 2, "other": np.array([1.0, 4.0])}
    found = log_likelihood({"y": 2}, outputs, likelihood=f"{tmp_path / 'own_likelihood.py'}:f")
    assert found == pytest.approx(-30)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("positive,23", "positive,223", "row 2.*'positive'.*223, above its n of 200"),
        ("positive,23", "positive,0.115", "row 2.*counts are whole"),
        (",200,", ",,", "row 2.*needs `n`"),
        (",200,", ",20.5,", "row 2.*whole number"),
        ("cases,8", "cases,-8", "row 3.*negative count"),
        (",k,", ",kk,", "row 3.*'kk'.*not a number or a parameter"),
        (",k,", ",0,", "row 3.*above 0"),
        ("0.04", "", "row 4.*no likelihood"),
        ("1200", "0", "row 5.*above 0"),
        ("lognormal", "lognorml", "row 5.*lognormal"),
    ],
)
def test_impossible_data_are_refused_by_row(table, old, new, message):
    with pytest.raises(calib.InputError, match=rf"targets\.csv.*{message}"):
        log_likelihood(table(MIXED.replace(old, new)), OUTPUTS)
