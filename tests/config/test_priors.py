"""Priors in whole studies: what the model gets, what strategies find, and what is stored."""

import copy
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import optimize, stats

import calib
from calib.config.parameters.elicitation import ReportedFigures, _describe_mismatch
from calib.config.planner import make_plan

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

AGES = ["young", "old"]
MIXED = {
    "rate": {"low": 0, "high": [1, 2], "index": AGES, "ordered": "increasing"},
    "shares": stats.dirichlet([1, 2, 3]),
    "effect": stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]),
}
TRUTH = {
    "rate[young]": 0.3,
    "rate[old]": 0.9,
    "shares[0]": 0.2,
    "shares[1]": 0.3,
    "shares[2]": 0.5,
    "effect[0]": 0.4,
    "effect[1]": -0.1,
}


def mixed(params):
    rate, shares = params["rate"], params["shares"]
    assert rate["young"] < rate["old"] and shares.min() > 0 and abs(shares.sum() - 1) < 1e-12
    return {"y": np.concatenate([rate, shares, params["effect"]])}


def fit(model, parameters, targets, **settings):
    return calib.calibrate(model, parameters, targets, **{"workers": 0, **settings})


def moments(posterior, names):
    values, weights = posterior[names].to_numpy(dtype=float), posterior["weight"].to_numpy()
    return weights @ values, np.cov(values.T, aweights=weights, bias=True)


def prior_draws(parameters, count=20_000):
    plan = make_plan({"model": mixed, "parameters": parameters, "targets": {"y": 0}})
    space = plan.main.problem({}, {}).space
    return pd.DataFrame(space.columns(space.sample(np.random.default_rng(0), count))), plan.notices


def test_the_model_gets_a_fresh_array_or_series():
    seen = []

    def model(params):
        seen.append(copy.deepcopy(params))
        params["rate"].index.name = "changed"
        params["rate"].iloc[:] = params["held"][:] = -1
        return {"y": params["counts"].sum()}

    parameters = {
        "rate": {"low": 0, "high": 1, "index": [2019, 2020]},
        "counts": {"low": 1, "high": 9, "integer": True, "size": 3},
        "held": {"value": [4.0, 5.0], "size": 2},
    }
    runs = fit(model, parameters, {"y": 9}, strategy="random", budget=5).evaluations

    asked = set(zip(runs["rate[2019]"], runs["rate[2020]"], strict=True))
    assert {(params["rate"][2019], params["rate"][2020]) for params in seen} == asked
    for params in seen:
        assert params["rate"].index.name is None and params["counts"].dtype == np.int64
        assert params["held"].tolist() == [4, 5]


@pytest.mark.parametrize("matrix", [False, True])
def test_a_vectorised_model_gets_a_column_for_each_element(matrix):
    def by_name(params):
        return {"y": params["rate"]["old"].to_numpy() + params["shares"][:, 2]}

    def by_position(values):
        return {"y": values[:, 1] + values[:, 4]}

    form = {"vectorized": True, "matrix": matrix}
    model = calib.Function(function=by_position if matrix else by_name, **form)
    runs = fit(model, MIXED, {"y": 1}, strategy="lhs", budget=40).evaluations

    np.testing.assert_allclose(runs["y"], runs["rate[old]"] + runs["shares[2]"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "settings", "error"),
    [
        *[(name, {"budget": 600}, 0.6) for name in ("sobol", "lhs", "grid")],
        ("tpe", {"budget": 150}, 0.4),
        ("cmaes", {"budget": 1000}, 0.01),
        ("lbfgsb", {}, 1e-4),
        ("golden", {"parameter": "rate[old]", "budget": 1500}, 1e-3),
    ],
)
def test_searches_keep_to_the_priors_and_name_the_elements(strategy, settings, error):
    result = fit(mixed, MIXED, {"y": list(TRUTH.values())}, strategy=strategy, **settings)

    assert result.summary["failed"] == 0
    assert result.best == pytest.approx(TRUTH, abs=error)
    assert list(result.evaluations.columns[1:8]) == list(TRUTH)


def test_least_squares_finds_ties_and_empty_shares():
    wanted = np.array([0.3, 0.1, 0.5, 0.45, 0.4, 1.3])
    parameters = {
        "x": {"low": 0, "high": 1, "size": 6, "ordered": "increasing"},
        "s": stats.dirichlet([1, 1, 1]),
    }
    targets = {"x": wanted, "s": [0.7, 0.5, -0.2]}
    best = fit(lambda params: params, parameters, targets, strategy="least_squares").best
    isotonic = optimize.isotonic_regression(wanted).x.clip(0, 1)

    assert list(best.values()) == pytest.approx([*isotonic, 0.6, 0.4, 0], abs=1e-6)


