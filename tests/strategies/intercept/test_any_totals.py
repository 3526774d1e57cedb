"""`newton` and `documented` on users' models, of which calib sees only the totals."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import calib
from calib.problem.structure import Rule
from calib.strategies.intercept import any_model
from calib.strategies.intercept.rules import Iteration

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
YEARS, PEOPLE = [2020, 2021, 2022, 2023], 20_000
QUIT, RELAPSE = np.array([0.3, -0.5, 1.0, 0.1]), np.array([-0.4, 0.2, 0.6, -1.0])
BY_YEAR = {name: {"low": -5, "high": 5, "index": YEARS} for name in ("quit", "relapse")}


def smoking(params, rng=None):
    draw = rng.binomial if rng else np.multiply
    smokers, rows = PEOPLE // 2, []
    for year in YEARS:
        quitting = draw(smokers, expit(params["quit"][year] - 2))
        relapsing = draw(PEOPLE - smokers, expit(params["relapse"][year] - 3))
        smokers += relapsing - quitting
        rows.append((year, smokers, quitting))
    return pd.DataFrame(rows, columns=["year", "smokers", "quitting"])


def exact(params):
    return smoking(params)


TOTALS = smoking({"quit": pd.Series(QUIT, YEARS), "relapse": pd.Series(RELAPSE, YEARS)})


def fit(model, parameters, targets, strategy="newton", **settings):
    return calib.calibrate(model, parameters, targets, strategy=strategy, workers=0, **settings)


def shares(params):
    return {"rare": 1e-6 * params["rate"] ** 0.7, "staying": 900 * expit(0.5 - params["shift"])}


@pytest.mark.parametrize(
    ("strategy", "settings"),
    [("newton", {}), ("intercept", {}), ("documented", {}), ("documented", {"learning_rate": 2.5})],
)
def test_totals_of_any_size_order_and_direction(strategy, settings):
    parameters = {"shift": (-30, 30), "rate": {"low": 1e-3, "high": 1e3, "log": True}}
    result = fit(shares, parameters, {"rare": 5e-6, "staying": 200}, strategy, **settings)

    # Momentum weighs each total by its size, and so never moves a slight one.
    assert result.summary["converged"] == (not settings)
    assert result.best["shift"] == pytest.approx(0.5 - logit(2 / 9), rel=1e-3 if settings else 1e-5)
    assert settings or result.best["rate"] == pytest.approx(5 ** (1 / 0.7), rel=1e-5)


def test_the_log_ratio_is_the_documented_update():
    result = fit(lambda p: {"n": 100 * expit(p["x"])}, {"x": (-9, 9)}, {"n": 20}, "documented")

    assert np.isclose(result.evaluations["x"], np.log(20 / 50)).any()


def test_keyed_totals_are_met_year_by_year():
    result = fit(exact, BY_YEAR, TOTALS)

    assert result.summary["converged"] and result.summary["metrics"]["calibrations"] == len(YEARS)
    assert list(result.best.values()) == pytest.approx([*QUIT, *RELAPSE], abs=1e-4)
    assert result.summary["evaluations"] < 80


def test_years_that_reach_back_are_solved_together():
    def foresight(params):
        return {"n": np.exp(params["x"] + 0.3 * params["x"].shift(-1, fill_value=0))}

    truth = pd.Series(QUIT, pd.Index(YEARS, name="year"))
    result = fit(foresight, {"x": BY_YEAR["quit"]}, foresight({"x": truth}))

    assert result.summary["converged"]
    assert list(result.best.values()) == pytest.approx(QUIT, abs=1e-4)


@pytest.mark.parametrize("strategy", ["newton", "documented"])
def test_a_noisy_model_is_met_well_within_one_runs_noise(strategy):
    def deaths(params, rng):
        return {"deaths": rng.binomial(2000, expit(params["x"] - 3))}

    results = [
        fit(deaths, {"x": (-5, 5)}, {"deaths": 300}, strategy, seed=seed) for seed in range(8)
    ]
    expected = np.array([2000 * expit(each.best["x"] - 3) for each in results])

    assert all(each.summary["converged"] for each in results)
    assert np.sqrt(np.mean((expected - 300) ** 2)) < 0.2 * np.sqrt(300 * 0.85)


def test_a_noisy_model_year_by_year():
    result = fit(lambda params, rng: smoking(params, rng), BY_YEAR, TOTALS)

    assert result.summary["converged"]
    best = {name: {year: result.best[f"{name}[{year}]"] for year in YEARS} for name in BY_YEAR}
    # One run's noise is 35 to 80 people.
    assert smoking(best).to_numpy() == pytest.approx(TOTALS.to_numpy(), abs=15)


def test_counts_of_a_fixed_population_are_met_to_one_person():
    chances = np.random.default_rng(0).random(5000)
    result = fit(lambda p: {"n": np.sum(chances < expit(p["x"]))}, {"x": (-9, 9)}, {"n": 777.4})

    assert result.summary["converged"] and result.fit["simulated"][0] in (777, 778)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_total_out_of_reach_is_no_convergence(noise):
    def capped(params, rng):
        return {"n": 100 * expit(params["x"]) + noise * rng.normal()}

    summary = fit(capped, {"x": (-9, 9)}, {"n": 102}).summary

    (check,) = (each for each in summary["checks"] if each["code"] == "totals_met")
    assert not summary["converged"] and not check["passed"] and check["value"] == check["limit"] - 1


@pytest.mark.usefixtures("undrawn")
def test_the_budget_holds_and_a_replay_repeats(tmp_path):
    for budget in (1, 3, 30):
        summary = fit(lambda p, rng: smoking(p, rng), BY_YEAR, TOTALS, budget=budget).summary
        assert summary["evaluations"] <= budget and not summary["converged"]
    result = fit(exact, BY_YEAR, TOTALS, out=tmp_path)

    assert calib.resume(tmp_path, exact).best == result.best
    with pytest.raises(calib.InputError, match="has 8 for 4"):
        fit(exact, BY_YEAR, TOTALS[["year", "smokers"]])


def test_differences_widen_until_a_whole_count_moves():
    def model(params):
        return {"n": round(300 * expit(params["x"]))}

    result = calib.calibrate(model, {"x": (-4, 4)}, {"n": 60}, strategy="newton", workers=0)

    # Slopes that rounding has spoilt take 25 runs.
    assert result.summary["converged"] and result.summary["evaluations"] <= 16


def test_noise_that_is_absent_at_the_start_is_averaged_at_the_end():
    def model(params, rng):
        return {"n": 100 * params["x"] + max(params["x"] - 6, 0) * rng.normal(0, 20)}

    result = calib.calibrate(
        model, {"x": (0, 10)}, {"n": 800}, strategy="newton", workers=0, seed=1
    )

    assert result.best["x"] == pytest.approx(8, abs=0.15)


def test_no_update_goes_farther_than_a_quarter_of_the_priors_spread():
    def model(params):
        return {"y": expit(3 * (params["x"] - 4))}

    result = calib.calibrate(model, {"x": (-5, 5)}, {"y": 0.5}, strategy="newton", workers=0)

    assert result.best["x"] == pytest.approx(4)
    assert np.diff(result.evaluations["x"]).max() <= 2 + 1e-9


def totals_of(search):
    solver = any_model._BlockSolver(search, "newton", Rule(0, 50), None)
    solver.simulator.discover_noise(solver.shifts)
    block = any_model._one_block(search.problem)
    return solver, any_model._SimulatedTotals(solver.simulator, solver.shifts, block)


def test_a_difference_widens_until_a_count_shows_its_slope(search_of):
    def model(params):
        return {"y": round(1000 + 33 * params["x"])}

    _, totals = totals_of(search_of(model, {"x": (-5, 5)}, {"y": 1045}, 100))

    assert totals.slopes(np.zeros(1)).item() == pytest.approx(33, rel=0.025)


def test_a_difference_widens_past_the_noise_and_updates_end_within_it(search_of):
    def model(params, rng):
        return {"y": rng.normal(10 * params["x"], 2)}

    solver, totals = totals_of(search_of(model, {"x": (-5, 5)}, {"y": 0}, 100))
    totals.slopes(solver.shifts)

    def is_near(total):
        return solver._is_near(totals, Iteration(solver.shifts, np.array([total]), 0.0))

    assert totals._steps[0] > 1 and is_near(0.5) and not is_near(10.0)
