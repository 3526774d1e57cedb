import json

import numpy as np
import pandas as pd
import pytest

IHR = [0.00697, 0.00274, 0.00561, 0.0106, 0.0909]
ONE_START = ("strategy.starts=1", "strategy.restarts=0")


@pytest.fixture
def flu(study):
    return lambda name, *words: study(f"experiment=flu_{name}", "backend.workers=0", *words)


@pytest.mark.slow
def test_beta_is_recovered_from_the_reference_files(flu, reference):
    inputs = reference / "metapop" / "seasonal_inputs.json"
    observed = reference / "metapop" / "seasonal_admissions.csv"
    result = flu("beta", f"model.inputs={inputs}", f"model.observed={observed}")
    assert result.best == pytest.approx({"beta_East": 0.045, "beta_West": 0.04}, rel=1e-3)
    assert "beta_error" not in result.summary["metrics"]


@pytest.mark.parametrize("optimiser", ["least_squares", "lbfgsb", "cg", "adam"])
def test_each_optimiser_recovers_the_stretch_from_a_start_of_one(flu, optimiser):
    words = (f"strategy={optimiser}", "model.noise=none", "model.overrides.days=60", *ONE_START)
    result = flu("time_stretch", *words)
    assert result.evaluations["stretch"][0] == 1
    assert result.best == pytest.approx({"beta_A": 0.22, "beta_B": 0.28, "stretch": 1.1}, rel=1e-3)


def test_a_parameter_that_is_not_fitted_keeps_the_files_value(flu):
    result = flu("time_stretch", "free=beta", "model.noise=none", *ONE_START)
    assert result.best == pytest.approx({"beta_A": 0.22, "beta_B": 0.28}, rel=1e-3)


@pytest.mark.slow
def test_ihr_mode_recovers_everything_and_draws_its_plots(cli, tmp_path):
    words = ("model.noise=none", "model.overrides.days=50", "tracking=off", "out=o")
    assert cli("experiment=flu_ihr", *words).returncode == 0
    best = pd.read_csv(tmp_path / "o" / "best.csv", index_col="name")["value"]
    assert best.pop("offset") == -7
    np.testing.assert_allclose(best, [0.22, 0.28, 0.25, *IHR * 3], rtol=1e-3)
    assert list(best.index[2:4]) == ["beta_C", "ihr_A_0-4"]
    plots = {each.stem for each in (tmp_path / "o" / "plots").iterdir()}
    assert plots >= {"calibration_regional_aggregate", "calibration_15_panel", "loss_by_offset"}
    assert json.loads((tmp_path / "o" / "summary.json").read_text())["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("scan", [False, True])
def test_ihr_mode_fits_gappy_weeks_whatever_the_file_assumes(flu, case, scan):
    ihr = np.array(IHR) * [[1.6], [0.7]]
    true = case("seasonal", beta=[0.052, 0.036], ihr=ihr.tolist())
    table = true.weekly(true.admissions(offset=11))
    observed = true.save(table[table["date"].dt.day > 4])
    inputs = case("seasonal", beta=0.3, ihr=0.01).inputs
    words = (f"model.observed={observed}", f"stages.transmission.strategy.scan={scan}")
    best = flu("ihr", f"model.inputs={inputs}", *words).best
    assert best.pop("offset") == 11
    np.testing.assert_allclose(list(best.values()), [0.052, 0.036, *ihr.ravel()], rtol=1e-3)


def test_noisy_fits_stay_near_the_truth_and_the_loss_is_split_by_region(flu):
    for seed in (1, 2):
        summary = flu("time_stretch", f"seed={seed}", *ONE_START).summary
        metrics = summary["metrics"]
        assert 1e-4 < metrics["beta_error"] < 0.08
        assert metrics["stretch_error"] < 0.06
        assert metrics["loss_A"] + metrics["loss_B"] == pytest.approx(summary["best_distance"])


@pytest.mark.slow
def test_seeds_are_recovered_on_the_seasonal_case(flu):
    best = flu("seeds").best
    true = {"seed_E_East_5-17": 2, "seed_E_East_18-49": 10, "seed_IP_West_18-49": 1}
    seeds = {name: value for name, value in best.items() if name.startswith("seed_")}
    assert len(seeds) == 20
    assert seeds == pytest.approx(dict.fromkeys(seeds, 0) | true, abs=0.01)


def test_beta_can_differ_by_age(flu, case):
    beta = np.linspace(0.03, 0.055, 10)
    inputs = case("seasonal", beta=beta.reshape(2, 5).tolist(), days=100).inputs
    words = ("model.noise=none", "model.loss=location_age", *ONE_START)
    best = flu("beta", f"model.inputs={inputs}", *words).best
    np.testing.assert_allclose(list(best.values()), beta, rtol=1e-3)


@pytest.mark.parametrize(("free", "warned"), [("offset,seed_scale", True), ("offset", False)])
def test_freeing_offset_and_seed_size_draws_a_warning(flu, free, warned):
    warnings = flu("beta", f"free=[beta,{free}]", "budget=30").summary["warnings"]
    assert any("offset and the seed size" in each for each in warnings) == warned


@pytest.mark.parametrize(
    ("state", "least"), [("Texas", 0.9), ("Oklahoma", 0.84), ("Louisiana", 0.84), ("NM", 0.84)]
)
def test_each_states_weekly_totals_are_fitted(flu, state, least):
    result = flu("texas", f"model.regions={state}", *ONE_START, "stages.hold_out.strategy.starts=1")
    observed, simulated = result.fit["observed"], result.fit["simulated"]
    score = 1 - ((observed - simulated) ** 2).sum() / ((observed - observed.mean()) ** 2).sum()
    metrics = result.summary["metrics"]
    assert len(observed) == 26
    assert metrics["r_squared"] == pytest.approx(score)
    assert metrics[f"loss_{state}"] == pytest.approx(1 - score)
    assert score >= least
    assert metrics["hold_out_r_squared"] < metrics["hold_out_fitted_r_squared"]
    assert result.best[f"ihr_{state}_65+"] > 3 * result.best[f"ihr_{state}_18-49"]


def test_totals_without_ages_leave_out_the_stage_by_age(flu, reference):
    observed = reference / "metapop" / "real" / "admissions_by_state.csv"
    words = (f"model.observed={observed}", *ONE_START, "stages.hold_out.enabled=false")
    summary = flu("texas", *words).summary
    assert [each["name"] for each in summary["stages"]] == ["totals"]
    assert summary["metrics"]["r_squared"] >= 0.9


@pytest.mark.slow
def test_smc_gives_a_posterior_no_narrower_than_the_exact_one(flu, case):
    area = case("three_region", days=40)
    result = flu("beta", "strategy=smc", f"model.inputs={area.inputs}", "budget=5000")
    weights, beta = result.posterior["weight"], np.array([0.22, 0.28, 0.25])
    draws = result.posterior[["beta_A", "beta_B", "beta_C"]]
    mean = weights @ draws
    spread = np.sqrt(weights @ (draws - mean) ** 2)

    def totals(values):
        return case("three_region", days=40, beta=values).admissions().sum(axis=2).ravel()

    slopes = np.array([(totals(beta + step) - totals(beta)) / 1e-6 for step in 1e-6 * np.eye(3)])
    exact = np.sqrt(np.diag(np.linalg.inv(slopes / totals(beta) @ slopes.T)))
    assert (np.abs(mean - beta) < 2 * spread).all()
    assert (exact < spread).all()
    assert (spread < 0.2 * beta).all()
    assert result.summary["metrics"]["band_coverage"] > 0.9
