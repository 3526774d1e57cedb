"""Problems that break other ABC packages, and what a study says when it falls short."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import calib
from calib.errors import InputError
from calib.strategies.abc.moves import AdaptiveMove

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

every_method = pytest.mark.parametrize(
    "method",
    [{"strategy": "rejection"}, {"strategy": "mcmc", "chains": 16}, {"strategy": "smc"}],
    ids=lambda method: method["strategy"],
)


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr("calib.study.conclusion.publish", lambda page, out: None)


def toy(params, rng):
    return {"y": rng.normal(params["mu"], 0.5)}


def fit(model=toy, parameters=None, targets=None, **settings):
    return calib.calibrate(
        calib.Function(model, vectorized=True),
        parameters or {"mu": (-5, 5)},
        targets or {"y": 1.0},
        workers=0,
        **{"budget": 8000, **settings},
    )


def moments(result, name="mu"):
    weights, values = result.posterior["weight"], result.posterior[name]
    return weights @ values, np.sqrt(weights @ (values - weights @ values) ** 2)


def said(result, words):
    return any(words in warning for warning in result.summary["warnings"])


@every_method
def test_failed_simulations_leave_the_tolerance_finite(method):
    def half(params, rng):
        return {"y": np.where(params["mu"] < 0, np.nan, toy(params, rng)["y"])}

    result = fit(half, **method)
    metrics = result.summary["metrics"]
    exact = stats.truncnorm(-2, 8, 1, 0.5)
    assert 0 < metrics.get("epsilon", metrics.get("h")) < 0.3
    assert result.posterior["mu"].min() >= 0
    assert moments(result) == pytest.approx((exact.mean(), exact.std()), abs=0.1)


@every_method
@pytest.mark.parametrize("adjust", ["none", "linear"])
def test_constant_outputs_change_nothing_and_are_named(method, adjust):
    def padded(params, rng):
        return toy(params, rng) | {"zero": 0 * params["mu"], "flat": 0 * params["mu"] - 0.087}

    settings = {"distance": "mad", "adjust": adjust, "budget": 3000, **method}
    result = fit(padded, targets={"y": 1.0, "zero": 0.0, "flat": -0.087}, **settings)
    pd.testing.assert_frame_equal(result.posterior, fit(**settings).posterior)
    assert any("zero" in text and "flat" in text for text in result.summary["warnings"])


@every_method
def test_the_scale_of_a_prior_does_not_matter(method):
    def posterior(low, width):
        def model(params, rng):
            unit = {name: (params[name] - low[name]) / width[name] for name in low}
            return {"x": rng.normal(unit["a"], 0.1), "y": rng.normal(unit["a"] + unit["b"], 0.1)}

        bounds = {name: (low[name], low[name] + width[name]) for name in low}
        result = fit(model, bounds, {"x": 0.3, "y": 1.0}, adjust="linear", budget=3000, **method)
        return (result.posterior[["a", "b"]] - pd.Series(low)) / pd.Series(width)

    extreme = posterior({"a": 0, "b": 1e5}, {"a": 1e-12, "b": 1e9 - 1e5})
    pd.testing.assert_frame_equal(extreme, posterior({"a": 0, "b": 0}, {"a": 1, "b": 1}))


@pytest.mark.parametrize("method", ["importance", "moves"])
def test_eight_parameters_with_ten_particles(method):
    names = list("abcdefgh")
    result = fit(
        lambda params, rng: {f"y{name}": rng.normal(params[name], 0.1) for name in names},
        dict.fromkeys(names, (0, 1)),
        {f"y{name}": 0.5 for name in names},
        population=10,
        method=method,
    )
    assert np.isfinite(result.posterior).all(axis=None)
    assert result.posterior["weight"].sum() == pytest.approx(1)
    assert not result.summary["converged"]


@every_method
def test_a_noiseless_ridge(method):
    def ridge(params, rng):
        return {"y": params["a"] + params["b"]}

    result = fit(ridge, {"a": (0, 1), "b": (0, 1)}, {"y": 0.8}, **method)
    assert np.isfinite(result.posterior["weight"]).all()
    assert (result.posterior["a"] + result.posterior["b"]).mean() == pytest.approx(0.8, abs=0.01)
    assert moments(result, "a") == pytest.approx((0.4, 0.8 / np.sqrt(12)), abs=0.05)
    assert said(result, "no noise")


@every_method
def test_a_binomial_count_of_trials(method):
    def heads(params, rng):
        return {"y": rng.binomial(params["n"], 0.5)}

    result = fit(heads, {"n": stats.randint(1, 21)}, {"y": 5}, budget=20_000, **method)
    trials = np.arange(1, 21)
    exact = special.comb(trials, 5) / 2.0**trials
    shares = result.posterior.groupby("n")["weight"].sum().reindex(trials, fill_value=0)
    assert result.summary["converged"]
    assert shares.to_numpy() == pytest.approx(exact / exact.sum(), abs=0.03)
    assert not shares[:4].any()


@pytest.mark.parametrize(
    "method",
    [
        {"strategy": "rejection", "epsilon": 0.5},
        {"strategy": "smc", "epsilon": 0.5},
        {"strategy": "smc", "epsilon": 0.5, "method": "moves"},
        {"strategy": "mcmc", "h": 0.5, "kernel": "uniform"},
    ],
)
def test_a_tolerance_out_of_reach(method):
    result = fit(lambda p, rng: {"y": 1 + p["mu"] ** 2}, targets={"y": 0.0}, budget=2000, **method)
    assert result.summary["evaluations"] <= 2000
    assert not result.summary["converged"]
    assert "0.5" in result.summary["reason"]
    assert "closest" in result.summary["reason"]
    assert len(result.posterior) > 10
    assert result.posterior["mu"].abs().max() < 0.5


def test_a_wide_tolerance_is_said_unless_adjusted():
    wide = {"strategy": "rejection", "epsilon": 1.5}
    assert said(fit(**wide), "tolerance is still wide")
    assert not said(fit(**wide, adjust="linear"), "wide")
    assert not said(fit(strategy="rejection", epsilon=0.1), "wide")


def test_a_small_mode_survives_a_long_descent():
    def folded(params, rng):
        return {"y": rng.normal(np.maximum(params["mu"], -19 * params["mu"]), 0.001)}

    for seed in range(5):
        draws = fit(folded, targets={"y": 2.0}, budget=10_000, seed=seed).posterior
        assert draws["weight"][draws["mu"] < 0].sum() == pytest.approx(0.05, abs=0.03)


def test_chains_that_cannot_cross_between_modes_say_so(failed_codes, monkeypatch):
    def walk_only(mover):
        mover._chances = np.array([0.5, 0.5, 0, 0, 0, 0, 0])

    def shape_like(mover, mixture, original=AdaptiveMove.shape_like):
        original(mover, mixture)
        walk_only(mover)

    def square(params, rng):
        return {"y": rng.normal(params["mu"] ** 2, 0.3)}

    monkeypatch.setattr(AdaptiveMove, "shape_like", shape_like)
    monkeypatch.setattr(AdaptiveMove, "tune", walk_only)
    for chains, code in ((1, "lost_mode"), (8, "r_hat")):
        result = fit(square, targets={"y": 9.0}, strategy="mcmc", h=0.2, steps=400, chains=chains)
        assert not result.summary["converged"]
        assert code in failed_codes(result.summary)


def test_stuck_chains_are_not_converged():
    result = fit(strategy="mcmc", h=0.002, steps=300)
    assert not result.summary["converged"]
    assert result.summary["metrics"]["effective_sample_size"] < 30


def test_smc_follows_a_list_of_tolerances(tmp_path, no_page):
    result = fit(epsilon=[2, 1, 0.5, 0.2], samples=300, out=tmp_path / "study")
    trace = pd.read_csv(tmp_path / "study" / "trace.csv")
    assert trace["value"][trace["name"] == "epsilon"].round(9).unique().tolist() == [2, 1, 0.5, 0.2]
    assert result.summary["converged"]
    assert result.summary["evaluations"] < 8000


def test_smc_stops_at_a_floor_on_acceptance():
    result = fit(epsilon=1e-5, min_acceptance=0.05, budget=100_000, samples=300)
    assert not result.summary["converged"]
    assert "0.05 of the simulations" in result.summary["reason"]
    assert result.summary["evaluations"] < 30_000


def test_rejection_keeps_the_first_draws_within_the_tolerance():
    result = fit(strategy="rejection", epsilon=0.2, samples=50, fresh=0)
    ledger = result.evaluations
    assert result.posterior["mu"].tolist() == ledger["mu"][ledger["distance"] < 0.2][:50].tolist()


def test_fresh_simulations_spread_as_the_predictive_does(tmp_path, no_page):
    fit(fresh=1000, budget=20_000, out=tmp_path / "study")
    row = pd.read_csv(tmp_path / "study" / "fresh.csv").iloc[0]
    assert row["accepted_high"] - row["accepted_low"] < 0.3
    assert row["fresh_high"] - row["fresh_low"] == pytest.approx(3.29 * np.sqrt(0.5), rel=0.1)


@every_method
def test_a_raised_budget_goes_on_from_the_last(method, tmp_path, no_page):
    first = fit(budget=2000, out=tmp_path / "study", **method)
    before = first.evaluations
    second = calib.resume(tmp_path / "study", toy, budget=10_000, workers=0)
    pd.testing.assert_frame_equal(second.evaluations[:2000], before)
    sizes = [each.summary["metrics"]["effective_sample_size"] for each in (first, second)]
    assert sizes[1] > 1.5 * sizes[0]
    assert moments(second) == pytest.approx((1, 0.5), abs=0.12)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"epsilon": [1, 2]}, "must fall"),
        ({"samples": 10, "population": 20}, "one setting"),
        ({"strategy": "mcmc", "steps": 100, "burn_in": 100}, "leaves no draw"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        fit(**settings)
