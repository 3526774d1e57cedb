"""The verdict, the appendix, and a Result as text and in a notebook."""

import re

import pandas as pd
import pytest
from scipy import stats

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def same(params):
    return {"y": params["<b>x</b>"]}


def fit(target=1.0, **options):
    targets = {"y": {"value": target, "se": 0.5}}
    return calib.calibrate(same, {"<b>x</b>": (-5, 5)}, targets, workers=0, **options)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return fit(likelihood="normal", budget=2000, out=tmp_path_factory.mktemp("summaries") / "a b")


@pytest.mark.slow
def test_the_report_opens_with_the_verdict_and_the_next_step(result):
    opening = (result.out / "report.html").read_text().partition("<nav>")[0]

    assert "The posterior passed its checks." in opening
    assert "python -m calib predict" in opening
    assert result.summary["next_step"].endswith(f"'{result.out}'")


def test_the_appendix_gives_the_method_and_the_exact_posterior(result):
    methods = (result.out / "appendix" / "methods.txt").read_text()
    row = pd.read_csv(result.out / "appendix" / "parameters.csv").iloc[0]
    target = pd.read_csv(result.out / "appendix" / "targets.csv").iloc[0]

    assert "1 parameter to 1 target" in methods and "a normal likelihood" in methods
    assert f"{result.summary['evaluations']:,} new evaluations" in methods
    assert row["Prior or range"] == "uniform (-5, 5)"
    exact = [1, *stats.norm(1, 0.5).interval(0.95)]
    assert row[["Posterior mean", "2.5%", "97.5%"]].tolist() == pytest.approx(exact, abs=0.08)
    assert target[["Observed", "Standard error", "Likelihood"]].tolist() == [1, 0.5, "normal"]


@pytest.mark.parametrize(
    ("options", "verdict", "step"),
    [
        ({"strategy": "least_squares"}, "The fit passed", "no uncertainty"),
        ({"strategy": "least_squares", "target": 50.0}, "Do not rely on this fit", "the units"),
        ({"strategy": "bayes", "budget": 30}, "Do not rely on this posterior", "budget="),
    ],
)
def test_the_next_step_follows_from_the_verdict(options, verdict, step):
    summary = fit(**options).summary
    assert summary["verdict"].startswith(verdict) and step in summary["next_step"]


def test_the_budget_that_the_next_step_names_is_enough():
    step = fit(strategy="bayes", budget=30).summary["next_step"]
    budget = int(re.search(r"budget=(\d+)", step)[1])

    assert budget < 1000 and fit(strategy="bayes", budget=budget).summary["converged"]


@pytest.mark.usefixtures("undrawn")
def test_the_appendix_gives_a_failed_validation_and_a_truncated_priors_own_interval(tmp_path):
    targets = {"now": {"value": 0.5, "se": 0.2}, "later": {"value": [9, 9, 9], "se": 0.2}}
    calib.calibrate(
        lambda params: {"now": params["x"], "later": [params["x"]] * 3},
        {"x": {"prior": "norm(0, 1)", "low": 0}},
        targets,
        budget=400,
        workers=0,
        out=tmp_path,
        config={"fit": ["now"], "likelihood": "normal"},
    )
    prior = pd.read_csv(tmp_path / "appendix" / "parameters.csv")["Prior or range"][0]
    figures = re.search(r"median (\S+), 95% from (\S+) to (\S+)", prior).groups()

    assert "covered 0 of 3" in (tmp_path / "appendix" / "methods.txt").read_text()
    assert list(map(float, figures)) == pytest.approx(
        stats.halfnorm.ppf([0.5, 0.025, 0.975]), rel=1e-3
    )


def test_a_result_prints_in_a_few_lines_whether_new_or_loaded(result):
    lines = str(result).splitlines()

    assert len(lines) == 4 and "by bayes: converged" in lines[0] and "97.5%" in lines[1]
    assert repr(calib.load(result.out)) == repr(result)


def test_a_notebook_gets_the_table_and_the_plots_with_or_without_a_folder(result):
    for each in (calib.load(result.out), fit(likelihood="normal", budget=500)):
        html = each._repr_html_()
        assert html.count("<img") == 2 and "<table" in html
        assert "&lt;b&gt;x" in html and "<b>x" not in html
