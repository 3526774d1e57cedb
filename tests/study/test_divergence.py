"""A study goes on where its replay diverges, and is refused only if its model has changed."""

import json
import random

import numpy as np
import pandas as pd
import pytest

import calib
from calib.engine.evaluator import Evaluator
from calib.engine.seeds import Seeds

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def simulate(params, rng):
    return {"y": params["mu"] + 0.5 * rng.standard_normal(len(params["mu"]))}


MODEL = calib.Function(simulate, vectorized=True)


def exact(params):
    return {"y": params["mu"]}


def run(out, strategy, budget, model=MODEL, parameters=None, targets=None, **options):
    parameters, targets = parameters or {"mu": (-5, 5)}, targets or {"y": 1}
    options = {"strategy": strategy, "budget": budget, "workers": 0, "out": out, **options}
    return calib.calibrate(model, parameters, targets, **options)


def contents(out):
    return {each: each.read_bytes() for each in out.rglob("*.*") if each.name != ".lock"}


def moments(result):
    values, weights = result.posterior["mu"], result.posterior["weight"]
    return weights @ values, np.sqrt(np.cov(values, aweights=weights))


@pytest.fixture
def elsewhere(monkeypatch):
    """From the call on, strategies draw other numbers, as after an upgrade."""
    original = Seeds.strategy_rng
    return lambda: monkeypatch.setattr(
        Seeds, "strategy_rng", lambda self: original(self).spawn(1)[0]
    )


@pytest.fixture
def interrupted(monkeypatch):
    def until(count, *given, **options):
        def tick(self):
            if self.queue.done >= count and self.budget > count:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Evaluator, "tick", tick)
            run(*given, **options)

    return until


@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        *((name, {}) for name in ("rejection", "smc", "imabc", "mcmc")),
        ("bayes", {"likelihood": {"name": "normal", "se": 0.5}}),
        ("smc", {"distance": "mad"}),
        ("smc", {"parallel": 16}),
        ("smc", {"likelihood": {"name": "normal", "se": 0.01}}),
    ],
)
def test_every_run_is_kept_and_the_posterior_is_right(
    strategy, options, tmp_path, interrupted, elsewhere
):
    model, budget = (exact, 2000) if strategy == "bayes" else (MODEL, 16_000)
    interrupted(0.44 * budget, tmp_path, strategy, budget, model, **options)
    stored = pd.read_parquet(tmp_path / "evaluations")
    elsewhere()
    result = calib.resume(tmp_path, model)
    ledger, posterior = result.evaluations, result.posterior

    pd.testing.assert_frame_equal(ledger[: len(stored)], stored)
    assert len(stored) < len(ledger) <= budget and result.summary["converged"], result.summary[
        "reason"
    ]
    assert moments(result) == pytest.approx((1, 0.5), abs=0.2 if strategy == "mcmc" else 0.08)
    assert "valid, but not identical" in " ".join(result.summary["warnings"])
    assert strategy == "mcmc" or posterior["mu"].isin(stored["mu"]).mean() > 0.2
    again = calib.resume(tmp_path, model)
    assert again.posterior.equals(posterior) and len(again.evaluations) == len(ledger)


@pytest.mark.parametrize("strategy", ["smc", "mcmc", "cmaes", "lhs"])
def test_a_finished_study_stands_and_can_be_raised(strategy, tmp_path, elsewhere):
    first = run(tmp_path, strategy, 2000)
    count, before = len(first.evaluations), contents(tmp_path)
    elsewhere()
    same = calib.resume(tmp_path, MODEL)

    assert same.best == first.best and "stored result stands" in same.summary["warnings"][-1]
    assert {name for name, held in contents(tmp_path).items() if before[name] != held} <= {
        tmp_path / "progress.csv"
    }
    raised = calib.resume(tmp_path, MODEL, budget=4000)
    assert count < len(raised.evaluations) <= 4000


def test_an_optimiser_goes_on_from_its_best_point(tmp_path, interrupted, monkeypatch):
    def valley(params):
        return {"u": 10 * (params["b"] - params["a"] ** 2), "v": params["a"]}

    problem = valley, {"a": (-3, 2), "b": (-2, 6)}, {"u": 0, "v": 1}
    interrupted(60, tmp_path, "cg", 3000, *problem)
    stored = pd.read_parquet(tmp_path / "evaluations")
    monkeypatch.setattr("calib.strategies.optimisers.base.first_point", _moved_start())
    result = calib.resume(tmp_path, valley)

    assert result.best == pytest.approx({"a": 1, "b": 1}, abs=1e-3) and result.summary["converged"]
    assert result.evaluations["distance"][len(stored)] < 1.1 * stored["distance"].min()


def _moved_start():
    from calib.strategies.optimisers.base import first_point

    return lambda search: first_point(search) + 0.1 * (not search.known.count)


def test_later_stages_build_on_finished_ones_that_cannot_be_replayed(
    tmp_path, interrupted, elsewhere
):
    def model(params, rng):
        return {"y": rng.normal(params["mu"], 0.5), "z": params["mu"] + params["nu"]}

    stages = [
        {"name": "one", "free": "mu", "fit": "y", "main": True},
        {"name": "two", "free": "nu", "fit": "z", "strategy": "random", "budget": 3000},
    ]
    problem = model, {"mu": (-5, 5), "nu": (0, 9)}, {"y": 1, "z": 5}
    interrupted(1500, tmp_path, "smc", 1000, *problem, config={"stages": stages})
    posterior = pd.read_csv(tmp_path / "one" / "posterior.csv")
    elsewhere()
    result = calib.resume(tmp_path, model)

    assert result.posterior.to_numpy() == pytest.approx(posterior.to_numpy())
    assert sum(result.best.values()) == pytest.approx(5, abs=0.02)
    assert not (tmp_path / "superseded").exists()


def reading(path, kind):
    def model(params, rng):
        size = float(np.loadtxt(path))
        return {
            "y": {
                "seeded": lambda: size * params["mu"] + rng.normal(),
                "counts": lambda: rng.poisson(size * params["mu"]),
                "unseeded": lambda: size * params["mu"] + random.SystemRandom().gauss(0, 1),
                "coin": lambda: float(random.SystemRandom().random() < params["mu"]),
            }[kind]()
        }

    return model


@pytest.mark.parametrize(
    ("kind", "size", "refused"),
    [
        ("seeded", 1001, True),
        ("seeded", 1000 + 1e-9, False),
        ("counts", 1100, True),
        ("counts", 1000, False),
        ("unseeded", 500, True),
        ("unseeded", 1000, False),
        ("coin", 1000, False),
    ],
)
def test_a_change_in_the_models_own_data_is_noticed(kind, size, refused, tmp_path):
    out, model = tmp_path / "out", reading(str(tmp_path / "size"), kind)
    np.savetxt(tmp_path / "size", [1000])
    run(out, "lhs", 100, model, {"mu": (0.3, 0.7)}, {"y": 500})
    np.savetxt(tmp_path / "size", [size])
    before = contents(out)

    if refused:
        with pytest.raises(calib.InputError, match=r"data has changed.*trust_model"):
            calib.resume(out, model, budget=150)
        assert contents(out) == before
    assert len(calib.resume(out, model, budget=150, trust_model=refused).evaluations) == 150
    assert json.loads((out / "study.json").read_text())["status"] == "finished"
