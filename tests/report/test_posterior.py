import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

from calib.config.planner import make_plan
from calib.priors import univariate
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.problem.findings import Chart, Table
from calib.problem.problem import Problem
from calib.problem.search import Posterior
from calib.report.charts import draw
from calib.report.page import Page, publish
from calib.report.posterior.description import describe_posterior
from calib.targets.distances import make_distance
from calib.targets.targets import Targets

MIXED = [
    Parameter("real", univariate.Distribution(stats.norm(0, 2))),
    Parameter("rate", univariate.Uniform(1e-12, 1e-3, log=True), log=True),
    Parameter("count", univariate.integers(1, 20)),
    Parameter("people", univariate.integers(1, 10**6, log=True), log=True),
    Parameter("form", univariate.integers(0, 2), choices=("flat", "=1+1", "$a$")),
    Parameter("wild", univariate.Distribution(stats.cauchy())),
    Parameter("twice", expression=Expression("2 * real")),
]


def unit(names):
    return [Parameter(name, univariate.Uniform(0, 1)) for name in names]


def describe(parameters, points, weights=None, outputs=None, targets=None, rules=(), **rest):
    targets = targets or Targets.of(["y"], [0.0])
    space = Space(parameters, constraints=[Expression(rule) for rule in rules])
    points = np.reshape(points, (len(points), -1))
    weights = np.ones(len(points)) if weights is None else weights
    outputs = np.zeros((len(points), len(targets))) if outputs is None else outputs
    rest.setdefault("distances", np.zeros(len(points)))
    problem = Problem(None, space, targets, make_distance("euclidean", targets))
    return describe_posterior(problem, Posterior(points, weights / weights.sum(), outputs, **rest))


def parts(findings, kind):
    every = [each for section in findings.sections for each in section.content]
    return [each for each in every if isinstance(each, kind)]


def chart(findings, name):
    return next(each for each in parts(findings, Chart) if each.name == name)


def stability(findings):
    return parts(findings, Table)[-1].columns


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_every_summary_uses_the_weights(rng):
    points = rng.random((40_000, 2))
    truth = stats.beta(20, 5)
    found = describe(unit("ab"), points, truth.pdf(points[:, 0]), points[:, :1])
    expected = pytest.approx([truth.mean(), *truth.ppf([0.05, 0.95])], abs=0.004)
    figures = ["mean", "q05", "q95"]
    assert [found.metrics[f"posterior_{each}/a"] for each in figures] == expected
    assert list(found.files["posterior_intervals.csv"].loc[0, figures]) == expected
    assert list(found.files["fit_intervals.csv"].loc[0, figures]) == expected
    assert stability(found)["SD, 25%"][0] == pytest.approx(truth.std(), abs=0.004)
    cloud = chart(found, "posterior_pairs").panels[0].marks[0]
    assert cloud.x.mean() == pytest.approx(truth.mean(), abs=0.01)
    _, prior, posterior, _ = chart(found, "posterior").panels[0].marks
    assert np.allclose(prior.y, 1)
    middles = posterior.x.reshape(-1, 2).mean(axis=1)
    assert np.abs(posterior.y[::2] - truth.pdf(middles)).max() < 0.35


def test_choices_get_probabilities_and_derived_parameters_get_intervals(rng):
    points = Space(MIXED).sample(rng, 6000)
    found = describe(MIXED, points, np.array([6.0, 3, 1])[points[:, 4].astype(int)])
    choices = found.files["posterior_choices.csv"]
    assert list(choices["probability"]) == pytest.approx([0.6, 0.3, 0.1], abs=0.02)
    assert list(choices["prior"]) == pytest.approx([1 / 3] * 3)
    assert "posterior_mean/form" not in found.metrics
    assert found.metrics["posterior_q95/twice"] == 2 * found.metrics["posterior_q95/real"]
    assert "The data did not inform real, rate, count, people, wild." in found.headlines


def test_repeated_points_count_once_and_a_low_size_is_said_plainly(rng):
    found = describe(unit("a"), np.repeat(rng.random(20), 50))
    assert found.metrics["effective_sample_size"] == pytest.approx(20)
    assert "effective sample size is only 20" in found.warnings[0]
    assert not describe(unit("a"), rng.random(100)).warnings


def test_integers_that_coincide_are_separate_draws(rng):
    found = describe(MIXED[2:3], rng.integers(8, 12, 500).astype(float))
    assert found.metrics["effective_sample_size"] == pytest.approx(500)


