"""Maximum likelihood estimates and their standard errors, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

X = np.linspace(0, 1, 30)
Y = 1 + 2 * X + np.random.default_rng(1).normal(0, 0.3, len(X))
DESIGN = np.column_stack([np.ones_like(X), X])
ESTIMATES = np.linalg.lstsq(DESIGN, Y)[0]
SCATTER = np.sqrt(np.mean((Y - DESIGN @ ESTIMATES) ** 2))
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN)
UNIT_ERRORS = np.sqrt(np.diag(COVARIANCE))
LINE = {"a": (-5, 5), "b": (-5, 5)}
KNOWN = {"name": "normal", "se": 0.3}


def line(params):
    return {"y": params["a"] * params.get("c", 1) + params["b"] * X}


def own_normal(simulated, observed, params):
    return stats.norm.logpdf(observed["y"], simulated["y"], params["s"]).sum()


def fit(model, parameters, targets=None, **options):
    options = {"strategy": "least_squares", "workers": 0, **options}
    result = calib.calibrate(model, parameters, targets or {"y": Y}, **options)
    metrics = result.summary["metrics"].items()
    return result, {k.split("/")[1]: v for k, v in metrics if k.startswith("approximate_se/")}


@pytest.mark.parametrize("strategy", ["least_squares", "lbfgsb", "nelder_mead", "golden", "cmaes"])
def test_a_binomial_share(strategy):
    targets = {"p": {"value": 23, "n": 200, "likelihood": "binomial"}}
    result, errors = fit(lambda params: params, {"p": (0, 1)}, targets, strategy=strategy)

    assert result.best["p"] == pytest.approx(0.115, abs=2e-4)
    assert errors["p"] == pytest.approx(np.sqrt(0.115 * 0.885 / 200), rel=0.01)
    assert result.summary["metrics"]["log_likelihood"] == pytest.approx(
        stats.binom.logpmf(23, 200, 0.115), abs=1e-3
    )
    assert "approximate" in " ".join(result.summary["headlines"])


@pytest.mark.parametrize("likelihood", [{"name": "normal", "se": "s"}, own_normal])
@pytest.mark.parametrize("strategy", ["least_squares", "nelder_mead"])
def test_a_regression_with_its_scatter_and_a_derived_value(likelihood, strategy, tmp_path):
    parameters = {**LINE, "s": (0.01, 5), "end": "a + b"}
    result, errors = fit(line, parameters, likelihood=likelihood, strategy=strategy, out=tmp_path)

    exact = SCATTER * np.array([*UNIT_ERRORS, 60**-0.5, np.sqrt(COVARIANCE.sum())])
    assert [result.best[name] for name in "abs"] == pytest.approx([*ESTIMATES, SCATTER], rel=1e-3)
    assert [errors[name] for name in parameters] == pytest.approx(exact, rel=0.01)
    written = pd.read_csv(tmp_path / "standard_errors.csv")
    assert written["approximate_se"].tolist() == pytest.approx(exact, rel=0.01)


def test_a_fitted_dispersion_is_that_of_maximum_likelihood():
    counts = np.random.default_rng(2).negative_binomial(5, 5 / 45, 60)
    targets = {"y": {"value": counts, "likelihood": "negative_binomial", "dispersion": "k"}}
    result, errors = fit(
        lambda params: {"y": np.full(60, params["m"])}, {"m": (1, 200), "k": (0.1, 100)}, targets
    )

    mean, sizes = counts.mean(), np.linspace(1, 20, 4000)[:, None]
    size = sizes[stats.nbinom.logpmf(counts, sizes, sizes / (sizes + mean)).sum(1).argmax(), 0]
    assert [result.best["m"], result.best["k"]] == pytest.approx([mean, size], rel=0.005)
    assert errors["m"] == pytest.approx(np.sqrt((mean + mean**2 / size) / 60), rel=0.01)


def test_shares_that_sum_to_one():
    targets = {"w": {"value": [20, 30, 50], "likelihood": "multinomial"}}
    _, errors = fit(lambda params: params, {"w": stats.dirichlet([1, 1, 1])}, targets)

    shares = np.array([0.2, 0.3, 0.5])
    assert list(errors.values()) == pytest.approx(np.sqrt(shares * (1 - shares) / 100), rel=0.01)


def test_a_value_on_its_bound_has_no_error():
    result, errors = fit(line, {"a": (-5, 5), "b": (-5, 1.5)}, likelihood=KNOWN)

    assert errors == pytest.approx({"a": 0.3 / np.sqrt(len(X))}, rel=0.01)
    assert "None for b" in " ".join(result.summary["headlines"])


@pytest.mark.parametrize("likelihood", [KNOWN, own_normal])
def test_values_that_the_data_cannot_tell_apart_have_none(likelihood):
    result, errors = fit(line, {**LINE, "c": (0.5, 3), "s": 0.3}, likelihood=likelihood)

    assert errors == pytest.approx({"b": 0.3 * UNIT_ERRORS[1]}, rel=0.01)
    assert "No standard error for a, c" in " ".join(result.summary["warnings"])


def test_an_integer_and_a_noisy_model():
    def model(params, rng):
        return {"y": params["a"] + params["k"] / 20 * X + rng.normal(0, 0.03, len(X))}

    _, errors = fit(model, {"a": (-5, 5), "k": stats.randint(0, 100)}, likelihood=KNOWN)
    assert [errors["a"], errors["k"] / 20] == pytest.approx(0.3 * UNIT_ERRORS, rel=0.03)


def test_there_are_none_short_of_the_maximum_or_from_a_bare_se():
    short, none = fit(line, LINE, likelihood=KNOWN, strategy="nelder_mead", budget=15)
    _, bare = fit(line, LINE, {"y": {"value": Y, "se": 0.3}}, distance="standard_error")

    assert not none and not bare
    assert "no standard errors" in " ".join(short.summary["headlines"])
