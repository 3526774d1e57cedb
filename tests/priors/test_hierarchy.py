"""Priors that name other parameters, and random walks, against closed forms."""

import pickle
import re

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.stats import qmc

from calib.config.planner import make_plan
from calib.errors import InputError
from calib.priors.scores import out_of_reach, spread_in_cells, to_points, to_scores

EXAMPLE = yaml.safe_load("""
r_mean: {prior: "norm(0.5, 0.3)"}
r_sd: {prior: "halfnorm(scale=0.3)"}
r: {prior: "norm(r_mean, r_sd)", index: [north, south, west]}
step_sd: {prior: "halfnorm(scale=0.2)"}
log_r: {prior: "norm(0.3, 0.3)", size: 36, walk: step_sd}
reproduction: {derive: exp(log_r)}
""")
PARENTS = {"a": (1, 3), "b": (0.5, 2), "p": (0.2, 0.6)}


def plan(parameters, **settings):
    config = {"model": {"command": ["true"]}, "targets": {"y": 0}, "strategy": "random"}
    return make_plan(config | {"parameters": parameters} | settings)


def space(parameters, **settings):
    return plan(parameters, **settings).main.problem().space


def draws(one, count=4096):
    return one.from_unit(qmc.Sobol(len(one), rng=1).random(count))


def vector(columns, name):
    return np.column_stack([each for key, each in columns.items() if key.startswith(f"{name}[")])


def marked(one, mask):
    return [name for name, each in zip(one.names, mask, strict=True) if each]


def test_scores_are_the_non_centred_form():
    one = space(EXAMPLE)
    scores = np.random.default_rng(0).normal(size=(50, len(one)))
    found = one.columns(to_points(one, scores))
    z = dict(zip(one.names, scores.T, strict=True))
    pooled = found["r_mean"][:, None] + found["r_sd"][:, None] * vector(z, "r")
    steps = found["step_sd"][:, None] * vector(z, "log_r")
    steps[:, 0] = 0.3 + 0.3 * z["log_r[0]"]
    assert vector(found, "r") == pytest.approx(pooled)
    assert vector(found, "log_r") == pytest.approx(steps.cumsum(axis=1))
    assert vector(found, "reproduction") == pytest.approx(np.exp(steps.cumsum(axis=1)))
    assert marked(one, ~one.dependent) == ["r_mean", "r_sd", "step_sd", "log_r[0]"]
    assert (one.conditional == one.dependent).all()
    assert one.allowed(one.start[None]).all()


def test_the_density_is_the_centred_one():
    one = pickle.loads(pickle.dumps(space(EXAMPLE)))
    x = one.columns(points := draws(one, 64))
    expected = (
        stats.norm(0.5, 0.3).logpdf(x["r_mean"])
        + stats.halfnorm(scale=0.3).logpdf(x["r_sd"])
        + stats.norm(x["r_mean"], x["r_sd"]).logpdf(vector(x, "r").T).sum(axis=0)
        + stats.halfnorm(scale=0.2).logpdf(x["step_sd"])
        + stats.norm(0.3, 0.3).logpdf(x["log_r[0]"])
        + stats.norm(0, x["step_sd"]).logpdf(np.diff(vector(x, "log_r")).T).sum(axis=0)
    )
    assert one.log_prior(points) == pytest.approx(expected)


