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
# Their own computing takes many seconds, but for the smallest problems.
MOST_PARAMETERS = {"emulator": 3, "history_matching": 3, "neural": 0}


# It takes up to half a minute with more, so there it runs only when its turn comes.
MOST_FOR_IMABC = 12


def shrink(stages):
    """Other stages are tested with their studies, and here only hand something on."""
    for stage in stages:
        stage["repeat"] = 1
        shrink(stage.get("stages", []))
        if not stage.get("main") and "stages" not in stage:
            stage["enabled"] = stage["name"] == "line"
            stage["budget"] = 300


@pytest.mark.parametrize("part", ["a_sixth", pytest.param("the_rest", marks=pytest.mark.slow)])
@pytest.mark.parametrize("experiment", sorted(catalog.entries("experiment").keys() - SAME_PROBLEM))
def test_every_strategy(experiment, part, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    # One year, where nine would take a minute.
    (tmp_path / "totals.csv").write_text("year,deaths,births,workers\n2011,1,2,190")
    calls, evaluate = [], Evaluator._ask
    monkeypatch.setattr(Evaluator, "_ask", lambda *given: calls.append(1) or evaluate(*given))
    # A model's own report is slow, and is drawn for one strategy of each kind.
    described = {"random", "rejection"}
    planned, due, ran = set(), set(), set()
    turn = sorted(catalog.entries("experiment")).index(experiment)
    for place, strategy in enumerate(catalog.entries("strategy")):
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
            # Both parts plan every pair. A model's experiments take turns in the quick one.
            quick = strategy in described or not (place + turn) % 6
            if quick != (part == "a_sixth"):
                continue
            if len(plan.main.free) > MOST_PARAMETERS.get(strategy, np.inf):
                continue
            if not quick and strategy == "imabc" and len(plan.main.free) > MOST_FOR_IMABC:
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
    assert planned >= always and ran >= due & always
    assert ran >= described or part == "the_rest"
