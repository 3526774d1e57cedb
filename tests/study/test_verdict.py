"""A verdict is a list of checks, from which `converged`, `reason` and the next step follow."""

import json
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
from calib.inference.particles import as_posterior
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.search import Outcome, Strategy
from calib.report.page import stored

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

FIXTURES = Path(__file__).parent.parent / "fixtures"
KEYS = {"code", "passed", "message", "value", "limit", "remedy"}


class Judged(Strategy):
    """Spends its budget at the answer, and returns whatever checks it is given."""

    checks: list[dict]
    step: str = ""

    def run(self, search):
        search.evaluate(np.ones((search.remaining, len(search.problem.space))))
        checks = [Check(**each) for each in self.checks]
        return Outcome.from_checks("It ended.", checks, findings=Findings(next_step=self.step))


class Plain(Strategy):
    """Gives only `converged` and `reason`, in words that once had a meaning for calib."""

    converged: bool
    pause: float = 0

    def run(self, search):
        search.evaluate(np.ones((1, 1)))
        time.sleep(self.pause)
        return Outcome(self.converged, "No time limit was near.")


def fit(strategy, target=1.0, **options):
    options = {"budget": 5, "workers": 0} | options
    model = calib.Function(lambda params: {"y": params["x"]}, noisy=False)
    return calib.calibrate(model, {"x": (0, 2)}, {"y": target}, strategy=strategy, **options)


def passed(summary):
    return {check["code"]: check["passed"] for check in summary["checks"]}


def check(code, ok, **others):
    return {"code": code, "passed": ok, "message": f"Found {code}.", **others}


def test_the_checks_are_stored_as_strict_json_and_shown(tmp_path):
    checks = [
        check("fine", True, value=np.float32(2), limit=1, remedy="Unused remedy."),
        check("broken", False, value=np.nan, limit=np.inf, remedy="Mend it."),
    ]
    summary = fit(Judged(checks=checks), out=tmp_path).summary
    written = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    (section,) = (each for each in stored(tmp_path).sections if each.title == "Checks")

    assert passed(summary) == {"fine": True, "broken": False, "far_targets": True}
    assert all(each.keys() >= KEYS for each in summary["checks"])
    assert [(each["value"], each["limit"]) for each in summary["checks"]] == [
        (2, 1),
        (None, None),
        (0, 0),
    ]
    assert not summary["converged"] and summary["reason"] == "It ended. Found broken. Mend it."
    assert written["checks"] == calib.load(tmp_path).summary["checks"] == summary["checks"]
    assert list(section.content[1].columns["Check"]) == list(passed(summary))


@pytest.mark.parametrize("converged", [True, False])
def test_a_strategy_without_checks_gets_one(converged):
    summary = fit(Plain(converged=converged)).summary

    assert passed(summary) == {"stopping_rule": converged, "far_targets": True}
    assert summary["converged"] == converged
    assert summary["reason"] == summary["checks"][0]["message"]


def test_the_time_limit_is_known_by_its_code_and_not_by_words():
    early = fit(Plain(converged=False)).summary
    late = fit(Plain(converged=False, pause=0.1), time_limit=0.05).summary

    assert "time_limit" not in passed(early) and "more time" not in early["next_step"]
    assert passed(late) == {"time_limit": False, "far_targets": True}
    assert "more time" in late["next_step"]


@pytest.mark.parametrize("helps", [True, False])
def test_a_larger_budget_is_advised_only_if_it_may_help(helps):
    failure = check("short", False, remedy="Mend it.", more_runs_help=helps)
    step = fit(Judged(checks=[failure])).summary["next_step"]

    assert ("budget=100" in step, "Mend it." in step) == (helps, not helps)


@pytest.mark.parametrize(
    ("other", "step"),
    [
        ({"better_strategy": "bayes", "more_runs_help": True}, "strategy=bayes"),
        ({"remedy": "Mend it."}, "Mend it."),
    ],
)
def test_more_runs_are_not_advised_beside_a_remedy_that_comes_first(other, step):
    checks = [check("short", False, more_runs_help=True), check("other", False, **other)]
    given = fit(Judged(checks=checks)).summary["next_step"]

    assert step in given and "budget" not in given


