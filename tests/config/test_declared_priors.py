"""Single priors as users state them: other libraries' objects, papers' figures and spreadsheets."""

import decimal
import statistics
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from calib.config.planner import make_plan
from calib.errors import InputError

LEVELS = np.linspace(0.03, 0.97, 12)
DATA = np.random.default_rng(0).gamma(2, size=200)


def plan(parameters):
    return make_plan(
        {"model": {"command": ["true"]}, "parameters": parameters, "targets": {"y": 0}}
    )


def quantiles(parameters, levels=LEVELS):
    space = plan(parameters).main.problem({}, {}).space
    return space.columns(space.from_unit(np.tile(np.array(levels)[:, None], len(space))))


def mean_and_sd(declared):
    values = quantiles({"x": declared}, (np.arange(20_000) + 0.5) / 20_000)["x"]
    return values.mean(), values.std()


@pytest.mark.parametrize(
    ("declared", "expected"),
    [
        (stats.truncate(stats.Normal(), lb=0), stats.halfnorm()),
        ({"prior": "truncate(Normal(mu=0, sigma=2), lb=0)"}, stats.halfnorm(0, 2)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (2 * stats.Normal() + 1, stats.norm(1, 2)),
        (stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=2)]), stats.uniform(0, 2)),
        (stats.make_distribution(stats.gamma)(a=2), stats.gamma(2)),
        (stats.rv_histogram(([1, 1], [0, 1, 2]), density=False), stats.uniform(0, 2)),
        (stats.norm, stats.norm()),
        (stats.zipf(2.5), stats.zipf(2.5)),
        (statistics.NormalDist(1, 2), stats.norm(1, 2)),
        (SimpleNamespace(cdf=stats.poisson(3).cdf, ppf=stats.poisson(3).ppf), stats.poisson(3)),
        ((np.float32(1), np.array(3)), stats.uniform(1, 2)),
        ((decimal.Decimal(1), np.int8(3)), stats.uniform(1, 2)),
        (["1e-4", "1e-2"], stats.uniform(1e-4, 0.0099)),
        ({"low": "1e-4", "high": 1, "start": "1e-3", "log": True}, stats.loguniform(1e-4, 1)),
        ("gamma(2, scale=1/4)", stats.gamma(2, scale=0.25)),
        ({"prior": "truncnorm(0, inf)"}, stats.halfnorm()),
        ({"prior": "norm(0, 1)", "low": 0, "high": np.inf}, stats.halfnorm()),
    ],
)
def test_an_ordinary_prior_is_taken_for_what_it_is(declared, expected):
    values = quantiles({"x": declared})["x"]

    np.testing.assert_allclose(values, expected.ppf(LEVELS), rtol=1e-7)
    assert values.dtype.kind == ("i" if hasattr(expected.dist, "pmf") else "f")


def test_a_kernel_density_estimate_is_a_prior():
    estimate = stats.gaussian_kde(DATA)
    levels = [estimate.integrate_box_1d(-np.inf, each) for each in quantiles({"x": estimate})["x"]]

    assert levels == pytest.approx(LEVELS, abs=1e-4)


@pytest.mark.parametrize("values", [[0.1, 0.5, 2.5], [1, 5, 10]])
def test_a_prior_on_listed_values_gives_only_those(values):
    prior = stats.rv_discrete(values=(values, [0.2, 0.3, 0.5]))

    assert quantiles({"x": prior})["x"].tolist() == prior.ppf(LEVELS).tolist()
    assert plan({"x": prior}).main.problem({}, {}).space.categorical.all()


@pytest.mark.parametrize(
    "declared",
    [
        stats.gamma,
        stats.Normal,
        stats.dirichlet,
        stats.wishart(3, np.eye(2)),
        stats.ecdf(DATA).cdf,
        SimpleNamespace(rvs=lambda: 1),
        SimpleNamespace(sample=lambda: 1),
        SimpleNamespace(cdf=stats.norm.cdf, ppf=stats.expon.ppf),
    ],
)
def test_what_looks_like_a_distribution_is_never_a_constant(declared):
    with pytest.raises(InputError, match=r"parameters\.x: the prior must be a distribution"):
        plan({"x": declared, "y": (0, 1)})


def test_data_are_still_constants():
    data = {"table": pd.DataFrame({"cdf": [1]}), "series": pd.Series([1, 2]), "grid": np.eye(2)}

    assert plan({"x": (0, 1), **data}).main.free == {"x"}


# Figures from papers.


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.sampled_from(["beta", "gamma", "lognormal", "normal", "PERT"]),
    st.floats(0.05, 0.6),
    st.floats(0.01, 0.5),
)
def test_a_mean_and_an_sd_are_met(family, mean, variation):
    declared = {"prior": family, "mean": mean, "sd": mean * variation}

    assert mean_and_sd(declared) == pytest.approx((mean, mean * variation), rel=0.005)