@pytest.mark.parametrize("settings", [{}, {"strategy": "rejection", "adjust": "linear"}])
def test_a_correlated_prior_gives_the_conjugate_posterior(settings):
    def model(params, rng):
        return {"y": params["x"][:, 0] + 0.5 * rng.standard_normal(len(params["x"]))}

    prior = np.array([[1, 0.8], [0.8, 1]])
    parameters = {"x": stats.multivariate_normal([0, 0], prior)}
    model = calib.Function(function=model, vectorized=True)
    result = fit(model, parameters, {"y": 1.0}, budget=40_000, **settings)
    mean, covariance = moments(result.posterior, ["x[0]", "x[1]"])

    assert mean == pytest.approx(prior[0] / 1.25, abs=0.06)
    assert covariance == pytest.approx(prior - np.outer(prior[0], prior[0]) / 1.25, abs=0.07)


def test_shares_give_the_conjugate_posterior_and_pass_it_on():
    model = calib.Function(
        function=lambda params, rng: {"n": rng.multinomial(12, params["shares"])}, vectorized=True
    )
    first = fit(model, {"shares": stats.dirichlet([1, 1, 1])}, {"n": [1, 3, 8]}, budget=60_000)
    names = [f"shares[{at}]" for at in range(3)]
    second = prior_draws(first)[0]
    likelihood = stats.multinomial.pmf([5, 3, 4], 12, second[names].to_numpy())
    second["weight"] = likelihood / likelihood.sum()

    for posterior, alpha in ((first.posterior, [2, 4, 9]), (second, [7, 7, 13])):
        mean, covariance = moments(posterior, names)
        assert mean == pytest.approx(stats.dirichlet(alpha).mean(), abs=0.015)
        assert np.diag(covariance) == pytest.approx(stats.dirichlet(alpha).var(), rel=0.2)


def test_sensitivity_varies_dependent_parameters_together():
    def model(params):
        return {"y": params["effect"].sum() + 6 * params["u"]}

    parameters = {"effect": MIXED["effect"], "u": (0, 1)}
    metrics = fit(model, parameters, {"y": 0}, strategy="sensitivity").summary["metrics"]

    # Both terms have a variance of 3.
    assert [metrics["effect/effect"], metrics["effect/u"]] == pytest.approx([0.5, 0.5], abs=0.06)


def test_stages_free_whole_vectors_or_their_elements():
    stages = [
        {"name": "first", "strategy": "least_squares", "free": ["shares", "rate[old]"]},
        {"name": "second", "main": True, "free": ["effect", "rate[young]"]},
    ]
    targets = {"y": list(TRUTH.values())}
    result = fit(mixed, MIXED, targets, strategy="least_squares", config={"stages": stages})

    assert result.best == pytest.approx(TRUTH, abs=1e-6)


