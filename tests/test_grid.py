"""Every strategy on every shipped experiment runs within a small budget, or is refused at once."""

import numpy as np
import pytest

import calib
from calib import catalog
from calib.cli.compose import compose, parse_overrides
from calib.config.planner import make_plan
from calib.engine.evaluator import Evaluator
from calib.execution.workers import Unobserved
from calib.study import lifecycle

BUDGET = 60
SMALL = {
    "demography": ["model.people=400", "model.totals=totals.csv"],
    "risk_constant": ["model.people=500"],
}
# Another experiment has their model, whose row they would repeat at a far greater cost.
SAME_PROBLEM = {"example_r", "example_numba", "sick_sicker", "zambia_emulator"}
SAME_PROBLEM |= {"demography_unreachable", "flu_posterior"}
# It has a test of its own, and tests/strategies/test_hierarchies.py tries such priors more cheaply.
TOO_LARGE = {"flu_states"}
# Their own computing takes many seconds, but for the smallest problems.
MOST_PARAMETERS = {"emulator": 3, "history_matching": 3, "neural": 0}


QUICK = {"example_vectorized", "dementia_place_of_death", "risk_constant"}
EXPERIMENTS = [
    pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
    for name in sorted(catalog.entries("experiment").keys() - SAME_PROBLEM - TOO_LARGE)
]


def shrink(stages):
    """Other stages are tested with their studies, and here only hand something on."""
    for stage in stages:
        stage["repeat"] = 1
        shrink(stage.get("stages", []))
        if not stage.get("main") and "stages" not in stage:
            stage["enabled"] = stage["name"] == "line"
            stage["budget"] = 300


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_every_strategy(experiment, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    # One year, where nine would take a minute.
    (tmp_path / "totals.csv").write_text("year,deaths,births,workers\n2011,1,2,190")
    calls, evaluate = [], Evaluator._ask
    monkeypatch.setattr(Evaluator, "_ask", lambda *given: calls.append(1) or evaluate(*given))
    # A model's own report is slow, and is drawn for one strategy of each kind.
    described = {"random", "rejection"}
    planned, due, ran = set(), set(), set()
    for strategy in catalog.entries("strategy"):
        words = [f"experiment={experiment}", f"strategy={strategy}", f"budget={BUDGET}"]
        words += ["tracking=off", "backend.workers=0", *SMALL.get(experiment, [])]
        config, origins = compose(parse_overrides(words), catalog.conf_folders())
        shrink(config.get("stages", []))
        calls.clear()
        try:
            plan = make_plan(config, origins)
            planned.add(strategy)
            if strategy == "tune":
                continue  # Ray takes too long to start; tests/test_contract.py runs it.
            if len(plan.main.free) > MOST_PARAMETERS.get(strategy, np.inf):
                continue
            due.add(strategy)
            if strategy not in described:
                object.__setattr__(plan.main.blueprint, "describe", None)
            result = lifecycle.start(plan, None, Unobserved())
        except calib.InputError as refusal:
            at_once = "These do: " in str(refusal) and not calls
            assert at_once or "budget" in str(refusal), f"{strategy}: {refusal}"
            continue
        assert 0 < result.summary["evaluations"] <= BUDGET, strategy
        assert np.isfinite(result.fit["simulated"]).all(), strategy
        ran.add(strategy)

    always = {"random", "lhs", "sobol", "rejection", "smc", "least_squares", "cmaes", "tpe"}
    assert planned >= always and ran >= due & always >= described