FAMILIES = [
    ({"prior": "norm(mean=a, sd=2 * b)"}, lambda a, b, p: stats.norm(a, 2 * b)),
    ({"prior": stats.logistic("a", scale="b")}, lambda a, b, p: stats.logistic(a, b)),
    ({"prior": "t(4, a, b)"}, lambda a, b, p: stats.t(4, a, b)),
    ({"prior": "t(a + 1, scale=np.sqrt(2))"}, lambda a, b, p: stats.t(a + 1, scale=2**0.5)),
    ({"prior": "lognorm(meanlog=a, sdlog=b)"}, lambda a, b, p: stats.lognorm(b, scale=np.exp(a))),
    ({"prior": "lognorm(b, scale=a)"}, lambda a, b, p: stats.lognorm(b, scale=a)),
    ({"prior": "lognorm(b, loc=p)"}, lambda a, b, p: stats.lognorm(b, p)),
    ({"prior": "gamma(shape=a, rate=b)"}, lambda a, b, p: stats.gamma(a, scale=1 / b)),
    ({"prior": "expon(rate=b)"}, lambda a, b, p: stats.expon(scale=1 / b)),
    ({"prior": "beta(9 * p, 9 * (1 - p))"}, lambda a, b, p: stats.beta(9 * p, 9 - 9 * p)),
    ({"prior": "uniform(min=p, max=a)"}, lambda a, b, p: stats.uniform(p, a - p)),
    ({"low": "p", "high": "a"}, lambda a, b, p: stats.uniform(p, a - p)),
    ({"prior": "normal", "mean": "a", "sd": 2}, lambda a, b, p: stats.norm(a, 2)),
    (
        {"prior": "gamma", "mean": "a", "sd": "p"},
        lambda a, b, p: stats.gamma((a / p) ** 2, scale=p**2 / a),
    ),
    (
        {"prior": "norm(a, b)", "low": 0, "high": 2},
        lambda a, b, p: stats.truncnorm(-a / b, (2 - a) / b, a, b),
    ),
    ({"prior": "norm(0, 1)", "low": "a"}, lambda a, b, p: stats.truncnorm(a, np.inf)),
    ({"prior": stats.norm(0, 1), "high": "a"}, lambda a, b, p: stats.truncnorm(-np.inf, a)),
    ({"prior": "expon(scale=b)", "low": 30}, lambda a, b, p: stats.expon(30, b)),
    (
        {"prior": "norm(-a, b / 100)", "low": 0},
        lambda a, b, p: stats.truncnorm(100 * a / b, np.inf, -a, b / 100),
    ),
    ({"prior": "poisson(3 * a)"}, lambda a, b, p: stats.poisson(3 * a)),
    ({"prior": "binom(size=12, prob=p)"}, lambda a, b, p: stats.binom(12, p)),
    ({"prior": "geom(p)", "low": 4}, lambda a, b, p: stats.geom(p, 3)),
    (
        {"low": 0, "high": "3 * a", "integer": True},
        lambda a, b, p: stats.randint(0, np.floor(3 * a) + 1),
    ),
]


@pytest.mark.parametrize(("declared", "source"), FAMILIES)
def test_a_child_follows_its_family_given_its_parents(declared, source):
    one = space(PARENTS | {"x": declared})
    unit = np.random.default_rng(0).random((200, 4))
    points = one.from_unit(unit)
    exact, x = source(*points[:, :3].T), points[:, 3]
    assert one.allowed(points).all()
    assert x == pytest.approx(exact.ppf(unit[:, 3]), rel=1e-6, abs=1e-9)
    density = exact.logpmf if one.discrete[3] else exact.logpdf
    assert one.log_prior(points) == pytest.approx(density(x) - np.log(2 * 1.5 * 0.4), abs=1e-6)
    middle = (exact.cdf(x) + exact.cdf(x - one.discrete[3])) / 2
    assert one.to_unit(points)[:, 3] == pytest.approx(middle, abs=1e-6)


@pytest.mark.parametrize(("declared", "source"), FAMILIES)
def test_held_parents_leave_an_ordinary_prior(declared, source):
    if declared.get("prior") in ("norm(-a, b / 100)", "expon(scale=b)"):
        with pytest.raises(InputError, match="next to no mass"):
            space({"a": 2, "b": 0.5, "p": 0.3, "x": declared})
        return
    one, levels = space(PARENTS | {"x": declared}, free=["x"]), np.array([0.11, 0.52, 0.93])
    assert not one.dependent.any()
    assert one.priors[0].quantile(levels) == pytest.approx(source(2, 1.25, 0.4).ppf(levels))


@pytest.mark.parametrize("family", ["beta", "gamma", "lognormal", "normal"])
def test_a_mean_and_an_sd_may_name_parameters(family):
    one = space({"m": (0.3, 0.3001), "x": {"prior": family, "mean": "m", "sd": "m / 3"}})
    x = draws(one)[:, 1]
    assert (x.mean(), x.std()) == pytest.approx((0.3, 0.1), rel=0.01)


def test_rounded_children_own_their_cells():
    one = space({"m": (0, 5), "x": {"prior": "norm(m, 2)", "integer": True, "low": 0}})
    points = draws(one, 64)
    m, x = points.T
    mass = (stats.norm.cdf(x + 0.5, m, 2) - stats.norm.cdf(x - 0.5, m, 2)) / stats.norm.sf(
        -0.5, m, 2
    )
    assert np.exp(one.log_prior(points)) == pytest.approx(mass / 5)
    for place in (0.01, 0.99):
        unit = spread_in_cells(one, points, np.full(points.shape, place))
        assert one.from_unit(unit) == pytest.approx(points)


