"""One study asks one question: every budget and strategy gives its noise the same meaning."""

import numpy as np
import pytest

import calib
from benchmarks.noise import MODELS, verdict
from calib.strategies import Emulator

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

TARGET = {"y": {"value": 1.0, "se": 0.3}}


def shifted(params, rng):
    return {"y": params["a"] + 0.4 * rng.standard_normal()}


def fit(model=shifted, priors=None, targets=TARGET, **settings):
    return calib.calibrate(model, priors or {"a": (-4, 6)}, targets, workers=0, **settings)


def moments(result):
    values, weights = result.posterior["a"], result.posterior["weight"]
    return weights @ values, np.sqrt(np.cov(values, aweights=weights))


@pytest.mark.parametrize(("noise", "sd"), [("sampling", 0.3), ("real", 0.5)])
@pytest.mark.parametrize(
    ("strategy", "budget"),
    [
        (None, 150),
        pytest.param(None, 1500, marks=pytest.mark.slow),
        pytest.param("bayes", 8000, marks=pytest.mark.slow),
    ],
)
def test_a_stated_meaning_is_honoured(noise, sd, strategy, budget):
    result = fit(noise=noise, strategy=strategy, budget=budget)

    assert result.summary["converged"] and result.summary["noise"] == noise
    assert moments(result) == pytest.approx((1, sd), rel=0.16)
    assert "noise=" not in " ".join([*result.summary["warnings"], result.summary["verdict"]])


@pytest.mark.parametrize("strategy", ["bayes", "emulator"])
def test_too_few_runs_to_average_the_noise_do_not_converge(strategy, failed_codes):
    result = MODELS["Shift"].fit(strategy=strategy, noise="sampling", budget=80)

    assert "noise_averaged" in failed_codes(result.summary)


@pytest.mark.parametrize(
    ("settings", "assumed"),
    [
        ({}, "real"),
        ({"repeats": 2}, "sampling"),
        (
            {"model": calib.Function(shifted, size="n"), "priors": {"a": (-4, 6), "n": 9}},
            "sampling",
        ),
        ({"strategy": "emulator"}, "sampling"),
        ({"strategy": "bayes", "repeats": 2, "budget": 1200}, "real"),
    ],
)
def test_the_verdict_says_what_was_assumed_and_how_much_it_matters(settings, assumed):
    summary = fit(**{"budget": 120} | settings).summary

    assert summary["noise"] == assumed and f"assumes noise={assumed}" in summary["verdict"]
    assert 1.1 < summary["metrics"]["noise_widening"] < 2.1


def test_slight_noise_raises_no_alarm():
    summary = fit(targets={"y": {"value": 1.0, "se": 2.0}}, budget=800).summary

    assert summary["metrics"]["noise_widening"] < 1.1 and not summary["warnings"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"strategy": Emulator(noise="real")}, "contradicts"),
        ({"noise": "real", "repeats": 3}, "contradicts repeats"),
        ({"strategy": "smc", "repeats": 3}, "would count that noise as real"),
        ({"config": {"strategy": {"name": "auto", "noise": "real"}}}, "Give noise=real"),
    ],
)
def test_what_contradicts_the_stated_noise_is_refused(settings, words):
    with pytest.raises(calib.InputError, match=words):
        fit(**{"noise": "sampling", "budget": 100} | settings)


def test_the_emulators_own_setting_still_states_the_noise():
    result = fit(strategy=Emulator(noise="real"), budget=120)

    assert result.summary["noise"] == "real" and moments(result)[1] == pytest.approx(0.5, rel=0.2)
    assert "assumes" not in result.summary["verdict"]


def test_an_earlier_stage_may_run_abc_whatever_the_noise_means():
    stages = [{"name": "rough", "strategy": "smc", "budget": 200}, {"name": "fine", "main": True}]

    assert (
        fit(noise="sampling", budget=100, config={"stages": stages}).summary["noise"] == "sampling"
    )


@pytest.mark.parametrize("strategy", ["bayes", pytest.param(None, marks=pytest.mark.slow)])
def test_rare_noise_that_moves_the_mean_does_not_pass_for_none(strategy):
    def rare(params, rng):
        return {"y": params["a"] + 100 * (rng.random() < 0.01)}

    result = fit(rare, noise="sampling", strategy=strategy, budget=1500)

    assert not result.summary["converged"]


