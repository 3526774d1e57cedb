"""Whatever relies on stored runs notices data that changed where no hash can see it."""

from pathlib import Path

import pytest

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

PRIORS = {"risk": (0, 1), "extra": (0, 5)}
TARGETS = {"ill": {"value": 50, "se": 4}, "other": {"value": 2, "se": 1}}
STAGES = [
    {"name": "one", "free": "extra", "strategy": "lhs", "budget": 5},
    {"name": "two", "free": "risk", "main": True},
]


@pytest.fixture(autouse=True)
def herd(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("size").write_text("200")
    Path("price").write_text("3")


def simulate(params, rng):
    ill = int(Path("size").read_text()) * params["risk"] + params["extra"] + rng.normal()
    return {"ill": ill, "other": params["extra"], "cost": int(Path("price").read_text()) * ill}


def fit(parameters=PRIORS, **options):
    options = {"strategy": "lhs", "budget": 10, "workers": 0} | options
    return calib.calibrate(simulate, parameters, TARGETS, **options)


def changes(texts):
    return sum("changed" in each for each in texts)


@pytest.mark.parametrize("source", ["result", "folder", "folder and model"])
@pytest.mark.parametrize(
    "options", [{}, {"repeats": 3}, {"config": {"stages": STAGES}}, {"budget": 0}], ids=str
)
def test_a_prediction_warns_if_and_only_if_the_data_changed(source, options):
    reuse = fit() if options.get("budget") == 0 else None
    result = fit(out=None if source == "result" else "a", reuse=reuse, **options)
    study = {"result": [result], "folder": ["a"], "folder and model": ["a", simulate]}[source]

    assert changes(calib.predict(*study, draws=3).report["warnings"]) == 0
    Path("size").write_text("2000")
    assert changes(calib.predict(*study, draws=3).report["warnings"]) == 1
    trusting = calib.predict(*study, draws=3, config={"trust_model": True})
    assert changes(trusting.report["warnings"]) == 0


@pytest.mark.parametrize("factor", [1, 2])
def test_a_function_that_is_defined_again_is_tried_on_the_stored_runs(factor, original=simulate):
    def simulate(params, rng):
        outputs = original(params, rng)
        return outputs | {"ill": factor * outputs["ill"], "new": 1}

    assert changes(calib.predict(fit(), simulate, draws=3).report["warnings"]) == factor - 1


def test_another_model_is_no_change():
    def projection(params):
        return {"ill": 7 * params["risk"]}

    assert changes(calib.predict(fit(), projection, draws=3).report["warnings"]) == 0


def test_a_stored_prediction_is_not_served_after_its_data_changed(cli):
    fit(out="a")
    cli("predict", "a", "draws=3")
    Path("price").write_text("30")
    cli("predict", "a", "draws=3")
    old, new = (calib.load(f"a/{each}").draws["cost"] for each in ("prediction", "prediction_2"))

    assert new.tolist() == pytest.approx((10 * old).tolist())
    assert cli("resume", "a/prediction").returncode == 2
    assert cli("resume", "a/prediction", "trust_model=true").returncode == 0


def test_a_stored_prediction_is_not_served_after_the_best_set_moved(cli):
    before = fit(out="a", budget=2).best
    cli("predict", "a", "draws=3", "trust_model=true")
    after = calib.resume("a", simulate, budget=50).best
    cli("predict", "a", "draws=3", "trust_model=true")

    assert before != after and calib.load("a/prediction_2").draws["risk"][0] == after["risk"]


@pytest.mark.parametrize("order", [1, -1])
def test_reuse_without_new_runs_checks_every_study(order):
    before = fit()
    Path("size").write_text("2000")
    sources = [before, fit(seed=1)][::order]

    with pytest.raises(calib.InputError, match="has changed"):
        fit(budget=0, reuse=sources)
    assert fit(budget=0, reuse=sources, trust_model=True).summary["reused"] == 20


def in_blocks(params, rng):
    noise = rng.normal(size=len(params["risk"]))
    return {"ill": int(Path("size").read_text()) * params["risk"] + noise}


def fit_in_blocks(low, high, **options):
    model = calib.Function(in_blocks, vectorized=True)
    options = {"strategy": "lhs", "workers": 0} | options
    return calib.calibrate(model, {"risk": (low, high)}, {"ill": 50}, **options)


@pytest.mark.parametrize("prior", [(0, 0.3), (0.2, 0.5)])
def test_a_vectorised_call_that_is_reused_in_part_is_no_change(prior):
    result = fit_in_blocks(*prior, budget=0, reuse=fit_in_blocks(0, 1, budget=200))

    assert changes(calib.predict(result, draws=3).report["warnings"]) == 0


@pytest.mark.parametrize(("prior", "strategy"), [((0.2, 0.5), "lhs"), ((1, 1.2), "emulator")])
def test_runs_that_are_reused_in_part_or_only_from_outside_are_checked(prior, strategy):
    before = fit_in_blocks(0, 1, budget=200)
    Path("size").write_text("2000")

    with pytest.raises(calib.InputError, match="has changed"):
        fit_in_blocks(*prior, strategy=strategy, budget=0, reuse=before)


def test_a_study_of_reused_runs_alone_is_not_resumed_on_other_data():
    fit(budget=0, reuse=fit(), out="a")
    Path("size").write_text("2000")

    with pytest.raises(calib.InputError, match="has changed"):
        calib.resume("a", simulate, budget=5)
    assert calib.load("a").summary["evaluations"] == 0


@pytest.mark.parametrize("use", ["prior", "stage"])
def test_a_study_that_builds_on_an_earlier_one_warns(use):
    fit(strategy="smc", budget=300, out="a")
    stages = [STAGES[0] | {"from": "a"}, STAGES[1]]
    options = {"parameters": "a"} if use == "prior" else {"config": {"stages": stages}}

    assert changes(fit(**options).summary["warnings"]) == 0
    Path("size").write_text("210")
    assert changes(fit(**options).summary["warnings"]) == 1