MIXED = {
    "x": {"index": ["a", "b"], "value": [-1, 2]},
    "county": {
        "prior": "norm(state, county_sd)",
        "index": ["a1", "b1", "a2"],
        "group": {"a1": "a", "a2": "a", "b1": "b"},
    },
    "state": {"prior": "t(nu, top + 0.5 * x, spread)", "index": ["b", "a"]},
    "nu": 5,
    "top": "norm(0, 1)",
    "log_spread": "norm(-1, 0.3)",
    "spread": "exp(log_spread)",
    "county_sd": {"prior": "halfnorm(scale=spread)"},
    "rate": {"prior": "lognorm(meanlog=county, sdlog=0.2)"},
    "path": {"prior": "norm(top, 1)", "size": 6, "group": [0, 1] * 3, "walk": "spread"},
    "shaped": {"prior": "gamma(1 + spread)"},
}


def test_location_scale_groups_rebuild_the_values_from_the_parents_alone():
    one = space(MIXED)
    scores = np.random.default_rng(0).normal(size=(40, len(one)))
    points, done = to_points(one, scores), ~one.conditional
    for group in one.location_scale_groups:
        read = group.parents.any(axis=0)
        assert done[read].all()
        location, scale = group.location_and_scale(np.where(read, points, np.nan))
        steps = scale * group.standard.quantile(special.ndtr(scores[:, group.columns]))
        values = location + (steps.cumsum(axis=1) if group.is_walk else steps)
        assert points[:, group.columns] == pytest.approx(np.exp(values) if group.is_log else values)
        done[group.columns] = True
    assert marked(one, ~done) == ["shaped"]


def test_vectors_pair_by_label_and_by_group():
    one = space(MIXED)
    parents = {
        one.names[column]: marked(one, row)
        for group in one.location_scale_groups
        for column, row in zip(group.columns, group.parents, strict=True)
    }
    assert parents["county[b1]"] == ["state[b]", "county_sd"]
    assert parents["county[a2]"] == ["state[a]", "county_sd"]
    assert parents["rate[a2]"] == ["county[a2]"]
    assert parents["path[1]"] == ["top"]
    assert parents["path[5]"] == ["log_spread", "path[1]"]
    centre = one.columns(to_points(one, np.zeros((1, len(one)))))
    assert (centre["state[a]"], centre["state[b]"]) == pytest.approx((-0.5, 1))


MIXED_SPACE, EXAMPLE_SPACE = space(MIXED), space(EXAMPLE)


@settings(max_examples=30, deadline=None)
@given(st.lists(st.floats(-4, 4), min_size=len(MIXED_SPACE), max_size=len(MIXED_SPACE)))
def test_scores_survive_a_round_trip(scores):
    points = to_points(MIXED_SPACE, np.array([scores]))
    assert MIXED_SPACE.allowed(points).all()
    assert to_scores(MIXED_SPACE, points)[0] == pytest.approx(scores, abs=1e-5)


@pytest.mark.parametrize("far", [-30, -8, 8, 30])
def test_normal_families_keep_their_digits_far_into_the_tails(far):
    scores = np.full((1, len(EXAMPLE_SPACE)), float(far))
    scores[:, EXAMPLE_SPACE.low == 0] = abs(far)
    assert to_scores(EXAMPLE_SPACE, to_points(EXAMPLE_SPACE, scores)) == pytest.approx(scores)
    assert not out_of_reach(EXAMPLE_SPACE, scores).any()


def test_a_walk_takes_bounds_a_fixed_start_and_steps_of_their_own_sizes():
    bounded = space({"x": {"low": 0, "high": 1, "size": 4, "walk": 0.5}})
    x = draws(bounded, 256)
    steps = stats.truncnorm(-x[:, :-1] / 0.5, (1 - x[:, :-1]) / 0.5, x[:, :-1], 0.5)
    assert bounded.log_prior(x) == pytest.approx(steps.logpdf(x[:, 1:]).sum(axis=1))
    walk = {"size": 5, "walk": [0, 1, 2, 3, 4]}
    one = space({"x": walk, "x[0]": 7, "x[3]": {"walk": 10}})
    assert to_points(one, np.ones((1, 4)))[0] == pytest.approx([8, 10, 20, 24])
    assert one.conditional.tolist() == [False, True, True, True]