def test_chains_are_judged_by_their_slowest_parameter(rng):
    noise = rng.normal(size=(4, 5000, 2))
    noise[..., 1] = lfilter([0.19**0.5], [1, -0.9], noise[..., 1], axis=1)
    points, chains = stats.norm.cdf(noise).reshape(-1, 2), np.repeat(np.arange(4), 5000)
    found = describe(unit("ab"), points, chains=chains)
    assert found.metrics["effective_sample_size"] == pytest.approx(20_000 / 19, rel=0.2)
    starts = points.reshape(4, -1, 2)[:, :1250]
    assert stability(found)["Mean, 25%"] == pytest.approx(starts.mean(axis=(0, 1)))
    points[:, 0] = 0.5
    assert "only 1 " in describe(unit("ab"), points, chains=chains).warnings[0]


def test_the_order_of_independent_draws_does_not_look_like_drift(rng):
    points = np.sort(rng.random(4000))
    assert stability(describe(unit("a"), points))["Mean, 25%"][0] == pytest.approx(0.5, abs=0.03)


def test_a_ridge_is_a_trade_off_and_not_ignorance(rng):
    points = rng.random((2000, 4))
    points[:, 1] = 1 - points[:, 0]
    points[:, 3] = rng.beta(3, 3, 2000)
    found = describe(unit("abcd"), points)
    assert "These parameters trade off: a and b." in found.headlines
    assert "The data did not inform c." in found.headlines


def test_a_known_sum_informs_all_its_terms(rng):
    points = rng.random((200_000, 7))
    found = describe(unit("abcdefg"), points[np.abs(points[:, :6].sum(axis=1) - 3) < 0.02])
    assert found.metrics["trade_offs"] == 0
    assert "The data did not inform g." in found.headlines


def test_a_constraint_is_part_of_the_prior(rng):
    rules = ["a < b", "b < a + 0.2"]
    points = Space(unit("ab"), constraints=list(map(Expression, rules))).sample(rng, 2000)
    found = describe(unit("ab"), points, rules=rules)
    assert found.metrics["trade_offs"] == 0
    assert found.metrics["uninformed_parameters"] == 2


def test_chance_makes_no_trade_off_among_many_parameters(rng):
    found = describe(unit(f"p{each}" for each in range(150)), rng.random((31, 150)))
    assert found.metrics["trade_offs"] == 0
    assert max(len(each.panels) for each in parts(found, Chart)) <= 24
    assert len(found.files["posterior_intervals.csv"]) == 150


def test_targets_outside_their_interval_are_flagged(rng):
    names = ["cases[2]", "cases[0]", "cases[1]", "fixed", "far", "held_out"]
    targets = Targets.of(names, [2, 0, 1.5, 0.3, -9, 9], [1, 1, 1, 1, 1, 0])
    outputs = rng.normal(size=(4000, 6))
    outputs[:, 3] = 0.1 + 0.2
    found = describe(unit("a"), rng.random(4000), outputs=outputs, targets=targets)
    table = found.files["fit_intervals.csv"]
    assert list(table["name"][table["outside"]]) == ["cases[2]", "far", "held_out"]
    assert found.metrics["targets_outside_interval"] == 3
    assert "misses far on the same side" in found.warnings[0]
    band, _, observed, flagged = chart(found, "accepted_series").panels[0].marks
    assert band.kind == "band" and list(band.upper) == pytest.approx([1.645] * 3, abs=0.1)
    assert list(observed.y) == [0, 1.5, 2] and list(flagged.x) == [2]


def test_many_targets_keep_the_page_small_and_show_the_misses(rng):
    observed = np.zeros(10_000)
    observed[-1] = 50
    targets = Targets.of([f"t{each}" for each in range(10_000)], observed)
    found = describe(unit("a"), rng.random(200), None, rng.normal(size=(200, 10_000)), targets)
    (table,) = [each for each in parts(found, Table) if "Outside" in each.columns]
    assert len(table.columns["Target"]) <= 200 and table.columns["Target"][-1] == "t9999"
    assert len(found.files["fit_intervals.csv"]) == 10_000


