"""A resumed strategy skips what it computed before, and comes to the same result bit for bit."""

import importlib
import shutil

import numpy as np
import pytest

import calib
from calib.engine.evaluator import Evaluator

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

COSTLY = [
    "calib.inference.tempering:_first_particles",
    "calib.inference.surrogate.gaussian_process:MaternKernel.fitted",
    "calib.inference.surrogate.gaussian_process:Eigenbasis.costs",
    "calib.strategies.bayes.guide:fit_mixture",
    "calib.strategies.bayes.guide:adapted",
    "calib.strategies.bayes.polynomials:_regression",
    "calib.strategies.bayes.proposal:Screen.sample",
    "calib.strategies.bayes.estimate:_shares",
]
PRIORS = {"a": (0, 2), "b": (0, 2), "ignored": (0, 1)}
TARGETS = {"y": {"value": [1.2, 0.6], "se": 0.1}}


def smooth(params):
    if params["b"] > 1.8:
        raise ValueError("This run fails.")
    return {"y": np.array([params["a"] + params["b"] ** 2, np.sin(params["a"])])}


def noisy(params, rng):
    return {"y": rng.normal(smooth(params)["y"], 0.03)}


def count_during_replays(monkeypatch, names):
    """Gives a list that gains each of these functions that is called while a search replays."""
    called, searches, enter = [], [], Evaluator.__enter__
    monkeypatch.setattr(Evaluator, "__enter__", lambda self: searches.append(self) or enter(self))
    for name in names:
        module, path = name.split(":")
        owner = importlib.import_module(module)
        for part in path.split("."):
            owner = getattr(owner, part)

        def counted(*arguments, name=name, function=owner, **named):
            if searches[-1].used < searches[-1].ledger.stored or "_shares" in name:
                called.append(name)
            return function(*arguments, **named)

        monkeypatch.setattr(f"{module}.{path}", counted)
    return called


@pytest.mark.parametrize(
    ("strategy", "model", "budget"),
    [
        ("bayes", smooth, 400),
        pytest.param("emulator", smooth, 30, marks=pytest.mark.slow),
        pytest.param("emulator", noisy, 40, marks=pytest.mark.slow),
        pytest.param("history_matching", smooth, 25, marks=pytest.mark.slow),
        pytest.param("neural", noisy, 100, marks=pytest.mark.slow),
    ],
)
def test_a_larger_budget_repeats_no_costly_step(tmp_path, monkeypatch, strategy, model, budget):
    names, kept, lost = COSTLY, tmp_path / "kept", tmp_path / "lost"
    if strategy == "neural":
        pytest.importorskip("jax")
        monkeypatch.setattr("calib.strategies.neural.rounds._EFFORT", 1.0)
        monkeypatch.setattr("calib.strategies.neural.rounds._LAST_EFFORT", 2.0)
        names = [*names, "calib.strategies.neural.likelihood:train"]
    given = {"strategy": strategy, "budget": budget, "workers": 0, "tracking": False}
    calib.calibrate(model, PRIORS, TARGETS, out=kept, **given)
    shutil.copytree(kept, lost, ignore=shutil.ignore_patterns("_memo"))
    called = count_during_replays(monkeypatch, names)

    quick = calib.resume(kept, model, budget=budget + 10)
    # Only the new budget's conclusion is drawn.
    assert called == (["calib.strategies.bayes.estimate:_shares"] if strategy == "bayes" else [])
    slow = calib.resume(lost, model, budget=budget + 10)
    assert len(called) > 5
    assert quick.evaluations.equals(slow.evaluations)
    draws = "region" if strategy == "history_matching" else "posterior"
    assert getattr(quick, draws).equals(getattr(slow, draws))
    assert quick.summary["checks"] == slow.summary["checks"]