def test_parents_may_be_choices_shares_and_ordered():
    one = space(
        {
            "kind": ["low", "high"],
            "w": stats.dirichlet([2, 2]),
            "cut": {"low": 0, "high": 1, "size": 2, "ordered": "increasing"},
            "x": "norm(10 * w[1] + (5 if kind == 'high' else 0), cut[1] - cut[0])",
        }
    )
    unit = np.random.default_rng(0).random((20, len(one)))
    x = one.columns(one.from_unit(unit))
    centre = 10 * x["w[1]"] + 5 * (x["kind"] == "high")
    assert x["x"] == pytest.approx(stats.norm.ppf(unit[:, -1], centre, x["cut[1]"] - x["cut[0]"]))


def test_invalid_arguments_rule_a_point_out():
    made = plan({"a": (0, 1), "b": (0, 1), "x": "norm(0, a - b)", "u": "uniform(0, a)"})
    one = made.main.problem().space
    points = draws(one, 256)
    assert np.isfinite(points).all() and np.isfinite(to_scores(one, points)).all()
    assert (one.allowed(points) == (points[:, 0] > points[:, 1])).all()
    assert np.isneginf(one.log_prior(np.array([[0.2, 0.4, 0, 0.1], [0.4, 0.2, 0, 0.5]]))).all()
    assert one.restricted and (one.low[3], one.high[3]) == (0, 1)
    assert any("invalid arguments" in each for each in made.notices)
    assert not plan({"s": (-1, 1), "x": "norm(0, s)"}, constraints=["s > 0"]).notices


def test_a_constraint_on_a_whole_vector_holds_for_each_element():
    one = space(EXAMPLE, constraints=["reproduction < 3", "r > r_mean - 0.5"])
    x = one.columns(points := draws(one, 256))
    pooled = (x["r_mean"] - 0.5 < vector(x, "r").T).all(axis=0)
    assert (one.allowed(points) == (vector(x, "reproduction") < 3).all(axis=1) & pooled).all()


def test_derived_vectors_may_come_first_chain_and_have_an_element_changed():
    x = {"low": 0, "high": 1, "index": ["15-64", "65+"]}
    one = space({"z": "y + x[65+]", "y[65+]": 5, "y": "2 * x", "x": x})
    assert vector(one.columns(np.array([[0.25, 0.5]])), "z").tolist() == [[1, 5.5]]


POOLED = {"m": "norm(0, 1)", "s": "halfnorm()", "x": {"prior": "norm(m, s)", "size": 3}}
WALK = {"prior": "norm(0, 1)", "size": 4, "walk": 1}


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"a": "norm(b, 1)", "b": "norm(c, 1)", "c": "2 * a"}, "cycle: .*a -> "),
        ({"a": {"prior": "norm(a, 1)", "size": 2}}, r"cycle: a\[0\] -> a\[0\]"),
        (POOLED | {"y": "norm(mm, 1)"}, "parameters.y: .*'mm'"),
        (POOLED | {"y": {"prior": "norm(x, 1)", "size": 4}}, "x has no element 3"),
        (POOLED | {"y": {"derive": "x", "size": 2}}, "only x has 2"),
        (POOLED | {"y": {"prior": "norm(x, 1)", "size": 4, "group": [0, 1, 2, 7]}}, "group 7"),
        (
            POOLED | {"y": {"prior": "norm(x, 1)", "size": 3, "group": [0, 0, 1]}},
            "label or by group",
        ),
        (POOLED | {"y": {"prior": "norm(x, 1)", "size": 4, "group": [0]}}, "each of the 4"),
        (POOLED | {"s": "norm(1, 1)"}, "s is the standard deviation"),
        (POOLED | {"y": "gamma(m)"}, "m is the shape a "),
        (POOLED | {"y": "binom(10, s)"}, "s is the shape p "),
        (POOLED | {"s": 0}, "invalid arguments in all"),
        (POOLED | {"m": 0, "s": -1}, "no distribution at"),
        (POOLED | {"y": "norm(0, -s)"}, "invalid arguments in all"),
        (POOLED | {"y": "dirichlet([s, s])"}, "must be numbers"),
        (POOLED | {"y": "norm(m, s, 3)"}, "takes loc, scale"),
        (POOLED | {"y": "gamma(scale=s)"}, "takes a, loc, scale"),
        (POOLED | {"y": {"prior": "dnorm(m, s)"}}, "Did you mean 'norm'"),
        (POOLED | {"y": {"prior": "norm(m, s)", "log": True}}, "needs a low above 0"),
        (POOLED | {"y": {"prior": "norm(m, s)", "value": 1}}, "takes no value"),
        (POOLED | {"y": {"prior": "uniform(0, s)", "start": 9}}, "its start, 9"),
        (POOLED | {"x": POOLED["x"] | {"ordered": "increasing"}}, "cannot be ordered"),
        (POOLED | {"v": {"value": [1, 2]}, "y": "norm(v, s)"}, "must give a number"),
        ({"w": {"prior": "norm(0, 1)", "walk": 1}}, "needs a size"),
        ({"w": WALK | {"walk": -1}}, "cannot be -1"),
        ({"w": WALK | {"walk": True}}, "standard deviation of a step"),
        ({"w": WALK | {"walk": "r.sd"}}, "backquotes"),
        ({"w": {"size": 3, "walk": 1}}, r"w\[0\]: give low and high"),
        ({"w": WALK | {"log": True}}, "takes no log"),
        ({"w": WALK | {"smooth": 1}}, "takes no smooth"),
        ({"w": WALK | {"ordered": "increasing"}}, "takes no ordered"),
        ({"w": WALK | {"prior": "dirichlet([1, 1, 1, 1])"}}, "takes no joint"),
        ({"w": WALK, "w[2]": 0}, "only the first elements"),
    ],
)
def test_a_bad_hierarchy_is_named(declared, message):
    with pytest.raises(InputError, match=message):
        plan(declared)


