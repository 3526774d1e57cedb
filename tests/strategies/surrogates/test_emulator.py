"""`emulator` against posteriors by quadrature, and its verdict where it cannot be right."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

TIMES = np.linspace(0, 8, 9)
PRIORS = {"a": (1, 50), "k": (0.05, 2)}
SEEN = np.array([20.4, 12.6, 9.9, 5.1, 4.6, 2.0, 2.5, 0.8, 1.1])
COUNTS = np.rint(SEEN)
NORMAL = {"y": {"value": SEEN.tolist(), "se": 1}}
GRID = np.stack(np.meshgrid(np.linspace(5, 40, 351), np.linspace(0.1, 0.9, 321)), -1).reshape(-1, 2)
CURVES = GRID[:, :1] * np.exp(-GRID[:, 1:] * TIMES)
LOGS = stats.norm.logpdf(SEEN, CURVES).sum(axis=1)


def decay(params):
    return {"y": params["a"] * np.exp(-params["k"] * TIMES), "half": params["a"] / 2}


def fit(model=decay, targets=NORMAL, priors=PRIORS, **options):
    options = {"strategy": "emulator", "budget": 40, "workers": 0, "seed": 1} | options
    return calib.calibrate(model, priors, targets, **options)


def assert_posterior(result, logs, mean=0.12, sd=0.1, converged=True):
    weights = np.exp(logs - logs.max())
    means = np.average(GRID, axis=0, weights=weights)
    sds = np.sqrt(np.average((GRID - means) ** 2, axis=0, weights=weights))
    draws = result.posterior[["a", "k"]].to_numpy()

    assert result.summary["converged"] == converged, result.summary["reason"]
    assert (np.abs(draws.mean(axis=0) - means) < mean * sds).all()
    assert draws.std(axis=0) == pytest.approx(sds, rel=sd)
    assert result.summary["metrics"]["effective_sample_size"] >= 2000


@pytest.mark.parametrize(
    ("target", "logs"),
    [
        ({"likelihood": "poisson"}, stats.poisson.logpmf(COUNTS, CURVES)),
        ({"likelihood": "student_t", "se": 1}, stats.t.logpdf(COUNTS, 4, CURVES)),
        ({"likelihood": "lognormal", "log_sd": 0.3}, stats.lognorm.logpdf(COUNTS, 0.3, 0, CURVES)),
    ],
    ids=["poisson", "student_t", "lognormal"],
)
def test_families(target, logs):
    assert_posterior(fit(targets={"y": {"value": COUNTS.tolist(), **target}}), logs.sum(axis=1))


@pytest.mark.slow
def test_a_fitted_error():
    errors = np.linspace(0.1, 3, 30)[:, None]
    squares = np.square(SEEN - CURVES).sum(axis=1)
    logs = np.logaddexp.reduce(-len(SEEN) * np.log(errors) - squares / errors**2 / 2)
    targets = {"y": {"value": SEEN.tolist(), "se": "s"}}

    assert_posterior(fit(targets=targets, priors=PRIORS | {"s": (0.05, 3.05)}, budget=50), logs)


@pytest.mark.slow
def test_a_users_likelihood_sees_emulated_outputs_beyond_the_targets(tmp_path):
    def likelihood(simulated, observed, params):
        misses = simulated["y"] - observed["y"]
        return -(misses @ misses + (simulated["half"] - 9) ** 2 / 0.04) / 2

    options = {"targets": {"y": SEEN.tolist()}, "likelihood": likelihood}
    earlier = fit(strategy="lhs", budget=12, **options)
    result = fit(budget=16, reuse=earlier, **options)

    assert_posterior(result, LOGS + stats.norm.logpdf(GRID[:, 0] / 2, 9, 0.2))


def test_outputs_that_change_their_length_are_refused_by_name():
    def model(params):
        return decay(params) | {"events": np.ones(int(params["a"]))}

    with pytest.raises(calib.InputError, match="reads events, whose keys or length differ"):
        fit(model, likelihood=lambda simulated, observed, params: -float(simulated["events"].sum()))


@pytest.mark.slow
def test_failures_cut_the_posterior_where_they_begin():
    def model(params):
        return decay(params) if params["a"] < 20 else 1 / 0

    result = fit(model, budget=120)

    assert result.summary["failed"] > 5
    assert_posterior(result, np.where(GRID[:, 0] < 20, LOGS, -np.inf), mean=0.2, sd=0.2)


def noisy(params, rng):
    return {"y": rng.normal(decay(params)["y"], 1)}


@pytest.mark.slow
def test_noise_is_averaged_away_unless_the_data_share_it():
    averaged, shared = (fit(noisy, budget=150, noise=each) for each in ("sampling", "real"))

    assert_posterior(averaged, LOGS, mean=0.4)
    assert (averaged.summary["noise"], shared.summary["noise"]) == ("sampling", "real")
    assert averaged.summary["metrics"]["noise_to_error"] == pytest.approx(1, rel=0.2)
    # One run is as noisy as the data, so n of them leave about 1 / √n of the posterior's sd.
    assert 0.05 < averaged.summary["metrics"]["emulator_error"] < 0.25
    assert_posterior(shared, LOGS / 2, mean=0.4, sd=0.2)


def test_both_of_two_modes_are_found_and_choices_are_weighed():
    def model(params):
        return {"y": params["x"] ** 2, "z": params["x"] + {"one": 0, "other": 4}[params["kind"]]}

    targets = {"y": {"value": 4, "se": 0.2}, "z": {"value": 2, "se": 0.5}}
    result = fit(model, targets, {"x": (-3, 3), "kind": ["one", "other"]}, budget=50)
    draws = result.posterior

    assert result.summary["converged"]
    assert (draws["x"] > 0).mean() == pytest.approx(0.5, abs=0.07)
    assert ((draws["x"] > 0) == (draws["kind"] == "one")).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        lambda params: {"y": np.floor(decay(params)["y"] / 4) * 4 + 2},
        lambda params: {"y": decay(params)["y"] + np.sin(900 * params["a"] + 7000 * params["k"])},
    ],
    ids=["steps", "ripples"],
)
def test_a_model_that_is_not_smooth_does_not_converge(failed_codes, model):
    summary = fit(model).summary

    assert not summary["converged"]
    assert "held_out_error" in failed_codes(summary) and "budget" in summary["reason"]


@pytest.mark.slow
def test_too_few_noisy_runs_do_not_converge(failed_codes):
    summary = fit(lambda params, rng: {"y": rng.normal(decay(params)["y"], 5)}).summary

    assert not summary["converged"] and "surrogate_error" in failed_codes(summary)


def test_it_stops_early_ends_with_real_runs_and_keeps_them_apart(tmp_path):
    result = fit(budget=100, out=tmp_path)
    ledger, stored = result.evaluations, calib.load(tmp_path)
    checks, names = ledger.tail(10), stored.fit["name"]

    assert_posterior(result, LOGS)
    assert len(ledger) < 100 and "more would not change" in result.summary["reason"]
    assert stored.fit["simulated"].tolist() == pytest.approx(checks[names].mean().tolist())
    assert stored.fit["emulated"][0] == pytest.approx(result.posterior["a"].mean(), rel=1e-3)
    assert result.summary["best_was_run"] and result.best["a"] in ledger["a"].tolist()
    assert set(pd.read_csv(tmp_path / "fit_intervals.csv")["source"]) == {"emulated"}
    tried = pd.read_csv(tmp_path / "emulator_validation.csv").query("name == 'y[0]'")
    assert tried["simulated"].tolist() == pytest.approx(ledger["a"][tried["evaluation"]].tolist())
    assert "emulator_validation" in json.dumps(json.loads((tmp_path / "report.json").read_text()))


@pytest.mark.parametrize("targets", [NORMAL, {"y": SEEN.tolist()}], ids=["posterior", "distance"])
def test_without_a_budget_the_best_set_is_a_proposal(failed_codes, targets, tmp_path):
    runs = fit(strategy="lhs", budget=60).evaluations
    result = fit(calib.External(), targets, budget=0, reuse=runs, out=tmp_path)
    summary, table = result.summary, calib.load(tmp_path).fit

    assert list(result.best.values()) == pytest.approx(GRID[LOGS.argmax()], rel=0.02)
    assert not summary["best_was_run"] and "not yet been run" in " ".join(summary["warnings"])
    assert table["simulated"].isna().all()
    assert table["emulated"].tolist() == pytest.approx(decay(result.best)["y"], rel=0.03)
    misses = runs[table["name"]].to_numpy() - SEEN
    assert summary["best_distance"] == pytest.approx(np.linalg.norm(misses, axis=1).min())
    assert not summary["converged"] and "confirmed" in failed_codes(summary)


@pytest.mark.slow
def test_a_proposal_is_confirmed_by_a_resume(tmp_path):
    fit(budget=0, reuse=fit(strategy="lhs", budget=60), out=tmp_path)
    result = calib.resume(tmp_path, decay, budget=6)

    assert result.summary["best_was_run"] and result.summary["evaluations"] == 6
    assert_posterior(result, LOGS)


def test_roughness_in_reused_runs_is_not_taken_for_noise(failed_codes):
    def rough(params):
        return {"y": decay(params)["y"] + 0.5 * np.sin(900 * params["a"] + 7000 * params["k"])}

    summary = fit(rough, budget=6, reuse=fit(rough, strategy="bayes", budget=150)).summary

    assert not summary["converged"] and "held_out_error" in failed_codes(summary)


def test_a_distance_gives_the_best_set_and_no_posterior():
    result = fit(targets={"y": SEEN.tolist()})
    least = fit(targets={"y": SEEN.tolist()}, strategy="least_squares", budget=500)

    assert result.summary["converged"] and result.posterior is None
    assert result.summary["best_distance"] == pytest.approx(
        least.summary["best_distance"], rel=1e-3
    )


@pytest.mark.slow
def test_an_external_model_gets_whole_waves_and_the_same_result(tmp_path):
    options = {"budget": 32, "parallel": 8}
    result, sizes = fit(calib.External(noisy=False), out=tmp_path, **options), []
    while result.summary.get("waiting"):
        asked = pd.read_csv(tmp_path / "to_run.csv", dtype=str).map(float)
        curves = [decay(row)["y"] for row in asked.to_dict("records")]
        told = pd.DataFrame(curves, columns=[f"y[{each}]" for each in range(9)])
        result = calib.tell(tmp_path, told.assign(evaluation=asked["evaluation"].astype(int)))
        sizes.append(len(asked))

    assert len(sizes) > 2 and {*sizes} <= {8, 16}
    own = fit(calib.Function(decay, noisy=False), **options)
    pd.testing.assert_frame_equal(result.posterior, own.posterior)


def test_auto_chooses_it_when_bayes_would_starve():
    result = fit(strategy="auto")

    assert result.summary["strategy"] == "emulator"
    assert "bayes would need about 600 runs" in " ".join(result.summary["headlines"])


@pytest.mark.slow
def test_the_shipped_experiment_runs_on_the_microsimulation(study):
    words = ["experiment=zambia_emulator", "budget=30", "model.women=20000"]
    result = study(*words, "stages.standard.free=[to_cancer]")
    metrics = result.summary["metrics"]

    assert result.posterior.shape[1] == 4 and metrics["noise_to_error"] > 0.1
    # One of the six last runs may be a repeat.
    assert metrics["ensemble_sets"] in (5, 6) and metrics["weighted_error"] < 0.15
