"""Predictions against answers in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def row(table, output, scenario=None):
    rows = table[
        (table["output"] == output) & (table["scenario"] == (scenario or table["scenario"]))
    ]
    (found,) = rows.to_dict("records")
    return found


def said(prediction, kind="warnings"):
    return " ".join(prediction.report[kind])


def test_rows_stay_whole_weights_count_and_differences_are_paired(result):
    scenarios = {"usual": {}, "half": {"a": "a / 2"}, "fixed": {"a": 10, "b": "a"}}
    prediction = calib.predict(result, scenarios=scenarios, parameters={"noise": 5}, seed=1)
    draws, first = prediction.draws, row(prediction.summary, "first", "usual")
    usual, half, fixed = (draws[draws["scenario"] == name].set_index("draw") for name in scenarios)

    assert list(prediction.summary)[:5] == ["scenario", "output", "mean", "low", "high"]
    assert [first["mean"], first["low"], first["high"]] == pytest.approx([2, 1.02, 2.98], abs=0.07)
    assert first["mc_error"] == pytest.approx(0.5 / 1000**0.5, rel=0.1)
    assert len(usual.merge(result.posterior[["a", "b"]])) == len(usual) == 1000
    # The model's noise is ten times the effect, and cancels.
    assert (half["total"] - usual["total"]).tolist() == pytest.approx((-usual["a"] / 2).tolist())
    assert row(prediction.differences, "total", "half")["p_negative"] > 0.99
    assert half["output.twice"].equals(usual["a"]) and fixed["b"].equals(usual["a"])
    assert prediction.report["metrics"]["distinct_sets"] == len(usual[["a", "b"]].drop_duplicates())


def test_a_longer_horizon_keeps_every_output_with_its_keys(result):
    prediction = calib.predict(result, scenarios={"usual": {}, "long": {"horizon": 5}}, draws=50)
    draws = prediction.draws.set_index("scenario")

    assert draws.loc["usual", "level[5]"].isna().all()
    long = draws.loc["long"]
    assert long["level[5]"].tolist() == pytest.approx((long["a"] + 5 * long["b"]).tolist())
    assert "level[5]" in {*prediction.summary["output"]} - {*prediction.differences["output"]}
    assert not said(prediction)


def test_uncertain_parameters_are_shared_and_their_effects_are_ranked(result):
    parameters = {"price": stats.gamma(4, scale=5), "idle": (0, 1)}
    scenarios = {"usual": {}, "dear": {"price": "2 * price"}}
    prediction = calib.predict(result, scenarios=scenarios, parameters=parameters, draws=2000)
    bill = row(prediction.differences, "bill")
    drivers = prediction.drivers.query("output == 'bill'").set_index("parameter")

    # The variance of a product of independent factors is 100 × 4 + 400 × 0.25 + 100 × 0.25.
    assert bill["mean"] == pytest.approx(40, abs=3 * bill["mc_error"] + 0.4)
    assert bill["sd"] == pytest.approx(525**0.5, rel=0.06)
    assert drivers.index[0] == "price" and drivers["partial_correlation"]["price"] > 0.9
    shares = drivers["share"][["price", "a", "idle"]].tolist()
    assert shares == pytest.approx([400 / 525, 100 / 525, 0], abs=0.06)


def test_repeats_tell_noise_from_the_parameters(result):
    prediction = calib.predict(result, parameters={"noise": 2}, draws=300, repeats=8)
    total, first = (row(prediction.summary, name) for name in ("total", "first"))

    assert total["noise_sd"] == pytest.approx(2, rel=0.05) and total["parameter_sd"] < 0.3
    assert total["mc_error"] == pytest.approx(2 / (8 * 300) ** 0.5, rel=0.15)
    assert first["noise_sd"] < 1e-12 and first["parameter_sd"] == pytest.approx(0.5, rel=0.12)
    assert len(prediction.draws) == 300 and prediction.differences.empty


def test_a_failure_in_one_scenario_leaves_all(result):
    scenarios = {"usual": {}, "frail": {"fails_above": 2}}
    prediction = calib.predict(result, scenarios=scenarios, draws=400)
    metrics, draws = prediction.report["metrics"], prediction.draws

    assert metrics["failed/usual"] == 0 and 160 < metrics["failed/frail"] == len(
        prediction.failures
    )
    assert draws["scenario"].value_counts().tolist() == [400 - metrics["failed"]] * 2
    assert row(prediction.summary, "first", "usual")["high"] < 2
    assert row(prediction.differences, "first")["mean"] == 0 and "too large" in said(prediction)
    with pytest.raises(calib.ModelError, match=r"(?s)Scenario frail.*too large"):
        calib.predict(result, scenarios={"usual": {}, "frail": {"fails_above": -9}}, draws=5)


def test_one_best_set_is_said_to_hold_no_uncertainty(fitted):
    prediction = calib.predict(fitted(strategy="least_squares"), draws=10)
    first = row(prediction.summary, "first")

    assert first["low"] == first["high"] == pytest.approx(2)
    assert "no uncertainty about the calibrated parameters" in said(prediction)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"scenarios": {"x": {"horizn": 4}}},
            "scenarios.x: there is no parameter 'horizn'.*horizon",
        ),
        ({"scenarios": {"x": {"a": "2 * c"}}}, "uses 'c', which is not a parameter"),
        ({"scenarios": {"x": {"a": "log(a - 2)"}}}, "not finite in every draw"),
        ({"scenarios": {"x": {"a": stats.norm()}}}, "takes no prior"),
        ({"scenarios": {"x": {"a": "__import__('os')"}}}, "not allowed"),
        ({"scenarios": ["x"]}, "by its name"),
        ({"parameters": {"a": (0, 1)}}, "a was calibrated"),
        ({"draws": 0}, "predict.draws"),
        ({"cost": "bill"}, "two or more scenarios"),
        (
            {"scenarios": {"x": {}, "y": {}}, "cost": "bil", "effect": "total"},
            "Did you mean 'bill'",
        ),
    ],
)
def test_mistakes_are_named(result, options, message):
    with pytest.raises(calib.InputError, match=message):
        calib.predict(result, **{"draws": 20} | options)


def test_a_change_that_the_model_ignores_draws_a_warning(result):
    prediction = calib.predict(result, scenarios={"usual": {}, "x": {"vaccine": 1}}, draws=5)

    assert "Check that the model reads vaccine" in said(prediction)


def test_vectors_shares_integers_and_choices():
    def model(params):
        assert type(params["n"]) is int and list(params["rate"].index) == ["young", "old"]
        level = {"low": 0, "high": 10}[params["kind"]]
        return {"y": params["rate"]["old"] + params["n"] + level, "w": params["mix"][0]}

    parameters = {
        "rate": {"low": 0, "high": 1, "index": ["young", "old"]},
        "mix": stats.dirichlet([2, 2, 2]),
        "n": {"low": 1, "high": 9, "integer": True},
        "kind": ["low", "high"],
    }
    targets = {"y": {"value": 5, "se": 2}}
    result = calib.calibrate(model, parameters, targets, strategy="bayes", budget=500, workers=0)
    scenarios = {
        "usual": {},
        "all": {"rate": "0.5 * rate", "n": "n / 2", "kind": "high", "mix": [0.2, 0.3, 0.5]},
        "one": {"rate": {"old": "rate[young]"}},
    }
    draws = calib.predict(result, scenarios=scenarios, draws=30).draws
    usual, every, one = (draws[draws["scenario"] == name].set_index("draw") for name in scenarios)

    expected = usual["rate[old]"] / 2 + np.rint(usual["n"] / 2) + 10
    assert every["y"].tolist() == pytest.approx(expected.tolist()) and {*every["w"]} == {0.2}
    assert one["rate[old]"].equals(usual["rate[young]"]) and {*every["kind"]} == {"high"}
    with pytest.raises(calib.InputError, match="shares of mix no longer sum to 1"):
        calib.predict(result, scenarios={"x": {"mix[0]": 0.9}}, draws=30)


def test_a_vectorised_models_noise_stays_paired():
    def model(params, rng):
        return {"cases": rng.binomial(1000, params["p"]), "luck": rng.random(len(params["p"]))}

    function, targets = calib.Function(model, vectorized=True), {"cases": 20}
    result = calib.calibrate(function, {"p": (0, 0.1)}, targets, budget=2000, workers=0)
    prediction = calib.predict(result, scenarios={"usual": {}, "less": {"p": "0.9 * p"}}, draws=200)

    assert (
        row(prediction.differences, "cases")["sd"]
        < row(prediction.summary, "cases", "usual")["sd"] / 3
    )


def test_new_observations_have_the_likelihoods_noise_beyond_the_data_too():
    def model(params):
        weeks = np.arange(params["weeks"])
        return pd.DataFrame({"week": weeks, "cases": params["rate"], "share": params["rate"] / 100})

    targets = pd.DataFrame({"week": range(4), "cases": [18, 25, 19, 22]})
    parameters = {"rate": stats.gamma(2, scale=10), "weeks": 4}
    result = calib.calibrate(
        model, parameters, targets, likelihood="poisson", budget=2000, workers=0
    )
    summary = calib.predict(result, parameters={"weeks": 6}).summary
    # A gamma prior and Poisson counts give a negative binomial prediction.
    exact = stats.nbinom(86, 4.1 / 5.1).ppf([0.025, 0.975])

    for name in ("cases[0]", "cases[5]"):
        found = row(summary, name)
        assert [found["observation_low"], found["observation_high"]] == pytest.approx(exact, abs=1)
        assert [found["low"], found["high"]] == pytest.approx(
            stats.gamma(86, 0, 1 / 4.1).ppf([0.025, 0.975]), abs=0.4
        )
    assert np.isnan(row(summary, "share[0]")["observation_low"])


def test_validation_is_of_the_scenario_that_was_observed(fitted):
    study = fitted(config={"report": False, "fit": ["total"]}, budget=500)

    def validation(**scenarios):
        return calib.predict(study, scenarios=scenarios, draws=50).validation

    same = validation(policy={"a": 100}, usual={"horizon": 3})
    assert same["mean"].tolist() == pytest.approx(validation(usual={})["mean"].tolist(), abs=0.1)
    assert validation(policy={"a": 100}) is None


def small(model, parameters, targets=None, **options):
    options = {"budget": 500, "workers": 0, "config": {"report": False}} | options
    return calib.calibrate(model, parameters, targets or {"y": {"value": 1, "se": 1}}, **options)


def test_an_output_that_is_missing_leaves_the_others_whole():
    def model(p):
        gap = np.nan if p.get("gaps") and p["a"] > 1 else 50
        return {"y": p["a"], "u": gap, "v": 50 + 10 * p["a"], "cost": np.nan, "effect": 1}

    targets = {"y": {"value": 1, "se": 1}} | {k: {"value": 60, "se": 99} for k in "uv"}
    study = small(model, {"a": (-3, 5)}, targets)
    whole, holed = (calib.predict(study, parameters={"gaps": each}) for each in (0, 1))
    compared = calib.predict(study, scenarios={"usual": {}, "more": {"a": 2}}, draws=20)

    assert row(holed.summary, "v") == pytest.approx(row(whole.summary, "v"))
    assert row(holed.summary, "u")["draws"] == pytest.approx(500, abs=60)
    assert "No run of usual gave a finite value for cost" in said(compared)
    assert compared.cost_effectiveness is None


def test_vectors_pair_by_label_and_a_derived_parameter_can_be_set():
    def model(p):
        return {"y": p["a"], "young": p["rate"]["young"], "twice": p["twice"]}

    rate = {"value": [1, 2], "index": ["young", "old"]}
    study = small(model, {"a": (-3, 5), "twice": "2 * a", "rate": rate})
    factor = {"value": [10, 100], "index": ["old", "young"]}
    scenarios = {"usual": {}, "new": {"rate": "rate * factor", "twice": 7}}
    prediction = calib.predict(study, scenarios=scenarios, parameters={"factor": factor}, draws=9)

    assert row(prediction.summary, "young", "new")["mean"] == 100
    assert row(prediction.summary, "twice", "new")["mean"] == 7


def test_a_flag_follows_a_comparison_and_a_list_takes_no_expression():
    def model(p):
        return {"y": p["a"], "on": p["on"] is True}

    study = small(model, {"a": (-3, 5), "on": False, "doses": {"value": [1, 2, 3]}})
    draws = calib.predict(study, scenarios={"some": {"on": "a > 1"}}, draws=50).draws

    assert (draws["output.on"] == (draws["a"] > 1)).all()
    with pytest.raises(calib.InputError, match="true or false"):
        calib.predict(study, scenarios={"some": {"on": "2 * a"}})


def test_the_studys_constraints_hold_a_further_prior():
    study = small(lambda p: {"y": p["a"]}, {"a": (0, 2), "cap": 2}, constraints=["a < cap"])
    draws = calib.predict(study, parameters={"cap": (0, 3)}, draws=200).draws

    assert (draws["a"] < draws["cap"]).all() and draws["cap"].nunique() == 200


def test_another_function_is_another_prediction(tmp_path):
    study = small(lambda p: {"y": p["a"]}, {"a": (0, 2)})
    options = {"draws": 5, "out": tmp_path / "out"}
    calib.predict(study, lambda p: {"y": 2 * p["a"]}, **options)

    with pytest.raises(calib.InputError, match="the model or its files"):
        calib.predict(study, lambda p: {"y": 3 * p["a"]}, **options)
