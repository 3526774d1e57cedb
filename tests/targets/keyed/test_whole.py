"""What a user's distance function sees."""

import numpy as np
import pandas as pd
import pytest

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def seen(fit, output, targets):
    calls = []
    result = fit(output, targets, distance=lambda *both: calls.append(both) or 0.0)
    return (*calls[0], result)


def test_a_loop_gives_the_targets_and_a_name_gives_the_whole_output(fit):
    output = {"a": [1, 2, 3, np.nan], "b": 5, "m": np.eye(2), "by": {"f": 6, "m": 7}}
    simulated, observed, _ = seen(fit, output, {"a": [9, None, 8, None], "by": {"m": 1}})

    assert dict(simulated) == {"a[0]": 1, "a[2]": 3, "by[m]": 7} and len(simulated) == 3
    assert list(observed.items()) == [("a[0]", 9), ("a[2]", 8), ("by[m]", 1)]
    np.testing.assert_equal(simulated["a"], output["a"])
    np.testing.assert_equal(observed["a"], [9, np.nan, 8, np.nan])
    np.testing.assert_equal(simulated["m"], np.eye(2))
    assert simulated["b"] == simulated.get("b") == 5 and simulated["by"].to_dict() == output["by"]
    assert "b" in simulated and "c" not in simulated and "b" not in observed


def test_a_keyed_output_is_a_series_that_lines_up_with_the_observed_one(fit):
    days = pd.date_range("2024-01-01", periods=3)
    output = pd.DataFrame({"date": days.repeat(2), "age": ["[0,5)", "old"] * 3, "y": np.arange(6)})
    simulated, observed, _ = seen(fit, output, output.iloc[[4, 1]].assign(y=[1, 1]))

    assert len(simulated["y"]) == 6 and list(simulated["y"].index.names) == ["date", "age"]
    differences = (simulated["y"] - observed["y"]).dropna().to_dict()
    assert differences == {(days[0], "old"): 0, (days[2], "[0,5)"): 3}


def sample(params, rng):
    return {"delays": np.sort(rng.exponential(10 * params["x"], rng.integers(1, 40)))}


def by_means(simulated, observed):
    return abs(simulated["delays"].mean() - observed["delays"].mean())


def test_samples_of_any_length_are_compared_whole_and_alike_after_a_resume(fit, tmp_path):
    options = {"targets": {"delays": [5.0] * 10}, "distance": by_means, "strategy": "sobol"}
    fit(sample, **options, budget=8, out=tmp_path)
    result = calib.resume(tmp_path, sample, distance=by_means, budget=64)

    for row in result.evaluations.to_dict("records"):
        delays = sample(row, np.random.default_rng(row["seed"]))["delays"]
        assert row["distance"] == pytest.approx(abs(delays.mean() - 5))
    assert result.summary["best_distance"] == result.evaluations["distance"].min()
    assert not any("values" in each for each in result.summary["warnings"])
    assert len(calib.load(tmp_path).fit) == 10


def test_a_loop_never_sees_a_simulation_that_lacks_a_target(fit):
    def largest(simulated, observed):
        return np.nanmax([abs(value - observed[name]) for name, value in simulated.items()])

    ledger = fit(sample, {"delays": [5.0] * 10}, distance=largest, budget=40).evaluations

    assert ledger["error"].notna().equals(ledger["delays[9]"].isna()) and ledger["error"].any()


@pytest.mark.parametrize("strategy", ["nelder_mead", "cmaes", "tpe", "smc", "rejection"])
def test_strategies_search_by_the_whole_output(fit, strategy):
    def model(params, rng):
        return {"delays": np.sort(rng.exponential(10 * params["x"], 400))}

    result = fit(model, {"delays": [2.0, 8.0]}, distance=by_means, strategy=strategy, budget=300)

    assert result.best["x"] == pytest.approx(0.5, abs=0.08)


def test_a_distance_that_always_fails_is_bad_input(fit):
    with pytest.raises(calib.InputError, match=r"KeyError\('z'\).*two dicts"):
        fit({"y": 1}, {"y": 1}, distance=lambda simulated, observed: simulated["z"])


@pytest.mark.parametrize(
    "options",
    [{"strategy": each} for each in ("smc", "mcmc", "least_squares", "lbfgsb", "cmaes", "pilot")]
    + [{"strategy": "rejection", "adjust": "linear"}],
    ids=str,
)
def test_a_sample_that_is_shorter_than_the_observed_one_is_no_failure(fit, options, tmp_path):
    def model(params, rng):
        return {"delays": rng.normal(10 * params["x"], 1, rng.integers(8, 12))}

    try:
        result = fit(
            model, {"delays": [5.0] * 10}, distance=by_means, budget=400, out=tmp_path, **options
        )
    except calib.InputError as refusal:
        assert "These do: " in str(refusal)
    else:
        assert result.summary["failed"] == 0 and result.best["x"] == pytest.approx(0.5, abs=0.1)


def test_coverage_refuses_what_it_cannot_imagine(fit):
    with pytest.raises(calib.InputError, match="reads more of delays"):
        fit(sample, {"delays": [5.0]}, distance=by_means, strategy="coverage", budget=2000)