def test_a_failed_earlier_stage_is_the_next_step():
    broken = Judged(checks=[check("broken", False, remedy="Mend it.")])
    stages = [{"name": "early", "strategy": broken, "budget": 2}, {"name": "late", "main": True}]
    step = fit(Plain(converged=True), config={"stages": stages}).summary["next_step"]

    assert "early" in step and "Mend it." in step


@pytest.mark.parametrize("strategy", ["least_squares", "nelder_mead"])
def test_a_search_that_ignored_the_ranges_is_told_to_use_them(strategy):
    model = calib.Function(lambda p: {"deaths": 1000 * p["x"], "share": p["x"]}, noisy=False)
    targets = {
        "deaths": {"value": 600, "low": 200, "high": 1000},
        "share": {"value": 0.5, "low": 0.49, "high": 0.51},
    }
    first, advised = (
        calib.calibrate(model, {"x": (0, 1)}, targets, strategy=strategy, workers=0, **more).summary
        for more in ({}, {"distance": "standard_error"})
    )

    assert "distance=standard_error" in first["next_step"] and advised["converged"]
    assert "units" not in " ".join([first["next_step"], *first["warnings"]])


@pytest.mark.parametrize("ok", [True, False])
def test_a_strategys_own_next_step_is_for_a_study_that_converged(ok):
    summary = fit(Judged(checks=[check("one", ok)], step="Celebrate.")).summary

    assert (summary["next_step"] == "Celebrate.") == ok


def test_a_far_target_fails_a_search_that_passed():
    summary = fit(Plain(converged=True), target=50.0).summary

    assert passed(summary) == {"stopping_rule": True, "far_targets": False}
    assert summary["checks"][-1]["value"] == summary["metrics"]["search_converged"] == 1


def test_each_stage_keeps_its_own_checks(tmp_path):
    first = {"name": "first", "strategy": Judged(checks=[check("broken", False)]), "budget": 2}
    stages = [first, {"name": "second", "main": True}]
    summary = fit(Plain(converged=True), out=tmp_path, config={"stages": stages}).summary

    assert passed(summary) == {"stopping_rule": True, "far_targets": True, "other_stages": False}
    assert not summary["converged"] and passed(summary["stages"][0]) == {"broken": False}
    for stage in summary["stages"]:
        record = json.loads((tmp_path / stage["name"] / "stage.json").read_text())
        assert record["checks"] == stage["checks"]


@pytest.mark.parametrize(
    ("strategy", "settles"), [(Plain(converged=True), True), ("random", False)]
)
def test_a_group_that_repeats_must_settle(strategy, settles):
    group = {"name": "turns", "repeat": 2, "stages": [{"name": "only", "main": True}]}
    summary = fit(strategy, config={"stages": [group]}).summary

    assert passed(summary)["rounds_settled"] == summary["converged"] == settles


def test_a_distance_that_falls_steadily_towards_0_settles():
    class Closer(Strategy):
        def run(self, search):
            search.evaluate(1 + (search.problem.space.start[np.newaxis] - 1) / 10)
            return Outcome(True, "It ended.")

    group = {"name": "turns", "repeat": 12, "stages": [{"name": "only", "main": True}]}
    config = {"stages": [group], "parameters": {"x": {"low": 0, "high": 2, "start": 2}}}

    assert passed(fit(Closer(), budget=12, config=config).summary)["rounds_settled"]


def test_a_study_that_waits_has_a_failed_check(tmp_path):
    summary = calib.calibrate(
        calib.External(), {"x": (0, 2)}, {"y": 1}, strategy="lhs", budget=7, out=tmp_path
    ).summary

    assert passed(summary) == {"external_runs": False} and summary["checks"][0]["value"] == 7


