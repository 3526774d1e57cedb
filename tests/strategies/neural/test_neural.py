"""Learned posteriors against exact ones. Most have three inputs and outputs, to compile once."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import calib
from benchmarks.stochastic_models import SOLVED

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("undrawn"),
    pytest.mark.xdist_group("neural"),
]

PRIORS = {name: stats.norm(0, 2) for name in "abc"}


def means(params):
    return {"y": [params["a"], params["b"], params["a"]]}


def noisy(params, rng):
    return {"y": rng.normal(means(params)["y"])}


def fit(model, observed, priors=PRIORS, **options):
    options = {"strategy": "neural", "budget": 400, "workers": 0} | options
    return calib.calibrate(model, priors, observed, **options)


def assert_near(result, exact, shift=0.3, width=0.2):
    assert result.summary["converged"], result.summary["reason"]
    for name, (mean, sd) in exact.items():
        assert result.posterior[name].mean() == pytest.approx(mean, abs=shift * sd), name
        assert result.posterior[name].std() == pytest.approx(sd, rel=width), name


EXACT = {"a": (3 / 2.25, 2.25**-0.5), "b": (-0.8, 1.25**-0.5), "c": (0, 2)}


@pytest.fixture(scope="module")
def first():
    return fit(noisy, {"y": [1, -1, 2]}, strategy="auto", config={"report": False})


def test_auto_learns_the_posterior_and_ends_with_real_runs_at_its_draws(first):
    last = first.evaluations.tail(60)

    assert_near(first, EXACT)
    assert first.summary["strategy"] == "neural" and not first.summary["warnings"]
    assert first.fit["simulated"].tolist() == pytest.approx(last[["y[0]", "y[1]", "y[2]"]].mean())
    assert last["a"].std() == pytest.approx(EXACT["a"][1], rel=0.3)


def test_reused_runs_serve_other_data_and_confirm_nothing(failed_codes, first):
    result = fit(noisy, {"y": [1, 0, 1]}, budget=0, reuse=first)

    assert result.posterior["b"].mean() == pytest.approx(0, abs=0.25)
    assert not result.summary["converged"] and "confirmed" in failed_codes(result.summary)


@pytest.mark.slow
def test_the_targets_errors_add_to_the_models_noise():
    def quieter(params, rng):
        return {"y": rng.normal(means(params)["y"], 0.6)}

    assert_near(fit(quieter, {"y": {"value": [1, -1, 2], "se": 0.8}}), EXACT)


@pytest.mark.slow
@pytest.mark.parametrize("factors", [[1, 1, 1], [1, 1, 0]])
def test_data_that_the_model_cannot_give_are_noticed(factors):
    def model(params, rng):
        return {"y": noisy(params, rng)["y"] * factors}

    summary = fit(model, {"y": [-4, 0, 4]}, budget=250).summary

    assert not summary["converged"] and summary["metrics"]["unlike_the_model"]
    assert "unlike anything that the model gives" in " ".join(summary["warnings"])


@pytest.mark.slow
def test_a_likelihood_that_is_too_sharp_fails_on_held_out_runs(failed_codes, monkeypatch):
    from calib.strategies.neural.likelihood import LearnedLikelihood

    honest = LearnedLikelihood.of_runs
    monkeypatch.setattr(LearnedLikelihood, "of_runs", lambda *given: 9 * honest(*given))
    summary = fit(noisy, {"y": [1, -1, 2]}).summary

    assert not summary["converged"] and "held_out_coverage" in failed_codes(summary)


def test_a_model_without_noise_has_no_posterior(failed_codes):
    summary = fit(lambda params, rng: means(params), {"y": [1, -1, 1]}).summary

    assert not summary["converged"] and "uncertainty_stated" in failed_codes(summary)
    assert summary["evaluations"] < 100
    with pytest.raises(calib.InputError, match="no noise and the targets no errors"):
        fit(calib.Function(means, noisy=False), {"y": [1, -1, 1]})


@pytest.mark.slow
def test_counts_repeated_outputs_failures_and_an_integer():
    def survey(params, rng):
        if rng.random() < params["prevalence"]:
            raise RuntimeError("the solver gave up")
        ill, visits = rng.binomial(20, params["prevalence"]), rng.poisson(10 * params["sites"])
        return {"ill": ill, "well": 20 - ill, "visits": visits, "asked": 20}

    priors = {"prevalence": (0, 1), "sites": {"low": 1, "high": 12, "integer": True}}
    result = fit(survey, {"ill": 1, "well": 19, "visits": 52, "asked": 20}, priors, budget=800)
    sites, prevalence = np.arange(1, 13), stats.beta(2, 21)
    chances = stats.poisson.pmf(52, 10 * sites)
    sites = stats.rv_discrete(values=(sites, chances / chances.sum()))

    exact = {"prevalence": prevalence, "sites": sites}
    assert_near(result, {name: (each.mean(), each.std()) for name, each in exact.items()})


@pytest.mark.slow
def test_an_outbreak_that_died_out():
    whole, observed = SOLVED["Reed–Frost, 10 generations"], np.zeros(4)
    model = replace(whole, simulate=lambda theta, rng: whole.simulate(theta, rng)[:, :4])
    exact = zip(model.priors, np.transpose(model.exact(observed, 10_000)), strict=True)

    assert_near(model.fit(observed, strategy="neural", budget=1500), dict(exact))


@pytest.mark.slow
def test_a_long_series():
    model = SOLVED["An autoregression of 200 points"]
    observed = model.truth(2)[1]
    exact = zip(model.priors, np.transpose(model.exact(observed, 100_000)), strict=True)

    assert_near(model.fit(observed, strategy="neural", budget=600), dict(exact), 0.6, 0.3)


def test_without_the_extra_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr("calib.strategies.neural.sizes.find_spec", lambda name: None)
    summary = fit(noisy, {"y": [1, -1, 2]}, strategy="auto").summary

    assert summary["strategy"] == "smc" and "calib[neural]" in " ".join(summary["headlines"])
    with pytest.raises(calib.InputError, match=r"pip install 'calib\[neural\]'"):
        fit(noisy, {"y": [1, -1, 2]})
