"""Posteriors that would be wrong and look right."""

import numpy as np
import pytest

import calib
from calib.strategies.abc import tolerance
from calib.strategies.abc.adjustment import separate_modes
from calib.strategies.abc.tolerance import beneath_plateau

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(model, parameters, targets, strategy, budget, **options):
    options |= {"strategy": strategy, "budget": budget, "workers": 0}
    return calib.calibrate(model, parameters, targets, **options)


def error(result, values):
    """The posterior's root mean square."""
    return np.average(np.square(values), weights=result.posterior["weight"]) ** 0.5


def outbreak(dies, scatter):
    def model(params, rng):
        extinct = rng.random() < dies
        return {"size": scatter * rng.random() if extinct else rng.normal(params["mean"], 1)}

    return model


@pytest.mark.parametrize("strategy", ["smc", "imabc", "mcmc", "rejection"])
@pytest.mark.parametrize(("dies", "scatter"), [(0.5, 0), (0.1, 0), (0.5, 0.3)])
def test_outbreaks_that_die_out_do_not_hold_the_tolerance_up(strategy, dies, scatter):
    result = fit(outbreak(dies, scatter), {"mean": (0, 500)}, {"size": 6.0}, strategy, 8000)

    # The posterior is normal(6, 1). Rejection can afford no tolerance below the plateau's 6.
    most = {"rejection": 4, "mcmc": 1.6}.get(strategy, 1.25)
    assert 0.8 < error(result, result.posterior["mean"] - 6) < most


@pytest.mark.parametrize(
    ("top", "settings"), [(1e7, {}), (500, {"epsilon": 7}), (1000, {"method": "moves"})]
)
def test_a_posterior_that_rests_on_a_plateau_has_not_converged(top, settings):
    result = fit(outbreak(0.5, 0.3), {"mean": (0, top)}, {"size": 6.0}, "smc", 5000, **settings)

    assert result.summary["converged"] == (error(result, result.posterior["mean"] - 6) < 3)


def test_the_runs_that_are_too_few_to_test_could_not_have_shown_a_plateau(monkeypatch):
    def found(count):
        """Whether the plainest plateau shows, with any number of the runs beneath it."""
        for closer in range(1, count):
            distances = (np.arange(count) >= closer).astype(float)
            scores = np.arange(count) * 1e-4 + distances
            if beneath_plateau(scores[:, None], distances) is not None:
                return True
        return False

    fewest = tolerance._FEWEST_RUNS
    monkeypatch.setattr(tolerance, "_FEWEST_RUNS", 0)
    assert not found(fewest - 1) and found(fewest + 4)


def test_slopes_noise_and_counts_are_neither_plateaus_nor_modes():
    rng = np.random.default_rng(0)
    for _ in range(10):
        scores = rng.standard_normal((2000, 2))
        first, noise = scores[:, 0], rng.standard_normal(2000)
        for misses in (
            first - 2,
            np.abs(first) - 1,
            np.exp(first) - 1,
            first + noise * rng.choice([0.05, 1], 2000),
            rng.poisson(np.exp(first + 1)) - 2,
        ):
            kept = np.abs(misses) <= np.quantile(np.abs(misses), 0.2)
            assert beneath_plateau(scores[kept], np.abs(misses[kept])) is None
        assert len(separate_modes(rng.standard_t(2, (300, 3)), np.full(300, 1 / 300))) == 1


def two_outputs(first, second):
    def model(params, rng):
        values = np.array([each(params["a"], params["b"]) for each in (first, second)])
        return {"y": values + 0.02 * rng.standard_normal(2)}

    return model


SQUARE = {"a": (-1, 1), "b": (-1, 1)}


@pytest.mark.parametrize("adjust", ["linear", "nonlinear"])
@pytest.mark.parametrize("strategy", ["rejection", "smc"])
def test_each_mode_is_adjusted_by_itself(strategy, adjust):
    model = two_outputs(lambda a, b: abs(a + b), lambda a, b: a - b)
    result = fit(model, SQUARE, {"y": [0.7, 0]}, strategy, 2000, adjust=adjust)
    total = result.posterior["a"] + result.posterior["b"]

    assert error(result, total.abs() - 0.7) == pytest.approx(0.02, rel=0.4)
    assert result.posterior["weight"][total > 0].sum() == pytest.approx(0.5, abs=0.12)
    assert result.summary["converged"]


@pytest.mark.parametrize(
    ("first", "target", "settings"),
    [
        (lambda a, b: abs(a), 0.2, {"adjust": "linear", "fresh": 0}),
        (lambda a, b: a**2, 0.25, {"adjust": "nonlinear"}),
    ],
)
def test_an_adjustment_that_fails_says_so(failed_codes, first, target, settings):
    model = two_outputs(first, lambda a, b: b)
    result = fit(model, SQUARE, {"y": [target, 0]}, "rejection", 1000, **settings)

    assert error(result, first(result.posterior["a"], 0) - target) > 3 * 0.02
    assert not result.summary["converged"] and "adjustment" in failed_codes(result.summary)


def normal(params, rng):
    return {"y": params["mu"] + 0.5 * rng.standard_normal()}


def shifted(simulated, observed):
    return (simulated["y"] - observed["y"]) ** 2 - 9


def signed(simulated, observed):
    return simulated["y"] - observed["y"]


@pytest.mark.parametrize("strategy", ["rejection", "smc"])
def test_a_method_that_ranks_takes_a_shifted_distance_but_not_a_signed_one(failed_codes, strategy):
    right, wrong = (
        fit(normal, {"mu": (-5, 5)}, {"y": 1.0}, strategy, 4000, distance=each)
        for each in (shifted, signed)
    )

    assert error(right, right.posterior["mu"] - 1) == pytest.approx(0.5, abs=0.08)
    assert right.summary["converged"] and "negative" in " ".join(right.summary["warnings"])
    assert not wrong.summary["converged"] and "distance_sign" in failed_codes(wrong.summary)


def test_a_kernel_refuses_a_negative_distance_that_an_optimiser_minimises():
    with pytest.raises(calib.InputError, match=r"negative.*subtract"):
        fit(normal, {"mu": (-5, 5)}, {"y": 1.0}, "mcmc", 2000, distance=shifted)
    result = fit(normal, {"mu": (-5, 5)}, {"y": 1.0}, "nelder_mead", 5000, distance=shifted)

    assert result.best["mu"] == pytest.approx(1, abs=0.3)
    assert result.summary["converged"] and not result.summary["warnings"]
