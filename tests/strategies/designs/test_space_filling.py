import itertools

import numpy as np
import pytest
from scipy import stats

import calib

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def run(strategy, parameters, **options):
    model = calib.Function(lambda params: {"y": params["a"]}, vectorized=True)
    return calib.calibrate(model, parameters, {"y": 0.3}, strategy=strategy, workers=0, **options)


@pytest.mark.parametrize("strategy", ["random", "lhs", "sobol"])
def test_draws_follow_the_priors_under_a_constraint(strategy):
    parameters = {"a": (0, 1), "b": (0, 1), "c": stats.gamma(3)}
    ledger = run(strategy, parameters, budget=4000, constraints=["a < b"]).evaluations

    assert len(ledger) == 4000
    assert stats.kstest(ledger["b"], stats.beta(2, 1).cdf).pvalue > 0.01
    assert stats.kstest(ledger["c"], stats.gamma(3).cdf).pvalue > 0.01


@pytest.mark.parametrize("strategy", ["lhs", "sobol"])
def test_each_slice_of_each_prior_has_one_point(strategy):
    ledger = run(strategy, {"a": (0, 1), "b": stats.norm()}, budget=64).evaluations

    for unit in (ledger["a"], stats.norm.cdf(ledger["b"])):
        assert sorted(np.floor(unit * 64)) == list(range(64))


def test_a_grid_is_every_combination_once():
    parameters = {
        "a": (0, 1),
        "b": {"low": 1, "high": 100, "log": True},
        "n": range(2),
        "kind": ["p", "q"],
    }
    result = run("grid", parameters, budget=40)
    found = result.evaluations[["a", "b", "n", "kind"]].round(9).itertuples(index=False, name=None)

    assert sorted(found) == list(itertools.product([0, 0.5, 1], [1, 10, 100], [0, 1], "pq"))
    assert result.summary["converged"]


def test_a_grid_beyond_the_budget_says_so():
    summary = run("grid", {"a": (0, 1), "b": (0, 1)}, points={"a": 10, "b": 5}, budget=20).summary

    (check,) = (each for each in summary["checks"] if not each["passed"])
    assert not summary["converged"]
    assert (check["code"], check["value"], check["limit"]) == ("whole_grid", 50, 20)