@pytest.mark.filterwarnings("error")
@settings(max_examples=60)
@given(
    st.sets(st.integers(1, 5)),
    st.sampled_from([1, 2, 3, 5, 9, 200]),
    st.sampled_from(["equal", "lopsided", "chains", "identical"]),
)
def test_any_sample_gives_finite_ordered_figures(others, count, kind):
    rng = np.random.default_rng(count)
    parameters = [MIXED[each] for each in sorted(others)] or [MIXED[0], MIXED[-1]]
    points = Space(parameters).sample(rng, count)
    weights = np.exp(-800.0 * np.arange(count)) if kind == "lopsided" else None
    points = points[:1].repeat(count, axis=0) if kind == "identical" else points
    chains = np.arange(count) % 2 if kind == "chains" else None
    found = describe(parameters, points, weights, points[:, :1], chains=chains)
    json.dumps(dict(found.metrics), allow_nan=False)
    assert 1 <= round(found.metrics["effective_sample_size"]) <= count
    if (table := found.files.get("posterior_intervals.csv")) is not None:
        assert ((table["q05"] <= table["median"]) & (table["median"] <= table["q95"])).all()
    for panel in chart(found, "posterior").panels:
        assert all(np.isfinite(mark.y).all() for mark in panel.marks)


@pytest.mark.parametrize("count", [1, 300])
def test_the_page_is_drawn(rng, tmp_path, count):
    found = describe(MIXED[1:5], Space(MIXED[1:5]).sample(rng, count))
    publish(Page("toy", "", {}, found.headlines, found.warnings, found.sections), tmp_path)
    drawn = {path.stem for path in (tmp_path / "plots").iterdir()}
    assert {"posterior", "posterior_pairs", "accepted"} <= drawn


def test_a_matrix_of_some_parameters_says_how_many_there_are():
    points = np.random.default_rng(0).random((200, 40))
    found = describe(unit([f"p{n}" for n in range(40)]), points)
    charts = (each for part in found.sections for each in part.content if isinstance(each, Chart))
    matrix = next(each for each in charts if each.name == "posterior_correlations")

    assert len(matrix.panels[0].x_ticks) == 30 and "30 of 40" in matrix.title


def test_a_walk_s_elements_do_not_crowd_out_other_trade_offs():
    declared = {"a": "norm(0, 1)", "w": {"prior": "norm(0, 1)", "size": 12, "walk": 1}}
    config = {"model": {"command": ["true"]}, "targets": {"y": 0}, "strategy": "random"}
    space = make_plan(config | {"parameters": declared}).main.problem().space
    rng = np.random.default_rng(0)
    points = rng.normal(size=(2000, 1)) + rng.normal(size=(2000, 13)) * [0.6, *[0.1] * 12]
    findings = describe(space.parameters, points)
    table = next(each for each in parts(findings, Table) if "Trades off with" in each.columns)

    assert findings.metrics["trade_offs"] > 30 and "a" in table.columns["Parameter"][:2]


def test_a_hierarchy_is_a_forest_plot_and_a_walk_a_band():
    declared = {
        "m": "norm(2, 0.1)",
        "r": {"prior": "norm(m, 1)", "index": ["north", "south"]},
        "rate": "exp(r)",
        "w": {"prior": "norm(0, 1)", "index": list(range(2000, 2030)), "walk": 1},
        "twice_w": "2 * w",
    }
    config = {"model": {"command": ["true"]}, "targets": {"y": 0}, "strategy": "random"}
    space = make_plan(config | {"parameters": declared}).main.problem().space
    findings = describe(space.parameters, space.sample(np.random.default_rng(0), 4000))
    charts = {each.name: each for each in parts(findings, Chart)}

    forest, derived = charts["posterior_hierarchy"].panels
    assert forest.y_ticks == ["north", "south", "pooled mean"]
    assert forest.marks[0].upper == pytest.approx([3.65, 3.65], abs=0.15)
    assert (forest.marks[-2].x[0], forest.marks[-2].upper[0]) == pytest.approx(
        (1.84, 2.16), abs=0.03
    )
    assert derived.marks[-1].x == pytest.approx(np.exp(forest.marks[-1].x), rel=1e-3)
    walk, doubled = (each.marks[0] for each in charts["posterior_walk"].panels)
    assert walk.x.tolist() == declared["w"]["index"]
    assert walk.upper == pytest.approx(1.645 * np.sqrt(np.arange(1, 31)), rel=0.08)
    assert doubled.upper == pytest.approx(2 * walk.upper)
    assert [each.title for each in charts["posterior"].panels] == ["m"]
    # These draws are the prior's, which the report must draw with the same dependence.
    assert findings.metrics["trade_offs"] == 0
    assert findings.metrics["uninformed_parameters"] == len(space)
    assert draw(charts["posterior_hierarchy"]).startswith(b"\x89PNG")