@pytest.mark.parametrize(
    ("points", "code"),
    [(np.linspace(0.9, 1.1, 300), "reuse_density"), (None, "reuse_coverage")],
    ids=["unknown density", "narrower priors"],
)
def test_reused_runs_alone_must_suffice(points, code):
    def model(params, rng):
        return {"y": params["x"] + 0.1 * rng.normal()}

    options = {"targets": {"y": 1}, "strategy": "rejection", "workers": 0}
    if points is None:
        runs = calib.calibrate(model, {"x": (0.5, 1.5)}, budget=300, **options)
    else:
        runs = pd.DataFrame({"x": points, "y": points})
    summary = calib.calibrate(model, {"x": (0, 2)}, budget=0, reuse=runs, **options).summary

    assert not passed(summary)[code] and not summary["converged"]


@pytest.mark.parametrize("folder", ["format_1/finished", "release_2/smc"])
@pytest.mark.parametrize("converged", [True, False])
def test_a_summary_of_an_earlier_release_gets_one_check(folder, converged, tmp_path):
    file = shutil.copytree(FIXTURES / folder, tmp_path / "study") / "summary.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"converged": converged}))
    summary = calib.load(file.parent).summary

    assert passed(summary) == {"stopping_rule": converged}
    assert summary["checks"][0]["message"] == summary["reason"]
    assert all(passed(stage) == {"stopping_rule": True} for stage in summary["stages"])


class KeepsAll(Strategy):
    """Gives these points as its posterior, whether or not they were allowed."""

    points: list[float]

    def run(self, search):
        runs = search.evaluate(np.array(self.points)[:, None])
        return Outcome(True, "It ended.", posterior=as_posterior(runs))


def test_a_posterior_that_breaks_a_constraint_has_not_converged():
    inside = fit(KeepsAll(points=[0.9, 1.0, 1.1, 1.2]), constraints=["x < 1.5"]).summary
    outside = fit(KeepsAll(points=[0.9, 1.0, 1.1, 1.8]), constraints=["x < 1.5"]).summary
    shares = [each["value"] for each in outside["checks"] if each["code"] == "allowed_draws"]

    assert inside["converged"] and not outside["converged"] and shares == [0.25]


@pytest.mark.parametrize(
    ("strategy", "code"),
    [("tpe", "levelled_off"), ("line", "line_fitted"), ("confirm", "complete")],
)
def test_too_few_runs_fail_a_strategys_own_check(strategy, code, failed_codes):
    settings = {"repeats": 5} if strategy == "confirm" else {}
    model = calib.Function(lambda params: {"y": params["a"] + params["b"]}, noisy=False)
    parameters = dict.fromkeys("ab", (0, 1))
    options = {"strategy": {"name": strategy, **settings}, "budget": 2, "workers": 0}

    assert code in failed_codes(calib.calibrate(model, parameters, {"y": 0.7}, **options).summary)


class Spends(Strategy):
    """Makes this many runs at one point, all at once or one by one, and asks for more."""

    runs: int
    at_once: bool = True

    def run(self, search):
        for count in [self.runs] if self.at_once else np.ones(self.runs, dtype=int):
            search.evaluate(np.ones((count, 1)))
        return Outcome.from_checks("It ended.", [Check("draws", False, "", more_runs_help=True)])


@pytest.mark.parametrize(("runs", "advised"), [(95, True), (50, False)])
def test_more_runs_are_advised_if_the_budget_was_nearly_spent(runs, advised):
    assert ("budget=200" in fit(Spends(runs=runs), budget=100).summary["next_step"]) == advised


@pytest.mark.parametrize(("runs", "warned"), [(9, False), (10, True)])
def test_a_few_equal_distances_are_no_sign_of_a_constant_model(runs, warned):
    warnings = fit(Spends(runs=runs), budget=100).summary["warnings"]

    assert any("same distance" in each for each in warnings) == warned


def test_many_workers_that_a_strategy_cannot_use_are_pointed_out():
    warnings = fit(Spends(runs=5, at_once=False), workers=8).summary["warnings"]

    assert any("8 workers" in each for each in warnings)
