"""Every optimiser against minima that are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

LOCAL = ["least_squares", "lbfgsb", "cg", "adam", "nelder_mead"]
PRECISE = [*LOCAL, "cmaes"]
QUICK = ["least_squares", "lbfgsb", "nelder_mead", "cmaes"]
RANGES = {"height": (0, 20), "rate": (0, 2)}
TRUTH = {"height": 7.0, "rate": 0.3}


def decay(params):
    return {f"day{day}": params["height"] * np.exp(-params["rate"] * day) for day in range(8)}


def fit(strategy, model=decay, parameters=RANGES, targets=None, **options):
    targets = targets or decay(TRUTH)
    return calib.calibrate(model, parameters, targets, strategy=strategy, workers=0, **options)


def warned(result, words):
    return [text for text in result.summary["warnings"] if words in text]


def rosenbrock(params):
    return {"a": 10 * (params["y"] - params["x"] ** 2), "b": 1 - params["x"]}


def beale(params):
    x, y = params["x"], params["y"]
    terms = enumerate([1.5, 2.25, 2.625], start=1)
    return {"value": sum((constant - x + x * y**power) ** 2 for power, constant in terms)}


@pytest.mark.parametrize("strategy", [*PRECISE, "golden"])
@pytest.mark.parametrize(
    ("model", "start", "minimum"), [(rosenbrock, (-1.2, 1), (1, 1)), (beale, (1, 0), (3, 0.5))]
)
def test_standard_functions(strategy, model, start, minimum):
    ranges = {"x": (-2, 4.5), "y": (-2, 4.5) if model is rosenbrock else (-1, 0.9)}
    parameters = {
        name: {"low": low, "high": high, "start": value}
        for (name, (low, high)), value in zip(ranges.items(), start, strict=True)
    }
    options = {"parameter": "x"} if strategy == "golden" else {}
    result = fit(strategy, model, parameters, dict.fromkeys(model({"x": 0, "y": 0}), 0), **options)
    assert [result.best["x"], result.best["y"]] == pytest.approx(minimum, abs=1e-3)
    assert result.summary["converged"]


@pytest.mark.parametrize("strategy", PRECISE)
def test_tiny_beside_huge_without_bounds(strategy):
    parameters = {"height": stats.lognorm(2, scale=1e9), "rate": stats.norm(1e-12, 1e-12)}
    result = fit(
        strategy,
        lambda p: decay({"height": p["height"] / 1e9, "rate": p["rate"] * 1e12}),
        parameters,
    )
    assert result.best == pytest.approx({"height": 7e9, "rate": 3e-13}, rel=1e-7, abs=0)
    assert not result.summary["warnings"]


@pytest.mark.parametrize("strategy", [*QUICK, "cg"])
def test_failures_at_the_start_and_on_the_way(strategy):
    def fragile(params):
        if params["height"] > 8 or params["rate"] < 0.2:
            raise ValueError("unstable")
        return decay(params)

    result = fit(strategy, fragile)
    assert result.best == pytest.approx(TRUTH, rel=1e-6)
    assert result.summary["failed"]


@pytest.mark.parametrize("strategy", [*QUICK, "cg"])
def test_outputs_printed_to_three_decimals(strategy):
    result = fit(strategy, lambda p: {name: round(value, 3) for name, value in decay(p).items()})
    assert result.best == pytest.approx(TRUTH, rel=2e-3)


@pytest.mark.parametrize("strategy", QUICK)
def test_slides_along_a_constraint_and_reports_limits(strategy):
    parameters = {"x": (0, 2), "y": (0, 2), "z": (0, 1)}
    result = fit(
        strategy, lambda p: p, parameters, {"x": 1, "y": 1.4, "z": 2}, constraints=["x+y<1"]
    )
    assert result.best == pytest.approx({"x": 0.3, "y": 0.7, "z": 1}, abs=1e-3)
    assert (result.evaluations.x + result.evaluations.y < 1).all()
    assert "z (upper, 1)" in warned(result, "On a bound")[0]
    assert warned(result, "edge of a constraint")


@pytest.mark.parametrize("strategy", QUICK)
def test_an_absolute_distance_ignores_an_outlier(strategy):
    result = fit(strategy, targets=decay(TRUTH) | {"day3": 9}, distance="relative")
    assert result.best == pytest.approx(TRUTH, rel=1e-5)


@pytest.mark.parametrize("strategy", QUICK)
def test_a_distance_function_that_goes_negative(strategy):
    def distance(simulated, observed):
        return sum((simulated[k] - observed[k]) ** 2 for k in observed if k != "day3") - 5

    result = fit(strategy, targets=decay(TRUTH) | {"day3": 9}, distance=distance)
    assert result.best == pytest.approx(TRUTH, rel=1e-4)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_agree_with_scipy(loss):
    targets = decay(TRUTH) | {"day3": 9, "day5": 1.4}

    def residuals(point):
        outputs = decay({"height": point[0], "rate": point[1]})
        return [outputs[name] - targets[name] for name in targets]

    expected = optimize.least_squares(residuals, [7, 0.3], loss=loss, f_scale=0.8, ftol=1e-14).x
    result = fit("least_squares", targets=targets, loss=loss, loss_scale=0.8)
    assert list(result.best.values()) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("strategy", QUICK)
def test_an_integer_beside_a_real(strategy):
    result = fit(strategy, parameters={"height": range(200), "rate": (0, 2)})
    assert result.best == pytest.approx(TRUTH, rel=1e-6)


def test_choices_are_refused_by_a_descent():
    with pytest.raises(calib.InputError, match="no order to descend"):
        fit("lbfgsb", parameters={"height": {"choices": [7, 3]}, "rate": (0, 2)})


@pytest.mark.parametrize("strategy", [*QUICK, "tpe"])
def test_a_lucky_draw_is_not_the_optimum(strategy):
    def counted(params, rng):
        return {name: rng.poisson(20 * value) / 20 for name, value in decay(params).items()}

    result = fit(strategy, counted, budget=500 if strategy == "tpe" else 3000)
    assert result.best == pytest.approx(TRUTH, rel=0.12)
    # Each output's variance is its mean over 20.
    typical = np.sqrt(sum(decay(TRUTH).values()) / 20)
    assert result.summary["best_distance"] == pytest.approx(typical, rel=0.35)
    assert result.evaluations.distance.min() < result.summary["best_distance"]
    assert "noisy" in " ".join(result.summary["headlines"])


def test_names_uninformed_and_confounded_parameters():
    parameters = {"a": (1, 5), "b": (1, 5), "rate": (0, 2), "idle": (0, 1)}
    result = fit("least_squares", lambda p: decay(p | {"height": p["a"] * p["b"]}), parameters)
    assert warned(result, "do not inform idle.")
    assert warned(result, "apart: a and b.")


def test_a_turning_point_is_not_called_uninformed():
    def model(params):
        return {"a": 1 + (params["x"] - 0.3) ** 2, "b": params["y"], "c": 2 * params["y"]}

    result = fit("lbfgsb", model, {"x": (-1, 1), "y": (0, 3)}, {"a": 0, "b": 1, "c": 2})
    assert result.best["x"] == pytest.approx(0.3, abs=1e-4)
    assert not result.summary["warnings"]


@pytest.mark.parametrize("strategy", QUICK)
def test_level_ground_and_a_short_budget_are_not_convergence(strategy):
    level = fit(strategy, lambda p: decay({"height": 1, "rate": 1})).summary
    short = fit(strategy, budget=12).summary

    for summary, more_runs_help in ((level, False), (short, True)):
        (check,) = (each for each in summary["checks"] if each["code"] == "minimum")
        assert not summary["converged"] and not check["passed"]
        assert check["more_runs_help"] == more_runs_help


def two_wells(params):
    return {"a": (params["x"] - 1) * (params["x"] - 4), "b": 0.3 * (params["x"] - 4)}


@pytest.mark.parametrize(
    ("strategy", "options", "expected"),
    [
        ("least_squares", {}, 1.03),
        ("least_squares", {"starts": 4}, 4),
        ("best_of", {"optimisers": ["lbfgsb", {"name": "cg", "starts": 4}]}, 4),
    ],
)
def test_more_starts_leave_a_local_minimum(strategy, options, expected):
    parameters = {"x": {"low": 0, "high": 5, "start": 0.9}}
    result = fit(strategy, two_wells, parameters, {"a": 0, "b": 0}, **options)
    assert result.best["x"] == pytest.approx(expected, abs=0.01)


def test_restarts_leave_a_local_minimum():
    def model(params):
        return two_wells({"x": params["x"] - 9})

    parameters = {"x": {"low": 0, "high": 20, "start": 10}}
    result = fit("lbfgsb", model, parameters, {"a": 0, "b": 0}, restarts=8, restart_widths=[0.5])
    assert result.best["x"] == pytest.approx(13)


@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize(
    ("strategy", "options"), [("least_squares", {"starts": 5}), ("cmaes", {}), ("tpe", {})]
)
def test_a_raised_budget_retraces_its_points(strategy, options, noise, tmp_path, monkeypatch):
    monkeypatch.setattr("calib.study.conclusion.publish", lambda *given: None)

    def model(params, rng):
        return {name: value + noise * rng.normal() for name, value in decay(params).items()}

    first = fit(strategy, model, budget=83, out=tmp_path / "out", **options).evaluations
    longer = calib.resume(tmp_path / "out", model, budget=160, workers=0).evaluations
    assert len(longer) > len(first)
    assert longer[list(TRUTH)][: len(first)].equals(first[list(TRUTH)])


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from(["least_squares", "lbfgsb"]))
def test_linear_models_reach_the_bounded_solution(seed, strategy):
    rng = np.random.default_rng(seed)
    matrix, observed = rng.normal(size=(6, 3)), 2 * rng.normal(size=6)
    result = fit(
        strategy,
        lambda p: dict(zip("uvwxyz", matrix @ [p["a"], p["b"], p["c"]], strict=True)),
        dict.fromkeys("abc", (-1, 1)),
        dict(zip("uvwxyz", observed, strict=True)),
    )
    expected = optimize.lsq_linear(matrix, observed, (-1, 1), method="bvls")
    assert list(result.best.values()) == pytest.approx(expected.x, abs=1e-4)
    assert result.summary["metrics"]["parameters_on_bound"] == np.abs(expected.active_mask).sum()


@pytest.mark.slow
def test_zambia_standard_multipliers():
    stages = [
        {"name": "curves", "strategy": "curves", "free": "curves"},
        {"name": "standard", "main": True, "free": "standard"},
    ]
    result = calib.calibrate(
        {"name": "cervical", "inputs": "shipped:cervical/zambia"},
        strategy="least_squares",
        budget=1000,
        config={"stages": stages},
    )
    assert result.summary["best_distance"] < 0.052
