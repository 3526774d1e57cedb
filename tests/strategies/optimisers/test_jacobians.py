"""Models that give their own derivatives."""

import numpy as np
import pandas as pd
import pytest

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]
BASIS = np.random.default_rng(0).normal(size=(30, 12)) / 3
TRUTH = np.linspace(-1, 1, 12)
PARAMETERS = {"b": {"low": -3, "high": 3, "size": 12}, "level": {"low": 1, "high": 99, "log": True}}


def model(params):
    return {"y": params["level"] * np.exp(BASIS @ params["b"])}


def nested(params):
    y = model(params)["y"]
    return {"y": {"b": y[:, None] * BASIS, "level": y / params["level"]}}


def matrix(params):
    return np.column_stack(list(nested(params)["y"].values()))


def partial(params):
    return {"y": {"b": nested(params)["y"]["b"]}}


def wrong(params):
    return matrix(params) * np.where(np.arange(13) == 4, -1, 1)


OBSERVED = {"y": list(np.round(model({"level": 40, "b": TRUTH})["y"]))}


def fit(jacobian, strategy="least_squares", function=model, targets=OBSERVED, **options):
    function = calib.Function(function, jacobian=jacobian)
    options = {"workers": 0, "parameters": PARAMETERS, **options}
    return calib.calibrate(function, targets=targets, strategy=strategy, **options)


@pytest.fixture(scope="module")
def plain():
    return fit(None)


@pytest.mark.parametrize(
    ("jacobian", "strategy"),
    [
        (nested, "least_squares"),
        (matrix, "least_squares"),
        (partial, "least_squares"),
        (nested, "lbfgsb"),
    ],
)
def test_the_same_minimum_from_far_fewer_simulations(jacobian, strategy, plain):
    result, without = (
        fit(jacobian, strategy),
        plain if strategy != "lbfgsb" else fit(None, strategy),
    )

    assert result.summary["converged"] and not result.summary["warnings"]
    assert result.best == pytest.approx(plain.best, abs=1e-3)
    assert result.summary["evaluations"] < without.summary["evaluations"] / 4


@pytest.mark.parametrize("jacobian", [wrong, lambda params: 1 / 0, lambda params: np.ones((3, 13))])
def test_a_bad_jacobian_costs_a_warning_and_not_the_answer(jacobian, plain):
    result = fit(jacobian)

    assert result.best == pytest.approx(plain.best, abs=1e-4)
    assert "went on by differences" in result.summary["warnings"][0]


def test_it_passes_through_keys_sums_derived_parameters_and_a_likelihood():
    days = np.arange(1, 29)

    def risk(params):
        return pd.DataFrame({"day": days, "ill": params["half"] * np.exp(-params["k"] * days) / 5})

    def slopes(params):
        ill = risk(params)["ill"].to_numpy()
        return {"ill": {"half": ill / params["half"], "k": -days * ill}}

    targets = pd.DataFrame({"day": [7, 14, 21, 28], "ill": [260, 150, 70, 41], "n": 1000})
    options = {"parameters": {"a": (0.1, 1), "half": "a / 2", "k": (0.01, 0.3)}, "align": "sum"}
    own, plain = (
        fit(e, "least_squares", risk, targets, likelihood="binomial", **options)
        for e in (slopes, None)
    )

    assert own.best == pytest.approx(plain.best, rel=1e-4) and not own.summary["warnings"]
    assert own.summary["evaluations"] < plain.summary["evaluations"]


def test_a_saddle_is_left():
    result = fit(
        lambda params: {"y": {"x": 2 * params["x"]}},
        function=lambda params: {"y": params["x"] ** 2},
        targets={"y": 4},
        parameters={"x": (-5, 5)},
    )

    assert abs(result.best["x"]) == pytest.approx(2)


def test_workers_change_nothing_and_a_resume_asks_for_no_jacobian_again(tmp_path, monkeypatch):
    whole = fit(nested, workers=2)
    fit(nested, budget=6, out=tmp_path)
    function = calib.Function(model, jacobian=nested)
    assert calib.resume(tmp_path, function, budget=5000).best == whole.best
    monkeypatch.setattr("calib.engine.backends.calls.ModelCaller._derivatives", None)

    assert not calib.resume(tmp_path, function).summary["warnings"]


@pytest.mark.parametrize(("factor", "status", "said"), [(1, 0, "agrees"), (1.1, 2, "y[1] by k")])
def test_check_compares_it_with_differences(cli, tmp_path, factor, status, said):
    (tmp_path / "m.py").write_text(
        "import numpy as np\n"
        "t = np.arange(3, dtype='f4')\n"
        "def f(p): return {'y': p['a'] * np.exp(-p['k'] * t)}\n"
        f"def d(p): return {{'y': {{'a': f(p)['y'] / p['a'], 'k': -{factor} * t * f(p)['y']}}}}\n"
    )
    (tmp_path / "study.yaml").write_text(
        "model: {function: 'm.py:f', jacobian: 'm.py:d'}\n"
        "parameters: {a: [1, 9], k: [0, 1]}\ntargets: {y: [3, 2, 1]}\n"
    )
    done = cli("check", "--config", "study.yaml", "backend.workers=0")

    assert done.returncode == status and said in done.stdout + done.stderr