def test_reused_runs_alone_still_say_what_was_assumed():
    def steady(params, rng):
        return {"y": params["a"]}

    noisy, exact = (
        fit(
            model, strategy="bayes", budget=0, reuse=fit(model, strategy="bayes", budget=1000)
        ).summary
        for model in (shifted, steady)
    )

    assert noisy["noise"] == "real" and "noise=sampling" in " ".join(noisy["warnings"])
    assert exact["noise"] is None and not exact["warnings"]


@pytest.mark.slow
def test_auto_hands_real_noise_that_is_too_rough_for_bayes_to_the_emulator():
    cohort = MODELS["Cohort"]
    result = cohort.fit(noise="real", budget=700)

    assert result.summary["strategy"] == "emulator"
    assert verdict(result, *cohort.exact("real")) == "right"


@pytest.mark.slow
def test_auto_hands_no_separate_modes_to_the_emulator():
    def folded(params, rng):
        return {"y": min(abs(params["a"] + 2), abs(params["a"] - 3) / 0.15) + rng.normal(0, 0.6)}

    result = fit(folded, targets={"y": {"value": 0, "se": 0.2}}, noise="sampling", budget=3000)

    assert result.summary["strategy"] == "bayes" and not result.summary["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("misfit", [0.0, 0.9])
def test_sampling_noise_that_favours_one_mode_does_not_pass(misfit, failed_codes):
    """The modes have equal mass, since the one that misses the last target is wider by as much."""
    steepness = np.exp(misfit**2 / 0.08 / 3)

    def two_modes(points, rng):
        beyond = points[:, :1] > 0
        near = np.where(beyond, steepness * (points - 2), points + 2)
        return rng.normal(np.hstack([near, np.where(beyond, 0, misfit)]), 0.05)

    result = fit(
        calib.Function(two_modes, matrix=True),
        dict.fromkeys("abc", (-5, 5)),
        {"y": {"value": [0.0] * 4, "se": 0.2}},
        noise="sampling",
        budget=6000,
    )
    mass = result.posterior["weight"] @ (result.posterior["a"] > 0)

    assert failed_codes(result.summary) == ({"noise_shift"} if misfit else set())
    assert (abs(mass - 0.5) > 0.06) == bool(misfit)


@pytest.mark.slow
def test_a_raised_budget_lets_bayes_average_the_noise(tmp_path):
    short = fit(strategy="bayes", noise="sampling", budget=400, out=tmp_path)
    longer = calib.resume(tmp_path, shifted, budget=8000, workers=0)

    assert not short.summary["converged"] and longer.summary["converged"]
    assert "diverged_at" not in longer.summary["metrics"]
    assert moments(longer) == pytest.approx((1, 0.3), rel=0.16)


def dying_out(params, rng):
    """An outbreak whose mean size is `a`."""
    return {"y": params["a"] / 0.9 * (rng.random() < 0.9) * (1 + 0.02 * rng.standard_normal())}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "value", "se"),
    [(dying_out, 4.0, 0.2), (lambda params, rng: {"y": rng.poisson(params["a"])}, 1.0, 0.25)],
)
def test_the_mean_of_noise_that_is_far_from_normal(model, value, se):
    targets = {"y": {"value": value, "se": se}}
    mean, sd = moments(fit(model, {"a": (0, 10)}, targets, noise="sampling", budget=2000, seed=1))

    assert mean == pytest.approx(value, abs=0.4 * se) and sd == pytest.approx(se, rel=0.15)


@pytest.mark.parametrize("observed", [780, 3])
def test_an_emulator_does_not_pass_on_outbreaks_that_may_die_out(observed, failed_codes):
    def final_size(params, rng):
        well, ill = 1000, 1 if observed > 100 else 3
        while ill:
            new = rng.binomial(well, 1 - np.exp(-params["a"] * ill / 2000))
            well, ill = well - new, ill + new - rng.binomial(ill, 0.5)
        return {"y": 1000 - well}

    targets = {"y": {"value": observed, "se": 15}}
    result = fit(final_size, {"a": (0.5, 4)}, targets, noise="real", budget=300, seed=1)

    assert {"noise_described", "noise_normal"} & set(failed_codes(result.summary))
