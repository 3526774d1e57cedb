"""Cost-effectiveness, and the two shipped uses of predictions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import calib
from calib.locations import SHIPPED
from calib.prediction.economics import acceptability, incremental_ratios

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


@given(st.integers(0, 2**32 - 1), st.integers(2, 8))
def test_the_frontier_holds_the_scenarios_that_are_best_at_some_threshold(seed, count):
    costs, effects = np.random.default_rng(seed).random((2, count))
    table = incremental_ratios([str(each) for each in range(count)], costs, effects)
    frontier = table[table["status"] == "frontier"]
    edges = np.array([0, *frontier["icer"][1:], 1e12])

    for name, low, high in zip(frontier["scenario"], edges, edges[1:], strict=False):
        for threshold in (low + 1e-6 * (high - low), high - 1e-6 * (high - low)):
            assert (threshold * effects - costs).argmax() == int(name)
    beaten = ((costs[:, None] > costs) & (effects[:, None] < effects)).any(axis=1)
    assert {*table["scenario"][table["status"] == "dominated"].map(int)} == {
        *np.flatnonzero(beaten)
    }


def test_acceptability_shares_ties_and_the_likeliest_need_not_be_optimal():
    costs, effects = np.zeros((2, 4)), np.array([[1.0, 1, 1, 1], [0, 0, 0, 9]])
    table = acceptability(["safe", "bold"], costs, effects, np.array([0.0, 1]))

    assert table["probability"].tolist() == [0.5, 0.5, 0.75, 0.25]
    assert table["optimal"].tolist()[2:] == [False, True]


def by_quadrature():
    """The treatment's added cost and effect over a grid, and the posterior's weights there."""
    axes = np.linspace(0.055, 0.1, 46), np.linspace(1.025, 4.475, 70), np.linspace(7.05, 14.95, 80)
    worse, sick_ratio, sicker_ratio = (each.ravel() for each in np.meshgrid(*axes))
    targets = pd.read_csv(SHIPPED / "sick_sicker" / "targets.csv")
    well, sick, sicker, logs, cost, effect = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for year in range(1, 31):
        well, sick, sicker = (
            0.845 * well + 0.5 * sick,
            0.15 * well + (0.995**sick_ratio - 0.5 - worse) * sick,
            worse * sick + 0.995**sicker_ratio * sicker,
        )
        alive, prevalence = well + sick + sicker, (sick + sicker) / (well + sick + sicker)
        outputs = {"survival": alive, "prevalence": prevalence, "share_sick": sick / prevalence}
        for each in targets[targets["year"] == year].itertuples():
            logs -= ((outputs[each.name] - each.value) / each.se) ** 2 / 2
        cost += 12_000 * (sick + sicker) / 1.03**year
        effect += 0.2 * sick / 1.03**year
    return cost, effect, np.exp(logs - logs.max())


@pytest.mark.slow
def test_sick_sickers_decision_agrees_with_quadrature(study, cli):
    study("experiment=sick_sicker_python", "budget=2500", "backend.workers=0", "out=a")
    done = cli("predict", "a", "draws=1500")
    prediction, (cost, effect, weights) = calib.load("a/prediction"), by_quadrature()
    differences = prediction.differences.set_index("output")

    assert done.returncode == 0, done.stderr
    for name, values in (("cost", cost), ("qalys", effect)):
        ends = np.quantile(values, [0.025, 0.975], weights=weights, method="inverted_cdf")
        exact = [np.average(values, weights=weights), *ends]
        found = differences.loc[name, ["mean", "low", "high"]].tolist()
        assert found == pytest.approx(exact, abs=0.05 * (ends[1] - ends[0]))
    icer = (weights @ cost) / (weights @ effect)
    assert prediction.cost_effectiveness["icer"][1] == pytest.approx(icer, rel=0.003)
    accepted = prediction.acceptability.query("threshold == 100000")["probability"].tolist()
    assert accepted[1] == pytest.approx(np.average(1e5 * effect > cost, weights=weights), abs=0.03)
    tables = [
        pd.read_csv(f"a/prediction/{name}.csv") for name in ("costs", "effects", "parameters")
    ]
    assert [list(each) for each in tables] == [["usual care", "treatment"]] * 2 + [
        ["p_sicker", "hr_sick", "hr_sicker"]
    ]
    assert {len(each) for each in tables} == {1500}


@pytest.mark.slow
def test_the_decision_is_the_same_in_r(study, rscript):
    words = "strategy=lhs", "budget=3", "backend.workers=0"
    results = (
        study(f"experiment={name}", *words) for name in ("sick_sicker", "sick_sicker_python")
    )
    in_r, in_python = (calib.predict(each, draws=2).summary for each in results)

    pd.testing.assert_frame_equal(in_r, in_python)


def exact_quantiles(result, names, level):
    """The quantiles of the posterior's mixture of negative binomials, found by bisection."""
    draws = result.posterior
    means = result.evaluations.set_index("evaluation").loc[draws["evaluation"]]
    size = draws["dispersion"].to_numpy()

    def excess(count, name):
        shares = stats.nbinom.cdf(count, size, size / (size + means[name].to_numpy()))
        return np.average(shares, weights=draws["weight"]) - level

    return [optimize.bisect(excess, 0, 1e5, args=(name,), xtol=0.5) for name in names]