@pytest.mark.parametrize(
    ("declared", "settings", "message"),
    [
        (POOLED | {"y": "gamma(2, s)"}, {}, r"write gamma\(2, rate=s\)"),
        (POOLED | {"y": "halfnorm(s)"}, {}, r"write halfnorm\(scale=s\)"),
        (POOLED | {"x[0]": 0}, {}, "no evidence"),
        ({"w": WALK | {"prior": "gamma(2)"}}, {}, "can cross"),
        ({"pi": (0, 1), "y": "norm(pi, 1)"}, {}, "3.14159"),
        (POOLED, {"strategy": "nelder_mead"}, "neither pooled"),
    ],
)
def test_a_doubtful_hierarchy_is_warned_of(declared, settings, message):
    assert re.search(message, " ".join(plan(declared, **settings).notices))


def test_a_posterior_may_hold_a_parent_but_not_the_child_of_a_free_one():
    assert space(POOLED, free=["m", "x"], strategy="smc").conditional.sum() == 3
    assert len(space(POOLED, free=["m", "x[0]"], strategy="nelder_mead")) == 2
    with pytest.raises(InputError, match=r"the prior of x\[1\], x\[2\] names m"):
        plan(POOLED, free=["m", "x[0]"], strategy="smc")


def test_a_table_declares_the_same_priors(tmp_path):
    (file := tmp_path / "priors.csv").write_text(
        "name,index,prior,mean,sd,Size,walk,group,derive\n"
        'r_mean,,"norm(0.5, 0.3)",,,,,,\n'
        "r_sd,,halfnorm(scale=0.3),,,,,,\n"
        'r,north,"norm(r_mean, r_sd)",,,,,,\n'
        "r,south,normal,r_mean,r_sd,,,,\n"
        'r,west,"norm(mean=r_mean, sd=r_sd)",,,,,,\n'
        "step_sd,,halfnorm(scale=0.2),,,,,,\n"
        "log_r,,normal,0.3,0.3,36,step_sd,,\n"
        "reproduction,,,,,,,,exp(log_r)\n"
        'town,a,"norm(r, 1)",,,,0.5,west,\n'
        "town,b,,,,,,west,\n"
        'town,c,"norm(r, 1)",,,,,north,\n'
    )
    town = {"prior": "norm(r, 1)", "index": [*"abc"], "group": ["west", "west", "north"]}
    read, written = space(str(file)), space(EXAMPLE | {"town": town | {"walk": 0.5}})
    assert read.all_names == written.all_names
    assert read.complete(draws(read, 8)) == pytest.approx(written.complete(draws(written, 8)))


def test_a_table_without_a_hierarchy_ignores_size_and_group(tmp_path):
    (file := tmp_path / "priors.csv").write_text("name,low,high,size,group\nx,0,1,250,costs\n")
    assert space(str(file)).names == ("x",)
