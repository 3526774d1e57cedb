"""Posteriors of a dozen parameters and more, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib
from benchmarks import large_hierarchies
from calib.stats.weighted import weighted_mean, weighted_sd

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("undrawn"),
]

SIZE = 12
NORMAL = {"x": {"prior": "norm(0, 1)", "size": SIZE}}
VALUES = np.linspace(-1, 1, SIZE)
TARGETS = {"y": {"value": VALUES.tolist(), "se": 0.5}}
EXACT = stats.norm(0.8 * VALUES, 0.2**0.5)
LOG_EVIDENCE = stats.norm.logpdf(VALUES, 0, 1.25**0.5).sum()
NAMES = [f"x[{each}]" for each in range(SIZE)]


def identity(params):
    return {"y": params["x"]}


def fit(model=identity, parameters=NORMAL, targets=TARGETS, noisy=False, **settings):
    function = calib.Function(model, vectorized=True, noisy=noisy)
    settings = {"strategy": "bayes", "budget": 1600, "seed": 1, "workers": 0, **settings}
    return calib.calibrate(function, parameters, targets, **settings)


def failures(result):
    return [each["code"] for each in result.summary["checks"] if not each["passed"]]


def assert_moments(result, names, means, sds, by_chains=True):
    """Within four standard errors, by the effective size that the study claims."""
    metrics, weights = result.summary["metrics"], result.posterior["weight"].to_numpy()
    draws, error = result.posterior[names].to_numpy(float), metrics["effective_draws"] ** -0.5

    assert result.summary["converged"], result.summary["reason"]
    assert ("r_hat" in metrics) == by_chains
    assert np.abs((weighted_mean(draws, weights) - means) / sds).max() < 4 * error
    assert np.abs(weighted_sd(draws, weights) / sds - 1).max() < 3.5 * error


def assert_evidence(result, exact):
    metrics = result.summary["metrics"]
    assert metrics["log_evidence_error"] < 0.1
    assert abs(metrics["log_evidence"] - exact) < 4 * metrics["log_evidence_error"]


def test_parameters_that_the_model_ignores_keep_their_priors():
    result = fit(parameters={**NORMAL, "idle": {"prior": "gamma(3)", "size": 2}})

    assert_moments(result, NAMES, EXACT.mean(), EXACT.std())
    assert_moments(result, ["idle[0]", "idle[1]"], 3, 3**0.5)
    assert_evidence(result, LOG_EVIDENCE)
    assert result.summary["metrics"]["inputs_read"] == SIZE


@pytest.mark.parametrize("error", [8.0, 0.01], ids=["weak data", "strong data"])
def test_a_declared_hierarchy_is_right_however_much_the_data_say(error):
    data = large_hierarchies.simulated(SIZE, 4, error)
    model = large_hierarchies.declared(*data)
    result = model.fit(budget=2000, seed=1)
    mean, sd = model.errors(result.posterior, large_hierarchies.exact_draws(*data))

    assert result.summary["converged"] and result.summary["metrics"]["effective_draws"] > 1000
    assert mean < 0.12 and sd < 12
    assert result.summary["metrics"]["inputs_read"] == SIZE


def test_a_model_may_read_a_hyperparameter():
    priors = {"mu": {"prior": "norm(0, 1)"}, "x": {"prior": "norm(mu, 1)", "size": SIZE}}
    result = fit(lambda params: {"y": params["x"] - 2 * params["mu"][:, None]}, priors)
    precision = 1 + SIZE / 1.25

    assert_moments(result, ["mu"], -VALUES.sum() / 1.25 / precision, precision**-0.5)
    assert result.summary["metrics"]["inputs_read"] == SIZE + 1


@pytest.mark.parametrize("how", ["constraint", "failure"])
def test_a_wall_through_the_posterior_truncates_it(how):
    def model(params):
        return {"y": np.where(params["x"][:, :1] > -0.5, params["x"], np.nan)}

    result = fit(constraints=["x[0] > -0.5"]) if how == "constraint" else fit(model, budget=2500)
    low = np.where(np.arange(SIZE), -np.inf, (-0.5 - EXACT.mean()) / EXACT.std())
    exact = stats.truncnorm(low, np.inf, EXACT.mean(), EXACT.std())
    # A constraint is a part of the prior, and a failure a part of the likelihood.
    allowed = stats.norm.logsf(-0.5) if how == "constraint" else 0

    assert_moments(result, NAMES, exact.mean(), exact.std())
    assert_evidence(result, LOG_EVIDENCE + stats.norm.logsf(low[0]) - allowed)


@pytest.mark.slow
def test_integers_and_choices_get_their_exact_probabilities():
    shifts = {"a": 0.0, "b": 1.0, "c": -2.0}

    def model(params):
        moved = params["x"].copy()
        moved[:, 0] += params["n"]
        moved[:, 1] += [shifts[each] for each in params["kind"]]
        return {"y": moved}

    others = {"n": {"low": -3, "high": 3, "integer": True}, "kind": {"choices": list(shifts)}}
    result = fit(model, NORMAL | others, budget=4000)

    assert result.summary["converged"], result.summary["reason"]
    for name, levels, moves, value in [
        ("n", range(-3, 4), np.arange(-3, 4), VALUES[0]),
        ("kind", shifts, list(shifts.values()), VALUES[1]),
    ]:
        exact = stats.norm.pdf(value, moves, 1.25**0.5)
        found = result.posterior.groupby(name)["weight"].sum().reindex(levels, fill_value=0)
        assert found.to_numpy() == pytest.approx(exact / exact.sum(), abs=0.045)


@pytest.mark.slow
def test_shares_under_a_multinomial_are_dirichlet():
    counts = np.arange(14) * 5
    result = fit(
        lambda params: {"y": params["p"]},
        {"p": stats.dirichlet(np.full(14, 2.0))},
        {"y": counts.tolist()},
        likelihood="multinomial",
        budget=3000,
    )
    exact = stats.dirichlet(2 + counts)

    assert_moments(result, [f"p[{each}]" for each in range(14)], exact.mean(), exact.var() ** 0.5)


@pytest.mark.slow
def test_a_hierarchy_of_another_family_is_learned_from_its_scores():
    counts = np.random.default_rng(0).binomial(30, np.linspace(0.1, 0.5, SIZE))
    priors = {"a": {"low": 0.5, "high": 8}, "p": {"prior": "beta(a, 6)", "size": SIZE}}
    targets = {"y": {"value": counts.tolist(), "n": 30, "likelihood": "binomial"}}
    result = fit(lambda params: {"y": params["p"]}, priors, targets, budget=2500)
    grid = np.linspace(0.5, 8, 2000)
    chances = stats.betabinom.pmf(counts, 30, grid[:, None], 6).prod(axis=1)

    assert_moments(result, ["a"], weighted_mean(grid, chances), weighted_sd(grid, chances))


@pytest.mark.slow
def test_real_noise_widens_the_posterior_by_just_its_variance():
    def model(params, rng):
        return {"y": params["x"] + rng.normal(0, 0.2, params["x"].shape)}

    result = fit(model, noisy=True, noise="real", budget=2500)
    variance = 0.25 + 0.04

    assert_moments(result, NAMES, VALUES / (1 + variance), (variance / (1 + variance)) ** 0.5)


@pytest.mark.slow
def test_a_log_likelihood_of_the_users_own_needs_no_outputs():
    rng, size = np.random.default_rng(0), 22
    design = rng.normal(size=(40, size)) * rng.lognormal(1, 1, size)
    observed = rng.normal(design @ rng.normal(size=size))
    covariance = np.linalg.inv(np.eye(size) + design.T @ design)

    result = fit(
        lambda params: {"ll": stats.norm.logpdf(observed, params["x"] @ design.T).sum(axis=1)},
        {"x": {"prior": "norm(0, 1)", "size": size}},
        {"ll": 0.0},
        likelihood=lambda simulated, observed, params: simulated["ll"],
        budget=4000,
    )
    names, means = [f"x[{each}]" for each in range(size)], covariance @ design.T @ observed

    assert_moments(result, names, means, covariance.diagonal() ** 0.5)
    assert_evidence(
        result, stats.multivariate_normal.logpdf(observed, cov=np.eye(40) + design @ design.T)
    )


def mirrored(budget):
    """The first parameter has modes at -1 and at 1, and its prior favours the second."""
    priors = {"sign": {"prior": "norm(0.5, 1)"}, **NORMAL}
    targets = {**TARGETS, "square": {"value": 1.0, "se": 0.02}}
    return fit(lambda p: {"y": p["x"], "square": p["sign"] ** 2}, priors, targets, budget=budget)


@pytest.mark.slow
def test_separate_modes_are_weighed_by_the_other_sampler():
    result = mirrored(budget=7000)
    share = result.posterior["weight"] @ (result.posterior["sign"] > 0)

    assert_moments(result, NAMES, EXACT.mean(), EXACT.std(), by_chains=False)
    assert share == pytest.approx(1 / (1 + np.exp(-1)), abs=0.04)


@pytest.mark.slow
def test_the_chains_find_separate_modes_on_a_budget_without_climbs():
    result = mirrored(budget=2500)
    share = result.posterior["weight"] @ (result.posterior["sign"] > 0)

    assert result.summary["converged"], result.summary["reason"]
    assert share == pytest.approx(1 / (1 + np.exp(-1)), abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "groups", "error", "budget"),
    [
        ("centred, as targets", 4, 8, 4000),
        ("centred, as one log-likelihood", 4, 8, 6000),
        ("centred, as targets", 16, 3, 8000),
    ],
)
def test_a_centred_hierarchy_by_hand_is_flagged(form, groups, error, budget):
    model = large_hierarchies.FORMS[form](*large_hierarchies.simulated(groups, 4, error))
    result = model.fit(budget=budget, seed=1)

    assert failures(result)[0] == "funnel" and "far_targets" not in failures(result)


@pytest.mark.slow
def test_a_mode_that_the_chains_have_lost_is_flagged_among_many_parameters():
    result = fit(
        lambda params: {"square": params["x"].sum(axis=1) ** 2 / 48},
        {"x": {"prior": "norm(0.07, 1)", "size": 48}},
        {"square": {"value": 4.0, "se": 0.4}},
        budget=3000,
    )

    assert {"modes_sampled", "runs_explained", "chains_agree", "r_hat"} & set(failures(result))


@pytest.mark.slow
def test_the_chains_start_though_nearly_all_runs_fail():
    result = fit(lambda p: {"y": np.where(p["x"][:, :1] < -1.9, p["x"], np.nan)}, budget=3000)

    assert_moments(result, NAMES[1:], EXACT.mean()[1:], EXACT.std()[1:])


def test_too_small_a_budget_is_flagged_with_the_budget_that_it_needs():
    size = 45
    priors, targets = (
        {"x": {"prior": "norm(0, 1)", "size": size}},
        {"y": {"value": [0.5] * size, "se": 0.1}},
    )
    result = fit(parameters=priors, targets=targets, budget=600)

    assert "effective_size" in failures(result)
    assert 600 < result.summary["metrics"]["budget_needed"] < 3000


def test_a_resumed_study_repeats_no_fit_and_keeps_its_draws(tmp_path, monkeypatch):
    first = fit(out=tmp_path / "study", budget=1300)
    monkeypatch.setattr("calib.strategies.bayes.large.surrogate.Regressions.fit", None)
    monkeypatch.setattr("calib.strategies.bayes.large.draws.with_metric_of", None)
    second = calib.resume(
        tmp_path / "study",
        calib.Function(identity, vectorized=True, noisy=False),
        workers=0,
        budget=1800,
    )

    assert set(first.posterior["evaluation"]) < set(second.posterior["evaluation"])
    assert_moments(second, NAMES, EXACT.mean(), EXACT.std())


@pytest.mark.parametrize(("budget", "by_chains"), [(0, False), (600, True)])
def test_reused_runs_count_under_changed_data(tmp_path, budget, by_chains):
    fit(out=tmp_path / "first", budget=2500)
    moved = {"y": {"value": (VALUES + 0.1).tolist(), "se": 0.5}}
    result = fit(targets=moved, reuse=tmp_path / "first", budget=budget, seed=2)

    assert_moments(result, NAMES, EXACT.mean() + 0.08, EXACT.std(), by_chains)
    assert_evidence(result, stats.norm.logpdf(VALUES + 0.1, 0, 1.25**0.5).sum())
    assert result.summary["metrics"]["effective_draws"] > 700 + budget / 2


@pytest.mark.parametrize(("before", "budget"), [("norm(0, 0.95)", 700), ("norm(0, 0.4)", 1600)])
def test_reused_runs_serve_under_wider_priors(tmp_path, before, budget):
    fit(parameters={"x": {"prior": before, "size": SIZE}}, out=tmp_path / "first", budget=1300)
    result = fit(reuse=tmp_path / "first", budget=budget, seed=2)

    assert_moments(result, NAMES, EXACT.mean(), EXACT.std())


@pytest.mark.slow
def test_workers_do_not_change_the_result():
    alone, shared = (fit(budget=1300, workers=count) for count in (0, 2))

    pd.testing.assert_frame_equal(alone.posterior, shared.posterior)


def test_auto_gives_many_parameters_to_bayes_on_a_modest_budget():
    assert fit(strategy="auto", budget=1300).summary["strategy"] == "bayes"


def test_a_models_own_jacobian_spares_the_runs_that_find_its_structure():
    def probes(**given):
        model = calib.Function(identity, noisy=False, **given)
        result = calib.calibrate(model, NORMAL, TARGETS, strategy="bayes", budget=1300, workers=0)
        assert_moments(result, NAMES, EXACT.mean(), EXACT.std())
        return result.evaluations["seed"].duplicated().sum()

    assert probes(jacobian=lambda params: {"y": {"x": np.eye(SIZE)}}) == 0
    assert probes() == 2 * SIZE
