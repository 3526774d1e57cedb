"""Strategies on a hierarchy and a walk whose posterior is normal, and so has a closed form."""

import numpy as np
import pytest

import calib
from calib.config.planner import make_plan
from calib.strategies.optimisers.tuning.optuna_adapter import points_of, proposals_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PARAMETERS = {
    "m": "norm(0, 1)",
    "r": {"prior": "norm(m, 0.5)", "index": ["seen", "unseen"]},
    "w": {"prior": "norm(m, 0.5)", "size": 2, "walk": 0.5},
    "rate": "exp(r)",
}
NAMES = ["m", "r[seen]", "r[unseen]", "w[0]", "w[1]"]
TARGETS = {"a": {"value": 1.5, "se": 0.7}, "b": {"value": 0.2, "se": 0.7}}


def simulate(params):
    return {"a": np.log(params["rate"]["seen"]), "b": params["w"][:, 1]}


def fit(parameters=PARAMETERS, targets=TARGETS, **settings):
    model = calib.Function(simulate, vectorized=True, noisy=False)
    return calib.calibrate(model, parameters, targets, likelihood="normal", workers=0, **settings)


def assert_exact(result):
    factor = np.diag([1, 0.5, 0.5, 0.5, 0.5])
    factor[:, 0], factor[4, 3] = 1, 0.5
    prior, seen = factor @ factor.T, [1, 4]
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + 0.49 * np.eye(2))
    sd = np.sqrt(np.diag(prior - gain @ prior[seen]))
    draws, weights = result.posterior[NAMES].to_numpy(), result.posterior["weight"].to_numpy()
    mean = np.average(draws, axis=0, weights=weights)
    assert np.abs((mean - gain @ [1.5, 0.2]) / sd).max() < 0.15
    assert np.sqrt(np.diag(np.cov(draws.T, aweights=weights))) == pytest.approx(sd, rel=0.12)


@pytest.mark.parametrize(
    ("strategy", "budget"), [("rejection", 40_000), ("bayes", 2000), ("emulator", 100)]
)
def test_the_posterior_pools_a_group_without_data(strategy, budget):
    assert_exact(fit(strategy=strategy, budget=budget))


@pytest.mark.slow
def test_runs_are_reweighted_from_another_hierarchy():
    wider = PARAMETERS | {"r": PARAMETERS["r"] | {"prior": "t(4, m + 0.3, 0.7)"}}
    result = fit(strategy="bayes", budget=300, reuse=fit(wider, strategy="bayes", budget=2000))
    assert result.summary["metrics"]["reused"] > 1000
    assert_exact(result)


@pytest.mark.slow
def test_a_posterior_is_the_next_prior_with_its_derived_vectors():
    first = fit(targets={"a": TARGETS["a"]}, strategy="bayes", budget=2000)
    second = fit(first, {"b": TARGETS["b"]}, strategy="bayes", budget=2000)
    assert_exact(second)
    assert second.best["rate[seen]"] == pytest.approx(np.exp(second.best["r[seen]"]))


def test_sensitivity_moves_children_with_their_parent():
    metrics = fit(targets={"b": TARGETS["b"]}, strategy="sensitivity", budget=6000).summary[
        "metrics"
    ]
    effects = [metrics[f"effect/{name}"] for name in NAMES]
    assert effects == pytest.approx([4 / 6, 0, 0, 1 / 6, 1 / 6], abs=0.07)


def test_optuna_searches_a_child_given_a_parent_that_keeps_its_own_scale():
    config = {"model": {"command": ["true"]}, "targets": {"y": 0}, "strategy": "random"}
    declared = {"top": (10, 20), "x": "uniform(0, top)"}
    space = make_plan(config | {"parameters": declared}).main.problem().space
    assert points_of(space, [{"top": 12, "x": 0.5}])[0] == pytest.approx([12, 6])
    assert proposals_of(space, np.array([[12.0, 3.0]])) == [pytest.approx({"top": 12, "x": 0.25})]
