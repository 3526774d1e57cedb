"""Which strategy runs by default, what `auto` chooses, and notices of errors that go unused."""

import json
from pathlib import Path

import numpy as np
import pytest

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

BARE = {"y": 2}
WITH_SE = {"y": {"value": 2, "se": 0.1}}
WITH_INTERVAL = {"y": {"value": 2, "low": 1.804, "high": 2.196}}
PARTLY = {**WITH_SE, "z": 2}
STATED = {"y": {"value": 2, "se": 0.1, "likelihood": "normal"}}


def exact(params):
    return {"y": params["a"], "z": params["a"]}


def noisy(params, rng):
    return {"y": rng.normal(params["a"], 0.1)}


def partly_noisy(params, rng):
    return {"y": params["a"] + (params["a"] > 3.5) * rng.normal()}


def ignores_its_generator(params, rng):
    return exact(params)


def run(model, targets, **options):
    return calib.calibrate(model, {"a": (0, 5)}, targets, **{"budget": 600, "workers": 0} | options)


def said(result, kind="warnings"):
    return " ".join(result.summary[kind])


@pytest.mark.parametrize(
    ("model", "targets", "options", "chosen"),
    [
        (exact, WITH_SE, {}, "bayes"),
        (exact, WITH_INTERVAL, {}, "bayes"),
        (ignores_its_generator, WITH_SE, {"distance": "standard_error"}, "bayes"),
        (noisy, STATED, {}, "bayes"),
        (exact, BARE, {"likelihood": "poisson"}, "bayes"),
        (noisy, WITH_SE, {}, "bayes"),
        (partly_noisy, WITH_SE, {}, "bayes"),
        (noisy, WITH_SE, {"distance": "standard_error"}, "smc"),
        (partly_noisy, WITH_SE, {"distance": "standard_error"}, "smc"),
        (noisy, BARE, {"noise": "sampling"}, "cmaes"),
        (exact, BARE, {}, "smc"),
        (exact, PARTLY, {}, "smc"),
        (exact, WITH_SE, {"epsilon": 0.2}, "smc"),
        (exact, WITH_SE, {"distance": "euclidean"}, "smc"),
        (exact, WITH_SE, {"distance": lambda s, o: abs(s["y"] - o["y"])}, "smc"),
        (exact, WITH_SE, {"strategy": "auto", "epsilon": 0.2}, "smc"),
        (exact, BARE, {"strategy": "auto"}, "least_squares"),
        (exact, PARTLY, {"strategy": "auto"}, "least_squares"),
        (noisy, BARE, {"strategy": "auto", "distance": "mad"}, "smc"),
        (noisy, BARE, {"strategy": "auto", "budget": 40}, "smc"),
        (noisy, WITH_SE, {"strategy": "auto"}, "bayes"),
    ],
)
def test_the_strategy_that_runs(model, targets, options, chosen):
    result = run(model, targets, **options)

    assert result.summary["strategy"] == chosen
    if chosen == "bayes" or options == {"strategy": "auto"}:
        assert f"auto chose {chosen}, because" in said(result, "headlines")


@pytest.mark.parametrize("targets", [WITH_SE, WITH_INTERVAL])
def test_the_default_gives_the_spread_of_the_data_and_no_alarm(targets):
    result = run(exact, targets, budget=3000)
    values, weights = result.posterior["a"], result.posterior["weight"]

    assert np.sqrt(np.cov(values, aweights=weights)) == pytest.approx(0.1, rel=0.05)
    assert result.summary["converged"] and not said(result)


def test_choices_without_errors_go_to_cmaes():
    parameters = {"a": (0, 5), "kind": {"choices": ["low", "high"]}}
    result = calib.calibrate(
        lambda p: {"y": p["a"], "high": float(p["kind"] == "high")},
        parameters,
        {"y": 2, "high": 1},
        strategy="auto",
        workers=0,
    )
    assert result.best == {"a": pytest.approx(2, abs=0.01), "kind": "high"}


@pytest.mark.parametrize("model", [ignores_its_generator, noisy])
def test_a_raised_budget_keeps_the_choice_and_the_runs(model, tmp_path):
    first = run(model, WITH_SE, out=tmp_path)
    points = first.evaluations["a"].tolist()
    longer = calib.resume(tmp_path, model, budget=1200)

    assert longer.summary["strategy"] == first.summary["strategy"]
    assert longer.summary["evaluations"] > len(points)
    assert longer.evaluations["a"].tolist()[: len(points)] == points


@pytest.mark.parametrize(
    ("words", "chosen"),
    [([], "bayes"), (["strategy=auto", "epsilon=0.2"], "smc"), (["strategy.epsilon=0.2"], "smc")],
)
def test_a_config_has_the_same_default(cli, words, chosen):
    Path("conf/experiment").mkdir(parents=True)
    Path("m.py").write_text("def f(params):\n    return {'y': params['a']}")
    config = {"model": "../../m.py:f", "parameters": {"a": [0, 5]}, "targets": WITH_SE}
    Path("conf/experiment/mine.yaml").write_text(json.dumps({**config, "budget": 600}))
    done = cli("experiment=mine", "tracking=off", "backend.workers=0", "out=a", *words)
    again = cli("--config", "a/config.yaml", "out=b")

    assert done.returncode == again.returncode == 0, done.stderr + again.stderr
    assert calib.load("a").summary["strategy"] == chosen
    assert calib.load("a").posterior.equals(calib.load("b").posterior)


@pytest.mark.parametrize(
    ("targets", "options", "notice"),
    [
        (WITH_SE, {"strategy": "least_squares"}, "(`se`) of y is not used"),
        (WITH_INTERVAL, {"strategy": "lhs"}, "interval of y is not used"),
        (PARTLY, {"strategy": "auto"}, "(`se`) of y is not used"),
        (
            {"y": {"value": 2, "se": 0.1, "likelihood": "poisson"}},
            {"strategy": "lhs"},
            "`se` of y is not used by the poisson likelihood",
        ),
        (STATED, {"strategy": "lhs", "distance": "relative"}, "distance=relative is not used"),
        (WITH_SE, {"strategy": "least_squares", "distance": "standard_error"}, None),
        (STATED, {"strategy": "least_squares"}, None),
        (WITH_INTERVAL, {"strategy": "imabc"}, None),
    ],
)
def test_what_goes_unused_gets_a_notice(targets, options, notice):
    warnings = said(run(exact, targets, **options))
    assert notice in warnings if notice else "is not used" not in warnings
