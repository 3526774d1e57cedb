import numpy as np
import pandas as pd
import pytest
from pytest import approx

from calib.errors import InputError
from calib.problem.search import Outcome, Posterior, Strategy

PRIOR, OBSERVED = {"mu": (-5, 5)}, {"y": 1.0}


def toy(params, rng):
    return {"y": rng.normal(params["mu"], 0.5)}


class Formula(Strategy):
    """The toy's exact posterior, or a distortion of it."""

    width: float = 1.0
    shift: float = 0.0

    def run(self, search):
        draws = search.rng.normal(
            search.problem.targets.values[0] + self.shift, self.width / 2, 2000
        )
        draws = np.clip(draws, -5, 5) if (np.abs(draws) > 5).all() else draws[np.abs(draws) <= 5]
        weights = np.full(len(draws), 1 / len(draws))
        return Outcome(
            True, "", posterior=Posterior(draws[:, None], weights, draws[:, None], draws)
        )


@pytest.mark.parametrize(
    ("method", "verdict", "coverage"),
    [
        (Formula(), "consistent", 0.9),
        (Formula(width=0.5), "too narrow", 0.59),
        (Formula(width=2), "too wide", 1.0),
        (Formula(width=1.4, shift=0.3), "biased", 0.95),
    ],
)
def test_it_passes_the_exact_posterior_and_catches_dishonest_ones(
    diagnose, method, verdict, coverage
):
    result = diagnose("coverage", toy, PRIOR, OBSERVED, method=method, datasets=200)
    assert result.files["coverage.csv"]["verdict"].tolist() == [verdict]
    assert result.metrics["coverage"] == approx(coverage, abs=0.08)
    dishonest = verdict in ("too narrow", "biased")
    assert result.metrics["honest"] == (not dishonest)
    assert any(verdict in each for each in result.warnings) == dishonest


def test_it_catches_a_real_method_that_keeps_too_few_draws(diagnose):
    result = diagnose("coverage", toy, PRIOR, OBSERVED, options={"samples": 4}, budget=30_000)
    assert "too narrow for mu" in result.headlines[0]


@pytest.mark.parametrize("method", ["rejection", "mcmc", "smc", "imabc"])
def test_every_method_follows_each_simulated_data_set_within_the_budget(diagnose, method):
    result = diagnose("coverage", toy, PRIOR, OBSERVED, method=method, datasets=5, budget=5000)
    table = result.files["coverage_datasets.csv"]
    assert len(table) == 5
    assert table["truth"].std() > 1.5
    assert table["median"].tolist() == approx(table["truth"].tolist(), abs=1.6)
    assert result.evaluations <= 5000
    assert "honest" not in result.metrics and not result.converged
    assert [(each["code"], each["value"]) for each in result.checks] == [("datasets", 5)]


@pytest.mark.slow
def test_integers_failures_and_a_relative_distance_leave_it_fair(diagnose):
    def heads(params, rng):
        return {"y": np.where(params["n"] == 3, np.nan, rng.binomial(params["n"], 0.5))}

    settings = {"options": {"epsilon": 1e-6}, "distance": "relative", "datasets": 150}
    result = diagnose("coverage", heads, {"n": range(1, 7)}, {"y": 2.0}, budget=120_000, **settings)
    assert result.files["coverage.csv"]["verdict"].tolist() == ["consistent"]
    assert result.metrics["coverage"] == approx(0.9, abs=0.06)


def test_a_model_without_noise_gets_its_targets_measurement_error(diagnose):
    targets = pd.DataFrame({"name": ["y"], "value": [1.0], "se": [0.5]})

    def exact(params, rng):
        return {"y": params["mu"]}

    verdicts = [
        diagnose(
            "coverage", exact, PRIOR, targets, noisy=False, method=Formula(), measurement_error=on
        )
        .files["coverage.csv"]["verdict"]
        .item()
        for on in (None, False)
    ]
    assert verdicts == ["consistent", "too wide"]


def test_a_posterior_that_is_only_the_prior_is_called_out(diagnose):
    result = diagnose("coverage", toy, PRIOR | {"idle": (0, 1)}, OBSERVED, datasets=20)
    assert any("intervals of idle are about as wide" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "smcc"}, "Did you mean 'smc'"),
        ({"options": {"epsilom": 1}}, "Did you mean 'epsilon'"),
        ({"method": "lhs"}, "gives no posterior"),
        ({"method": "pilot"}, "gives no posterior"),
        ({"datasets": 50, "budget": 100}, "at least 550"),
        ({"measurement_error": True}, "needs targets with an se"),
    ],
)
def test_refusals(diagnose, settings, message):
    with pytest.raises(InputError, match=message):
        diagnose("coverage", toy, PRIOR, OBSERVED, **settings)


def exact(params):
    return {"y": params["mu"]}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rejection", "smc"])
def test_data_are_drawn_from_a_stated_likelihood(diagnose, method):
    targets = {"y": {"value": 9, "n": 20, "likelihood": "binomial"}}
    settings = {"method": method, "datasets": 60, "budget": 60_000, "noisy": False}
    result = diagnose("coverage", exact, {"mu": (0, 1)}, targets, **settings)
    trials = result.files["coverage_datasets.csv"]

    assert result.files["coverage.csv"]["verdict"].tolist() == ["consistent"]
    # The beta posteriors of the 21 equally likely counts have 90% intervals this wide on average.
    assert (trials["high"] - trials["low"]).mean() == approx(0.27, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bayes", "auto"])
def test_a_bare_standard_error_is_drawn_for_a_method_that_assumes_it(diagnose, method):
    targets = {"y": {"value": 1.0, "se": 0.5}}
    result = diagnose("coverage", exact, PRIOR, targets, method=method, datasets=25, budget=11_000)
    trials = result.files["coverage_datasets.csv"]

    assert result.metrics["honest"]
    assert (trials["median"] - trials["truth"]).std() == approx(0.5, abs=0.17)