@pytest.mark.slow
def test_a_forecast_sees_nothing_after_its_cut_off(study, tmp_path):
    season = pd.read_csv(SHIPPED / "flu" / "season_2024_25.csv")
    season[season["week_ending"] <= "2024-12-14"].to_csv(tmp_path / "so_far.csv", index=False)
    words = "experiment=flu_forecast", "model.cut_off=2024-12-14", "budget=1500"
    scored, live = study(*words), study(*words, f"model.observed={tmp_path / 'so_far.csv'}")
    metrics, weeks = scored.summary["metrics"], scored.validation.set_index("name")
    forecast = calib.predict(live).summary.set_index("output").loc[weeks.index]

    pd.testing.assert_frame_equal(scored.posterior, live.posterior)
    assert list(weeks.index[[0, -1]]) == ["Texas[2024-12-21]", "Texas[2025-01-11]"]
    exact = exact_quantiles(scored, weeks.index, 0.025)
    assert forecast["observation_low"].tolist() == pytest.approx(exact, rel=0.15)
    assert (weeks["low"] / exact).mean() == pytest.approx(1, rel=0.075)
    won = metrics["validation_interval_score"] < metrics["baseline_interval_score"]
    assert ("the model wins" if won else "the baseline wins") in scored.summary["headlines"][0]
    longer = calib.predict(scored, scenarios={"4": {}, "6": {"model": {"horizon": 6}}}, draws=20)
    assert len(longer.summary) == 2 * len(longer.differences) + 2 == 22
    assert not longer.differences["mean"].any() and len(longer.validation) == 4


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rounding_error_is_no_difference_between_scenarios():
    def model(params):
        share, people = params["share"], 1000 * params["x"]
        everyone = share * people + (1 - share) * people
        return {"y": params["x"], "effect": everyone, "cost": share, "slight": 1 + 1e-9 * share}

    targets = {"y": {"value": 0.5, "se": 0.1}}
    result = calib.calibrate(model, {"x": (0, 1), "share": 0.1}, targets, budget=500, workers=0)
    scenarios = {"few": {}, "some": {"share": 0.3}, "most": {"share": 0.7}}
    prediction = calib.predict(result, scenarios=scenarios, draws=200)
    differences = prediction.differences.set_index("output")

    assert prediction.draws.groupby("draw")["effect"].nunique().max() > 1
    assert not differences.loc["effect", ["mean", "sd", "p_positive", "p_negative"]].any(axis=None)
    assert (differences.loc["slight", "p_positive"] == 1).all()
    assert "effect" not in set(prediction.drivers["output"])
    assert prediction.cost_effectiveness["status"].tolist() == ["frontier", *["dominated"] * 2]