@pytest.mark.parametrize("centre", ["mean", "median", None])
@pytest.mark.parametrize(
    ("family", "source"),
    [
        ("beta", stats.beta(2, 300)),
        ("gamma", stats.gamma(0.7, scale=4000)),
        ("lognormal", stats.lognorm(1.1, scale=1e-6)),
        ("normal", stats.norm(-3, 2)),
        ("pert", stats.beta(2, 4, 10, 5)),
    ],
)
def test_a_distribution_is_recovered_from_its_own_figures(family, source, centre):
    declared = {"prior": family, "interval": source.interval(0.9), "level": 0.9}
    declared |= {centre: getattr(source, centre)()} if centre else {}
    levels = LEVELS if centre or family != "pert" else [0.05, 0.95]

    np.testing.assert_allclose(quantiles({"x": declared}, levels)["x"], source.ppf(levels), 1e-4)
    assert not plan({"x": declared}).notices


def test_pert_has_its_mode_between_its_ends():
    declared = {"prior": "pert", "low": 1, "mode": 2, "high": 9}

    assert mean_and_sd(declared)[0] == pytest.approx((1 + 4 * 2 + 9) / 6, abs=1e-3)


def test_figures_that_a_family_cannot_match_are_pointed_out():
    rounded = {"prior": "beta", "mean": 0.2, "interval": [0.1, 0.35]}
    (notice,) = plan({"x": {"prior": "normal", "mean": 2, "interval": [1, 9]}}).notices

    assert not plan({"x": rounded}).notices and mean_and_sd(rounded)[0] == pytest.approx(0.2, 1e-3)
    assert "parameters.x: no normal prior matches" in notice and "-2 to 6, not 1 to 9" in notice


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"prior": "beta", "mean": 0.2, "sd": 0.5}, "sd must be below 0.4"),
        ({"prior": "beta", "mean": 20, "interval": [10, 35]}, "cannot match 20"),
        ({"prior": "gamma", "mean": 5, "interval": [1, 3]}, "not inside the interval"),
        ({"prior": "gamma", "mean": 5}, "needs a mean and an sd, or an interval"),
        ({"prior": "gamma", "mean": 5, "interval": 3}, r"must be \[low, high\]"),
        ({"prior": "gamma(2)", "mean": 5, "sd": 1}, "bare name of a family"),
        ({"prior": "pert", "mean": 0.05, "low": 0, "high": 1}, "must be from 0.1667"),
    ],
)
def test_impossible_figures_are_refused(declared, message):
    with pytest.raises(InputError, match=message):
        plan({"x": declared})


# Spreadsheets.

SHEET = """\
Parameter;Index;Distribution;Value;SE;Min;Max;CI low;CI high;Log;Source
risk;;Beta;0,2;;;;0,1;0,35;;Smith 2019
cost;;gamma;400;40;;;;;;tariff
contact;;;0,5;;0,01;2;;;yes;
rate;young;;;;0;1;;;;
rate;old;norm(3, 1);;;0;;;;;
people;;fixed;1000;;;;;;;census
"""
SPELLED_OUT = {
    "risk": {"prior": "beta", "mean": 0.2, "interval": [0.1, 0.35]},
    "cost": stats.gamma(100, scale=4),
    "contact": {"low": 0.01, "high": 2, "log": True},
    "rate[young]": (0, 1),
    "rate[old]": stats.truncnorm(-3, np.inf, 3, 1),
}


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_spreadsheet_means_what_its_rows_say(tmp_path, as_frame):
    (path := tmp_path / "priors.csv").write_text(SHEET, encoding="utf-8-sig")
    source = pd.read_csv(path, sep=";", decimal=",") if as_frame else path
    made = plan(source)
    known = {each.name: each for each in made.main.parameters}

    for parameters in (source, made.written["parameters"]):
        found = pd.DataFrame(quantiles(parameters))
        pd.testing.assert_frame_equal(found, pd.DataFrame(quantiles(SPELLED_OUT)))
    assert (known["contact"].start, known["people"].start) == (0.5, 1000)
    assert known["people"].integer and known["rate[old]"].vector.labels == ("young", "old")
    assert (str(path) in made.inputs) != as_frame


def test_a_frame_may_hold_objects_with_or_without_other_columns():
    frame = pd.DataFrame({"prior": [stats.expon(), None], "choices": [None, [1, 3]]}, ["a", "b"])
    expected = pd.DataFrame(quantiles({"a": stats.expon(), "b": {"choices": [1, 3]}}))

    for each in (frame, frame.assign(note="from the literature")):
        pd.testing.assert_frame_equal(pd.DataFrame(quantiles(each)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,low,high\na,0,1\na,0,2\n", "row 3, column 'name': 'a' is a duplicate"),
        ("name,low,high,log\na,1,2,maybe\n", "row 2, column 'log'"),
        ("name,low,high,lgo\na,1,2,true\n", "may mean 'log'"),
        ("name,low,high\na,0,one\n", "row 2, column 'high'"),
        ("name,low,high\na,0,1\nb,3,2\n", r"parameters\.b: low"),
        ("name,index,low,high\nr,1,0,1\nR,2,0,1\n", "'R' is spelled 'r' above"),
        ("name,low,high\na,1,2\nb,2,3\nTotal,3,5\n", "totals row"),
        ("name,from,to\na,0,1\n", "needs columns such as low and high"),
        ('name,value,low,high\na,"1,234",,\nb,text,,\nc,,0,1\n', "Write it plainly"),
    ],
)
def test_a_bad_spreadsheet_is_named(tmp_path, text, message):
    (tmp_path / "priors.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        plan(tmp_path / "priors.csv")