@pytest.mark.slow
def test_a_stored_study_resumes_loads_and_compares(tmp_path):
    (tmp_path / "m.py").write_text(
        "def simulate(p, rng):\n"
        "    return {'y': rng.normal([*p['rate'], *p['shares'], *p['effect']], 0.1)}\n"
    )
    model = f"{tmp_path}/m.py:simulate"
    targets, settings = {"y": list(TRUTH.values())}, {"strategy": "rejection", "budget": 300}
    fit(model, MIXED, targets, out=tmp_path / "a", **settings)
    resumed = calib.resume(tmp_path / "a", budget=500, workers=0)
    stored = yaml.safe_load((tmp_path / "a/config.yaml").read_text())["parameters"]
    again = fit(model, stored, targets, out=tmp_path / "b", **settings)

    pd.testing.assert_frame_equal(again.evaluations, resumed.evaluations[:300])
    assert list(calib.load(tmp_path / "a").posterior) == [*TRUTH, "weight", "evaluation"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert len(calib.compare(tmp_path / "a", repeats=2)) == 1
    assert not any("simulated again" in str(each.message) for each in caught)


@pytest.mark.parametrize("strategy", ["random", "lhs", "line"])
def test_a_time_limit_holds_while_constraints_refuse_draws(strategy):
    began = time.monotonic()
    result = fit(
        lambda params: {"y": params["a"]},
        {"a": (0, 1), "b": (0, 1)},
        {"y": 0.5},
        constraints=["abs(a - b) < 0.0001"],
        strategy=strategy,
        budget=1_000_000,
        time_limit=0.3,
    )

    assert time.monotonic() - began < 15 and result.summary["evaluations"] > 0


# An earlier posterior.


def with_posterior(parameters, table):
    """A study of these parameters whose posterior is known, as it is put in by hand."""
    result = fit(
        lambda params, rng: {"y": rng.normal()},
        parameters,
        {"y": 0},
        strategy="rejection",
        budget=100,
    )
    table = pd.DataFrame(table)
    table["weight"] = table.get("weight", 1.0)
    table.attrs = result.posterior.attrs
    return calib.Result(
        result.best, result.summary | {"converged": True}, result.fit, table, None, None
    )


def test_an_earlier_posterior_keeps_its_modes_weights_skew_and_bounds():
    rng = np.random.default_rng(0)
    side, skewed = rng.choice([-1, 1], 1500), stats.beta(1, 12)
    table = {
        "a": 0.5 * side + 0.03 * rng.standard_normal(1500),
        "b": -0.5 * side + 0.05 * rng.standard_normal(1500),
        "c": skewed.ppf(rng.permutation(np.arange(0.5, 1500)) / 1500),
        "weight": np.where(side > 0, 3.0, 1.0),
    }
    earlier = with_posterior({"a": (-1, 1), "b": (-1, 1), "c": (0, 1)}, table)
    drawn, notices = prior_draws(
        {"a": earlier, "b": earlier, "new": {"from": earlier, "name": "c"}}
    )

    assert (drawn["a"] > 0).mean() == pytest.approx(0.75, abs=0.025)
    assert (drawn["a"] * drawn["b"] < 0).all() and drawn["a"].abs().min() > 0.3
    assert drawn["a"].abs().std() == pytest.approx(0.03, rel=0.08)
    assert stats.kstest(drawn["new"], skewed.cdf).statistic < 0.03 and drawn["new"].min() > 0
    assert drawn["new"].skew() == pytest.approx(skewed.stats("s"), abs=0.4)
    assert not notices


@pytest.mark.slow
def test_an_earlier_posterior_keeps_integers_choices_and_order():
    rng = np.random.default_rng(1)
    kind, people = rng.choice(["u", "v"], 1000, p=[0.2, 0.8]), rng.binomial(1000, 0.4, 1000)
    rising = np.sort(rng.random((1000, 4)), axis=1)
    table = {
        "kind": kind,
        "lag": np.where(kind == "u", 2, 7),
        "people": people,
        "risk": people / 1000 + 0.005 * rng.standard_normal(1000),
        **{f"x[{at}]": rising[:, at] for at in range(4)},
    }
    parameters = {
        "kind": ["u", "v", "w"],
        "lag": range(10),
        "people": range(1000),
        "risk": (0, 1),
        "x": {"low": 0, "high": 1, "size": 4, "ordered": "increasing"},
        "cases": "people * risk",
    }
    drawn, _ = prior_draws(with_posterior(parameters, table))
    ordered = drawn.filter(like="x[").to_numpy()

    assert set(zip(drawn["kind"], drawn["lag"], strict=True)) == {("u", 2), ("v", 7)}
    assert (drawn["kind"] == "u").mean() == pytest.approx((kind == "u").mean(), abs=0.01)
    assert drawn["people"].dtype == np.int64
    assert drawn["people"].std() == pytest.approx(people.std(), rel=0.03)
    assert (drawn["risk"] - drawn["people"] / 1000).std() == pytest.approx(0.005, rel=0.1)
    assert (np.diff(ordered) > 0).all() and "cases" in drawn
    assert ordered.mean(axis=0) == pytest.approx([0.2, 0.4, 0.6, 0.8], abs=0.02)


def noisy(params, rng):
    return {"y": params["a"] + 0.5 * rng.standard_normal(len(params["a"]))}


def test_two_studies_in_turn_equal_one_on_both_sets_of_data(tmp_path):
    model = calib.Function(function=noisy, vectorized=True)
    fit(model, {"a": stats.norm()}, {"y": 1.0}, budget=30_000, out=tmp_path / "first")
    parameters = {"a": {"from": tmp_path / "first"}}
    second = fit(model, parameters, {"y": 0.4}, budget=30_000, out=tmp_path / "second")
    mean, variance = moments(second.posterior, ["a"])

    assert (mean[0], variance**0.5) == pytest.approx((4 * 1.4 / 9, 1 / 3), abs=0.04)
    assert calib.resume(tmp_path / "second", model, workers=0).best == second.best
    second.posterior.to_parquet(tmp_path / "first/posterior.parquet")
    with pytest.raises(calib.InputError, match=r"changed since.*posterior\.parquet"):
        calib.resume(tmp_path / "second", model, workers=0)


def test_a_folder_with_no_description_takes_its_bounds_from_its_config(tmp_path):
    model = calib.Function(function=noisy, vectorized=True)
    first = fit(model, {"a": (0, 5)}, {"y": 0.0}, budget=10_000, out=tmp_path)
    first.posterior.attrs.clear()
    first.posterior.to_parquet(tmp_path / "posterior.parquet")
    drawn, notices = prior_draws({"from": str(tmp_path)})

    assert stats.kstest(drawn["a"], stats.halfnorm(0, 0.5).cdf).statistic < 0.07
    assert not any("bounds" in text for text in notices)


def test_what_an_earlier_study_cannot_give_is_refused(tmp_path):
    best_only = fit(lambda params: params, {"a": (0, 1)}, {"a": 0.5}, strategy="lhs", budget=9)
    stuck = with_posterior({"a": (0, 1)}, {"a": [0.1, 0.2] * 50})
    for parameters, message in (
        ({"a": best_only}, "no posterior.*lhs"),
        ({"a": {"from": tmp_path}}, "not the output folder"),
        ({"b": stuck}, "has no 'b'"),
        ({"a": stuck}, "worth 2 draws"),
    ):
        with pytest.raises(calib.InputError, match=message):
            prior_draws(parameters)


# A config.

EXPERIMENT = """
model: {function: ../../m.py:simulate}
targets: {y: 1}
strategy: grid
budget: 40
parameters: %s
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Writes an experiment with these parameters."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "conf/experiment").mkdir(parents=True)
    Path("m.py").write_text("def simulate(params):\n    return {'y': len(repr(params))}\n")
    return lambda text: Path("conf/experiment/e.yaml").write_text(EXPERIMENT % text)


def test_yaml_keeps_names_labels_and_choices_as_typed(project, study, caplog):
    project("""
  on: {choices: [off, partial, on], start: on}
  NO: [NO, SE]
  code: {choices: [010, 1:30, 18_64, 1_000, 0.5]}
  flag: {choices: [true, false]}
  rate: {low: 1e-4, high: {0_4: 1, no: 2, 1.10: 3, 2020: 4}, index: [0_4, no, 1.10, 2020]}
  masks: [yes, no]
""")
    runs = study("experiment=e", "strategy=random", "budget=80", "backend.workers=0").evaluations

    assert set(runs["on"]) == {"off", "partial", "on"} and set(runs["NO"]) == {"NO", "SE"}
    assert set(runs["code"]) == {"010", "1:30", "18_64", "1000", "0.5"}
    assert runs["flag"].dtype == runs["masks"].dtype == bool
    assert list(runs.filter(like="rate")) == ["rate[0_4]", "rate[no]", "rate[1.10]", "rate[2020]"]
    assert "choices of masks reach the model as True and False" in caplog.text


def test_a_table_in_a_config_is_an_input_that_the_command_line_can_change(project, cli):
    project("priors.csv")
    table = Path("conf/experiment/priors.csv")
    table.write_text("name,low,high\na,0,1\nb,2,3\n")
    words = ("experiment=e", "tracking=off", "backend.workers=0")

    assert cli(*words, "out=o", "parameters.b.high=9").returncode == 0
    assert calib.load("o").evaluations[["a", "b"]].max().tolist() == [1, 9]
    assert "Did you mean 'b'" in cli(*words, "parameters.bb.high=9").stderr
    assert cli("resume", "o").returncode == 0
    table.write_text("name,low,high\na,0,1\nb,2,4\n")
    assert "priors.csv" in cli("resume", "o").stderr


def test_a_tie_is_reported_as_a_constraint_and_not_as_a_bound():
    parameters = {"x": {"low": 0, "high": 1, "size": 3, "ordered": "increasing"}}
    said = [
        " ".join(
            fit(lambda p: p, parameters, {"x": x}, strategy="least_squares").summary["warnings"]
        )
        for x in ([0.4, 0.2, 0.7], [0.2, 0.4, 1.7])
    ]

    assert "edge of a constraint" in said[0] and "On a bound" not in said[0]
    assert "edge of a constraint" not in said[1] and "On a bound: x[2] (upper, 1)." in said[1]


def test_a_prior_that_misses_a_tails_probability_is_pointed_out_though_its_ends_are_near():
    assert _describe_mismatch("gamma", stats.expon(), ReportedFigures(interval=(0.001, 3.7)))
    assert not _describe_mismatch("gamma", stats.expon(), ReportedFigures(interval=(0.025, 3.7)))


def test_an_integer_with_few_values_keeps_exactly_their_probabilities():
    values = np.tile(np.arange(0, 20, 2), 4)
    earlier = with_posterior({"k": range(20)}, {"k": values})
    shares = prior_draws({"k": earlier})[0]["k"].value_counts(normalize=True)

    assert shares.to_dict() == pytest.approx(dict.fromkeys(range(0, 20, 2), 0.1), abs=0.01)


def test_a_smooth_prior_that_follows_its_posterior_poorly_is_pointed_out(monkeypatch):
    monkeypatch.setattr("calib.priors.smoothing._MOST_COMPONENTS", 1)
    values = np.random.default_rng(0).normal(np.repeat([-0.5, 0.5], 200), 0.03)

    notices = prior_draws({"a": with_posterior({"a": (-1, 1)}, {"a": values})})[1]
    assert any("only roughly in a" in each for each in notices)
