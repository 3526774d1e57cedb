"""A fit that is far from its targets says which, and an honest one gets no alarm."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate

import calib
from benchmarks import verdicts
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.problem.blueprint import StageResult
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome, Posterior, Strategy
from calib.study.far_targets import with_target_checks
from calib.targets.distances import make_distance
from calib.targets.targets import Targets

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

ABC = ["rejection", "mcmc", "smc", "imabc"]
OPTIMISERS = ["least_squares", "lbfgsb", "cg", "adam", "nelder_mead", "golden", "cmaes", "tpe"]


def fit(model, parameters, targets, strategy="least_squares", **options):
    return calib.calibrate(model, parameters, targets, strategy=strategy, workers=0, **options)


def far(result):
    return " ".join(each for each in result.summary["warnings"] if "Far from" in each)


def hump(params):
    """Deaths never exceed 250."""
    return {"deaths": 1000 * params["share"] * (1 - params["share"]), "share": params["share"]}


@pytest.mark.parametrize("strategy", ["lhs", "grid", "confirm", *OPTIMISERS, *ABC])
def test_every_strategy_names_a_target_out_of_reach(strategy):
    targets = {"deaths": 5000, "share": {"value": 99, "weight": 0}}
    result = fit(
        hump, {"share": (0, 1)}, targets, strategy, budget=120 if strategy == "tpe" else 400
    )

    assert not result.summary["converged"] and "far from deaths." in result.summary["reason"]
    assert "1 of 1 targets: deaths is 2" in far(result)


@pytest.mark.parametrize(
    ("target", "is_far"),
    [
        ({"value": 280, "se": 10}, False),
        ({"value": 300, "se": 10}, True),
        ({"value": 5000, "se": 2000}, False),
        ({"value": 280, "low": 270, "high": 290}, True),
        ({"value": 1000, "low": 240, "high": 1010}, False),
        (270, False),
        (400, True),
    ],
)
def test_a_stated_error_sets_what_is_far(target, is_far):
    summary = fit(hump, {"share": (0, 1)}, {"deaths": target}).summary

    assert (summary["converged"], summary["metrics"]["far_targets"]) == (not is_far, is_far)


@pytest.mark.parametrize("strategy", ["least_squares", "lhs", "rejection"])
@pytest.mark.parametrize("problems", [verdicts.honest, verdicts.hopeless])
def test_honest_scatter_is_told_from_a_hopeless_fit(strategy, problems):
    for name, model, targets, settings in problems(np.random.default_rng(100)):
        result = fit(model, verdicts.RANGES, targets, strategy, budget=500, **settings)
        assert bool(far(result)) == (problems is verdicts.hopeless), (name, far(result))


def test_one_group_of_a_keyed_series_can_be_far_alone():
    def model(params):
        sizes = {"young": 1, "old": 100}
        return {
            f"y[{t}, {age}]": params["a"] * t * sizes[age] for t in range(1, 7) for age in sizes
        }

    targets = {
        name: (9 if "young" in name else 1) * each for name, each in model({"a": 2.3}).items()
    }
    said = far(fit(model, {"a": (0, 9)}, targets))

    assert "young" in said and "old" not in said


def test_a_robust_loss_names_its_outliers_and_converges():
    targets = {f"y[{each}]": {"value": 1 + 30 * (each == 4), "se": 0.1} for each in range(10)}
    results = [
        fit(lambda params: {"y": np.full(10, params["a"])}, {"a": (0, 9)}, targets, loss=loss)
        for loss in ("cauchy", "linear")
    ]

    assert "1 of 10 targets: y[4]" in far(results[0])
    assert [each.summary["converged"] for each in results] == [True, False]


@pytest.mark.parametrize(("first_fits", "converged"), [(["p", "q"], True), (["p", "r"], False)])
def test_a_target_counts_in_the_last_stage_that_fits_it(tmp_path, first_fits, converged):
    def model(params):
        return {"p": params["a"], "q": params["b"], "r": 1.0}

    stages = [
        {"name": "first", "free": ["a"], "fit": first_fits, "strategy": "least_squares"},
        {"name": "second", "free": ["b"], "fit": ["q"], "main": True},
    ]
    parameters = {"a": (0, 9), "b": {"low": 0, "high": 900, "start": 1}}
    targets = {"p": 2, "q": 700, "r": 500}
    summary = fit(model, parameters, targets, out=tmp_path, config={"stages": stages}).summary
    stored = json.loads((tmp_path / "first" / "stage.json").read_text())

    assert summary["converged"] == stored["converged"] == converged
    assert [each["converged"] for each in summary["stages"]] == [converged, True]
    assert ("far from r." in stored["reason"]) == ("stage first" in summary["reason"]) != converged
    assert ("r is 1 against 500" in (tmp_path / "report.json").read_text()) != converged


def outbreak(params):
    def slopes(state, _):
        infections = params["beta"] * state[0] * state[1]
        return [-infections, infections - params["gamma"] * state[1]]

    return {"ill": integrate.odeint(slopes, [2e6, 10], np.arange(10))[:, 1]}


@pytest.mark.parametrize("strategy", ["least_squares", "nelder_mead", "lhs"])
@pytest.mark.filterwarnings("ignore::scipy.integrate.ODEintWarning")
def test_a_rate_far_below_its_bound_is_found_or_its_scale_is_blamed(strategy):
    observed = outbreak({"beta": 4e-7, "gamma": 0.3})
    budget = 50 if strategy == "lhs" else 2000
    result = fit(outbreak, {"beta": (0, 1), "gamma": (0.1, 1)}, observed, strategy, budget=budget)

    if strategy == "lhs":
        assert "If beta may" in far(result) and "log: true" in far(result)
    else:
        assert result.best["beta"] == pytest.approx(4e-7, rel=0.01) and not far(result)


def test_an_optimiser_leaves_a_local_minimum_that_is_far_from_the_targets():
    def model(params):
        return {"y": 10 * np.exp(-np.square(params["a"] - 8)) + np.exp(-np.square(params["a"] - 2))}

    result = fit(model, {"a": {"low": 0, "high": 10, "start": 2.5}}, {"y": 10.0})

    assert result.best["a"] == pytest.approx(8, abs=0.01)


def test_a_noisy_optimiser_can_use_a_distance_of_whole_outputs():
    def distance(simulated, observed):
        return abs(np.mean(simulated["delays"]) - np.mean(observed["delays"]))

    def model(params, rng):
        return {"delays": np.sort(rng.exponential(params["mean"], 100))}

    options = {"distance": distance, "budget": 1500}
    near, beyond = (
        fit(model, {"mean": (0, 20)}, {"delays": [2, 5, last]}, "nelder_mead", **options)
        for last in (8, 800)
    )

    assert near.best["mean"] == pytest.approx(5, abs=0.3) and not far(near)
    assert "delays" in far(beyond)


@pytest.mark.parametrize("strategy", ["least_squares", *ABC])
def test_a_target_without_weight_may_lack_a_value(strategy):
    def model(params, rng):
        return {"y": params["a"] + 0.1 * rng.normal(), "z": 1.0 if rng.random() < 0.5 else np.nan}

    targets = {"y": 3.0, "z": {"value": 50, "weight": 0}}
    settings = {"adjust": "linear"} if strategy in ABC else {}
    result = fit(model, {"a": (0, 9)}, targets, strategy, budget=4000, **settings)

    assert result.summary["converged"] and not result.summary["failed"], result.summary["reason"]
    assert result.fit["simulated"][0] == pytest.approx(3, abs=0.15)


COUNTS = np.random.default_rng(1).negative_binomial(2, 2 / 402, 40)


@pytest.mark.parametrize(
    ("counts", "likelihood", "is_far"),
    [
        (np.random.default_rng(1).poisson(0.4, 40), "poisson", False),
        (np.random.default_rng(1).poisson(400, 40), "poisson", False),
        (COUNTS, "poisson", True),
        (COUNTS, {"name": "negative_binomial", "dispersion": "k"}, False),
        (COUNTS, {"name": "lognormal", "log_sd": 0.8}, False),
        (COUNTS, {"name": "lognormal", "log_sd": 0.05}, True),
    ],
)
def test_a_likelihood_sets_what_is_far(counts, likelihood, is_far):
    parameters = {"mean": (0, 1000), "k": (0.1, 50)}
    result = fit(
        lambda p: {"y": [p["mean"]] * 40}, parameters, {"y": counts}, likelihood=likelihood
    )

    assert result.summary["converged"] == (not is_far)
    assert ("negative_binomial" in far(result)) == (is_far and likelihood == "poisson")


def test_heavy_tails_allow_an_outlier():
    targets = {"y": {"value": [1, 1.1, 0.9, 1.05, 0.95, 1, 1.1, 400], "se": 0.1}}
    robust, plain = (
        fit(lambda p: {"y": [p["mean"]] * 8}, {"mean": (0, 4)}, targets, likelihood=name)
        for name in ("student_t", "normal")
    )
    assert robust.summary["converged"] and not plain.summary["converged"]
    assert robust.best["mean"] == pytest.approx(1.01, abs=0.01)


def is_far(simulate, observed, posterior=False):
    """Judges a stage whose best set is x = 0.5, after runs at 41 points from 0 to 1."""
    targets = Targets.of([f"y[{k}]" for k in range(len(observed))], np.array(observed, float))
    space = Space([Parameter("x", Uniform(0, 1))])
    model = SimpleNamespace(noisy=not posterior)
    problem = Problem(model, space, targets, make_distance("euclidean", targets))
    points = np.linspace(0, 1, 41)[:, None]
    outputs = np.array([simulate(x) for x in points[:, 0]], dtype=float)
    distances = np.linalg.norm(outputs - targets.values, axis=1)
    runs = Evaluations(np.arange(41), points, outputs, distances)
    sample = Posterior(points, np.full(41, 1 / 41), outputs, distances) if posterior else None
    result = StageResult(
        name="",
        strategy="",
        problem=problem,
        outcome=Outcome(True, "", posterior=sample),
        values={"x": 0.5},
        simulated=outputs.mean(axis=0) if posterior else outputs[20],
        distance=distances[20],
        evaluations=41,
        failed=0,
        seconds=0,
        scan=lambda: [runs],
    )
    (checked,) = with_target_checks({result: SimpleNamespace(strategy=Strategy())})
    return not checked.outcome.converged


def test_a_cliff_beside_the_best_set_is_no_noise():
    assert is_far(lambda x: [1.5 if x < 0.56 else 1000.5], [60])


def test_exponential_growth_is_no_noise():
    assert is_far(lambda x: [np.exp(30 * (x - 0.5))], [3.2])


def test_the_best_sets_own_unlucky_run_is_excused_by_its_neighbours():
    assert not is_far(lambda x: [0.5 if x == 0.5 else 10.5], [10.5])


def test_a_posterior_must_meet_a_series_in_one_draw_or_in_its_mean():
    series = 10 + np.arange(8.0)
    halves = np.where(np.arange(8) < 4, 1, 0)
    rng = np.random.default_rng(0)

    assert is_far(lambda x: series * (halves if x < 0.5 else 1 - halves), series, posterior=True)
    assert not is_far(lambda x: series * (1 + 0.9 * rng.permutation(2 * halves - 1)), series, True)


@pytest.mark.parametrize(("miss", "passes"), [(7, True), (70, False)])
def test_a_straggler_among_many_targets_warns_unless_it_is_far_out(miss, passes):
    values = np.append(np.random.default_rng(0).normal(size=599), miss)
    targets = {"y": {"value": values.tolist(), "se": 1}}
    result = fit(
        lambda params: {"y": np.full(600, params["a"])},
        {"a": (-1, 1)},
        targets,
        likelihood="normal",
    )

    assert "y[599]" in far(result) and result.summary["converged"] == passes
