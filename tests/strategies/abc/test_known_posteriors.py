"""Each method against posteriors that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

import calib
from benchmarks import abc_coverage, sbibm
from calib.problem.findings import Findings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

METHODS = {
    "rejection": {"strategy": "rejection", "budget": 100_000},
    "mcmc": {"strategy": "mcmc", "budget": 20_000, "chains": 12},
    "smc": {"strategy": "smc", "budget": 20_000},
    "moves": {"strategy": "smc", "budget": 40_000, "method": "moves", "samples": 1000},
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def fit(model, parameters, targets, **settings):
    function = calib.Function(model, vectorized=True)
    return calib.calibrate(function, parameters, targets, workers=0, **{"seed": 1, **settings})


def shifted(params, rng):
    return {"y": rng.normal(params["mu"], 0.5)}


def assert_follows(result, name, cdf):
    """A Kolmogorov-Smirnov test at about 0.1%, on the effective size that the study claims."""
    posterior = result.posterior.sort_values(name)
    size = result.summary["metrics"]["effective_sample_size"]
    gap = np.abs(posterior["weight"].cumsum() - cdf(posterior[name])).max()
    assert result.summary["converged"], result.summary["reason"]
    assert size > 150
    assert gap < 2 / np.sqrt(size)


@every_method
def test_a_normal_prior_pulls_the_posterior(method):
    result = fit(shifted, {"mu": stats.norm(0, 0.5)}, {"y": 1.0}, **method)
    assert_follows(result, "mu", stats.norm(0.5, np.sqrt(0.125)).cdf)


@every_method
def test_a_gamma_prior_on_a_poisson_rate(method):
    def counts(params, rng):
        return {"y": rng.poisson(2 * params["rate"])}

    result = fit(counts, {"rate": stats.gamma(2)}, {"y": 7}, **method)
    assert_follows(result, "rate", stats.gamma(9, scale=1 / 3).cdf)


@every_method
@pytest.mark.parametrize("adjust", ["none", "linear"])
def test_a_posterior_against_a_bound(method, adjust):
    result = fit(shifted, {"mu": (0, 5)}, {"y": 0.0}, adjust=adjust, **method)
    assert result.posterior["mu"].min() >= 0
    assert_follows(result, "mu", stats.halfnorm(0, 0.5).cdf)


@every_method
def test_two_separate_modes_keep_their_shares(method):
    def folded(params, rng):
        return {"y": rng.normal(np.maximum(params["mu"], -3 * params["mu"]), 0.2)}

    def cdf(mu):
        return 0.25 * stats.norm.cdf(mu, -1, 0.2 / 3) + 0.75 * stats.norm.cdf(mu, 3, 0.2)

    assert_follows(fit(folded, {"mu": (-5, 5)}, {"y": 3.0}, **method), "mu", cdf)


@every_method
def test_a_constraint_cuts_the_prior(method):
    def first(params, rng):
        return {"y": rng.binomial(4, params["a"])}

    parameters = {"a": (0, 1), "b": (0, 1)}
    result = fit(first, parameters, {"y": 2}, constraints=["b < a"], **method)
    assert (result.posterior["b"] < result.posterior["a"]).all()
    assert_follows(result, "a", stats.beta(4, 3).cdf)


@every_method
def test_a_choice_gets_its_posterior_probabilities(method):
    def model(params, rng):
        return {"y": rng.binomial(5, params["chance"].astype(float))}

    chances = [0.7, 0.2, 0.5]
    result = fit(model, {"chance": {"choices": chances}}, {"y": 3}, **method)
    exact = stats.binom.pmf(3, 5, chances)
    shares = result.posterior.groupby("chance")["weight"].sum()[chances]
    assert shares.to_numpy() == pytest.approx(exact / exact.sum(), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "variance"), [("gaussian", 1), ("uniform", 1 / 3), ("epanechnikov", 1 / 5)]
)
def test_a_kernel_adds_its_own_variance(kernel, variance):
    result = fit(shifted, {"mu": (-9, 9)}, {"y": 1.0}, kernel=kernel, h=1.5, **METHODS["mcmc"])
    assert result.posterior["mu"].var() == pytest.approx(0.25 + 1.5**2 * variance, rel=0.1)


@pytest.mark.slow
def test_a_lone_chain_is_right_too():
    settings = {"strategy": "mcmc", "h": 0.5, "chains": 1, "steps": 4000, "burn_in": 500, "thin": 5}
    result = fit(shifted, {"mu": stats.norm(0, 0.5)}, {"y": 1.5}, **settings)
    assert len(result.posterior) == 700
    assert_follows(result, "mu", stats.norm(0.5, np.sqrt(1 / 6)).cdf)


@pytest.mark.slow
def test_adapting_the_proposal_does_not_narrow_the_posterior():
    ratios = []
    for seed in range(15):
        result = fit(shifted, {"mu": (-5, 5)}, {"y": 1.0}, budget=10_000, seed=seed)
        variance = result.posterior["weight"] @ (result.posterior["mu"] - 1) ** 2
        ratios.append(variance / (0.25 + result.summary["metrics"]["epsilon"] ** 2 / 3))
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_smc_moves_by_itself_with_dozens_of_parameters():
    names = [f"p{each}" for each in range(30)]
    result = fit(
        lambda params, rng: {f"y{name}": params[name] for name in names},
        dict.fromkeys(names, (-1, 1)),
        {f"y{name}": 0.1 for name in names},
        epsilon=0.8,
        samples=400,
        budget=200_000,
    )
    # The posterior is uniform in a ball, whose variance along any axis is r² / (d + 2).
    draws = result.posterior[names]
    assert result.summary["converged"]
    assert len(draws.drop_duplicates()) == len(draws) > 350
    assert np.linalg.norm(draws - 0.1, axis=1).max() < 0.8
    assert draws.var().mean() == pytest.approx(0.8**2 / 32, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"strategy": "rejection", "budget": 4000, "adjust": "linear"},
        {"strategy": "smc", "budget": 1000},
        {"strategy": "mcmc", "budget": 1000, "chains": 24},
        {"strategy": "imabc", "budget": 1500, "batch": 700},
    ],
    ids=lambda settings: settings["strategy"],
)
def test_intervals_cover_the_truth_over_200_data_sets(settings, monkeypatch):
    monkeypatch.setattr("calib.study.conclusion.describe_posterior", lambda *_: Findings())
    assert 0.85 <= abc_coverage.coverage(fresh=0, **settings).mean() <= 0.95


@pytest.mark.slow
def test_a_classifier_cannot_tell_the_sbibm_mixture_from_its_reference(reference):
    task, scores = "gaussian_mixture", []
    for observation in (1, 2, 3):
        result = sbibm.fit(task, observation, budget=100_000, adjust="linear")
        scores.append(sbibm.c2st(sbibm.exact_draws(task, observation), sbibm.resampled(result)))
    assert np.mean(scores) <= 0.56


@pytest.mark.slow
@pytest.mark.parametrize("task", ["two_moons", "gaussian_linear"])
def test_sbibm_reference_posteriors(reference, task):
    result = sbibm.fit(task, 1, budget=100_000, adjust="linear")
    assert result.summary["metrics"]["effective_sample_size"] > 2500
    gaps = stats.ks_2samp(sbibm.exact_draws(task, 1), sbibm.resampled(result)).statistic
    assert gaps.max() < 0.08
