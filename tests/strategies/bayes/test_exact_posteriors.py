"""The posterior and the evidence against closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

import calib
from calib.strategies.auto import Auto

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("undrawn"),
]


def fit(model, parameters, targets, noisy=False, **settings):
    function = calib.Function(model, vectorized=True, noisy=noisy)
    settings = {"strategy": "bayes", "budget": 2000, "seed": 1, "workers": 0, **settings}
    return calib.calibrate(function, parameters, targets, **settings)


def itself(params):
    return dict(params)


def measured(value, se):
    return {"value": value, "se": se}


def assert_follows(result, name, cdf):
    """A Kolmogorov-Smirnov test at about 0.1%, on the effective size that the study claims."""
    shares = result.posterior.groupby(name)["weight"].sum()
    size = result.summary["metrics"]["effective_draws"]
    assert result.summary["converged"], result.summary["reason"]
    assert size > result.summary["evaluations"] / 8
    assert np.abs(shares.cumsum() - cdf(shares.index.to_numpy())).max() < 2 / np.sqrt(size)


def assert_evidence(result, exact):
    metrics = result.summary["metrics"]
    assert abs(metrics["log_evidence"] - exact) < 4 * metrics["log_evidence_error"] < 0.25


@pytest.mark.parametrize("budget", [300, 2000])
def test_a_beta_prior_on_a_binomial_probability(budget):
    target = {"value": 23, "n": 200, "likelihood": "binomial"}
    result = fit(itself, {"p": stats.beta(2, 5)}, {"p": target}, budget=budget)

    assert_follows(result, "p", stats.beta(25, 182).cdf)
    assert_evidence(result, stats.betabinom(200, 2, 5).logpmf(23))
    assert result.best["p"] == pytest.approx(24 / 205, abs=0.002)


def test_a_narrow_posterior_in_wide_and_unbounded_priors():
    priors = {"a": (-1000, 1000), "b": stats.norm(0, 1000)}
    result = fit(itself, priors, {"a": measured(3, 1e-3), "b": measured(-200, 1e-3)})

    assert_follows(result, "a", stats.norm(3, 1e-3).cdf)
    assert_follows(result, "b", stats.norm(-200, 1e-3).cdf)
    assert_evidence(result, priors["b"].logpdf(-200) - np.log(2000))


def test_data_far_in_the_tail_of_the_prior():
    result = fit(itself, {"a": stats.norm(0, 1)}, {"a": measured(12, 0.1)})

    assert_follows(result, "a", stats.norm(12 / 1.01, 0.1 / np.sqrt(1.01)).cdf)
    assert_evidence(result, stats.norm(0, np.sqrt(1.01)).logpdf(12))


def test_a_posterior_at_a_bound_and_a_parameter_without_data():
    result = fit(itself, {"a": (0, 1), "idle": stats.gamma(2)}, {"a": measured(-0.05, 0.05)})

    assert_follows(result, "a", stats.truncnorm(1, 21, -0.05, 0.05).cdf)
    assert_follows(result, "idle", stats.gamma(2).cdf)
    assert_evidence(result, stats.norm.logsf(1))


def test_heavy_tails():
    target = {"value": 1, "se": 0.1, "df": 1, "likelihood": "student_t"}
    result, exact = fit(itself, {"a": (-99, 101)}, {"a": target}), stats.cauchy(1, 0.1)

    assert_follows(result, "a", exact.cdf)
    assert_evidence(result, np.log((exact.cdf(101) - exact.cdf(-99)) / 200))


@pytest.mark.slow
def test_integers_and_choices():
    shifts = {"none": 0, "some": 0.4, "much": 3}

    def model(params):
        return {"y": params["n"] + params["x"] + pd.Series(params["kind"]).map(shifts).to_numpy()}

    count = {"low": 1, "high": 20, "integer": True}
    priors = {"n": count, "kind": list(shifts), "x": stats.norm(0, 0.3)}
    result = fit(model, priors, {"y": measured(7, 0.4)}, budget=3000)

    cells = pd.DataFrame(itertools.product(range(1, 21), shifts), columns=["n", "kind"])
    cells["mass"] = stats.norm(cells["n"] + cells["kind"].map(shifts), 0.5).pdf(7) / len(cells)
    for name in ("n", "kind"):
        exact = cells.groupby(name)["mass"].sum().cumsum() / cells["mass"].sum()
        assert_follows(result, name, lambda values, exact=exact: exact[values])
    assert_evidence(result, np.log(cells["mass"].sum()))


@pytest.mark.parametrize("width", [0.5, 0.002])
def test_the_evidence_is_under_the_prior_that_constraints_leave(width):
    priors = {"a": stats.norm(0, 1), "b": (0, 1)}
    result = fit(itself, priors, {"a": measured(1, 1)}, constraints=[f"b < {width}"])

    assert_follows(result, "a", stats.norm(0.5, np.sqrt(0.5)).cdf)
    assert_follows(result, "b", stats.uniform(0, width).cdf)
    assert_evidence(result, stats.norm(0, np.sqrt(2)).logpdf(1))


def test_a_constraint_that_cuts_the_posterior():
    target = {"value": 3, "n": 10, "likelihood": "binomial"}
    result = fit(itself, {"a": (0, 1), "b": (0, 1)}, {"a": target}, constraints=["a < b"])

    # The smaller of two uniform values has the prior beta(1, 2).
    assert_follows(result, "a", stats.beta(4, 9).cdf)
    assert_evidence(result, stats.betabinom(10, 1, 2).logpmf(3))


def test_a_dirichlet_prior_on_multinomial_shares():
    counts, prior = [30, 5, 15], [2, 1, 3]
    targets = {"shares": {"value": counts, "likelihood": "multinomial"}}
    result = fit(itself, {"shares": stats.dirichlet(prior)}, targets)

    for name, own in zip(result.posterior.columns[:3], np.add(counts, prior), strict=True):
        assert_follows(result, name, stats.beta(own, 56 - own).cdf)
    assert_evidence(result, stats.dirichlet_multinomial(prior, 50).logpmf(counts))


def test_a_correlated_prior_carries_the_data_to_another_parameter():
    prior = stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]])
    result = fit(lambda params: {"y": params["x"][:, 0]}, {"x": prior}, {"y": measured(2, 0.5)})

    second = result.posterior.columns[1]
    assert_follows(result, second, stats.norm(1.6 / 1.25, np.sqrt(1 - 0.64 / 1.25)).cdf)
    assert_evidence(result, stats.norm(0, np.sqrt(1.25)).logpdf(2))


def test_a_failed_run_has_a_likelihood_of_zero():
    def model(params):
        return {"y": np.where(params["a"] > 0.5, np.nan, params["a"])}

    result = fit(model, {"a": (0, 1)}, {"y": measured(0.5, 0.05)})

    assert result.summary["failed"] > 0
    assert_follows(result, "a", stats.truncnorm(-10, 0, 0.5, 0.05).cdf)
    assert_evidence(result, np.log(0.5))


def test_a_fitted_dispersion():
    counts, prior = np.array([3, 19, 8, 31, 12, 5, 14, 22]), stats.loguniform(0.3, 100)
    target = {"value": list(counts), "likelihood": "negative_binomial", "dispersion": "k"}
    result = fit(
        lambda params: {"y": np.outer(params["mean"], np.ones(8))},
        {"mean": (1, 60), "k": prior},
        {"y": target},
    )

    quantiles = (np.arange(400) + 0.5) / 400
    mean, k = 1 + 59 * quantiles[:, None, None], prior.ppf(quantiles)[:, None]
    logs = stats.nbinom.logpmf(counts, k, k / (k + mean)).sum(axis=2)
    shares = np.exp(logs - logsumexp(logs)).sum(axis=0).cumsum()
    assert_follows(result, "k", lambda k: np.interp(prior.cdf(k), quantiles + 1 / 800, shares))
    assert_evidence(result, logsumexp(logs) - np.log(logs.size))


def test_a_likelihood_of_the_users_own():
    def exponential(simulated, observed, params):
        return 5 * np.log(simulated["rate"]) - simulated["rate"] * observed["rate"]

    result = fit(itself, {"rate": stats.gamma(2)}, {"rate": 9.0}, likelihood=exponential)

    assert_follows(result, "rate", stats.gamma(7, scale=0.1).cdf)
    evidence = integrate.quad(lambda r: r**5 * np.exp(-9 * r) * stats.gamma(2).pdf(r), 0, 20)[0]
    assert_evidence(result, np.log(evidence))


@pytest.mark.parametrize(("noise", "warned"), [(0.3, True), (0.02, False)])
def test_a_models_noise_is_measured_and_counts_as_real_variation(noise, warned):
    def model(params, rng):
        return {"y": rng.normal(params["a"], noise)}

    result = fit(model, {"a": (-5, 5)}, {"y": measured(1, 0.4)}, noisy=True)

    assert_follows(result, "a", stats.norm(1, np.hypot(noise, 0.4)).cdf)
    assert_evidence(result, np.log(0.1))
    assert result.summary["metrics"]["noise_to_error"] == pytest.approx(noise / 0.4, rel=0.5)
    assert ("noise=sampling" in " ".join(result.summary["warnings"])) == warned


def test_runs_that_were_spent_before_it_began():
    priors, targets = {"a": (-5, 5)}, {"a": measured(1, 0.1)}
    result = fit(itself, priors, targets, noisy=True, strategy=Auto(if_noisy="smc"), budget=1000)

    assert result.evaluations["a"][:4].nunique() == 2
    assert result.summary["strategy"] == "bayes" and result.summary["evaluations"] == 1000
    assert_follows(result, "a", stats.norm(1, 0.1).cdf)
    assert_evidence(result, np.log(0.1))


def test_a_raised_budget_mends_a_study_that_fell_short(failed_codes, tmp_path):
    priors = dict.fromkeys("abcd", (-100, 100))
    short = fit(itself, priors, dict.fromkeys(priors, measured(1, 0.01)), budget=60, out=tmp_path)
    first, model = short.evaluations, calib.Function(itself, vectorized=True, noisy=False)
    longer = calib.resume(tmp_path, model, budget=2500)

    assert not short.summary["converged"] and "effective_size" in failed_codes(short.summary)
    pd.testing.assert_frame_equal(longer.evaluations[:60], first)
    assert_follows(longer, "d", stats.norm(1, 0.01).cdf)
    assert_evidence(longer, -4 * np.log(200))
