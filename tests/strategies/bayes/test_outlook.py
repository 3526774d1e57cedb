"""The forecast of a sampler's effective draws, and what the user sees of it."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import calib
from calib.report import terminal
from calib.strategies.bayes.outlook import Outlook

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def follow(draws, power=lambda used: 1.0, budgets=(2000,), budget=None, efficiency=None):
    """Gives the outlook after rounds of 50 runs, and the numbers of runs at which it warned."""
    warned, budget = [], budget or budgets[-1]
    search = SimpleNamespace(
        used=0, budgets=budgets, trace=lambda *_: None, tell=lambda _: warned.append(used)
    )
    outlook = Outlook(search)
    for used in range(50, budget + 1, 50):
        outlook.record(used, budget, draws(used), 100, power(used), efficiency)
    return outlook, warned


def test_a_steady_yield_that_is_too_low_is_told_once_with_the_budget_that_would_do():
    outlook, warned = follow(lambda used: 0.01 * used)

    assert warned == [400]
    assert 10_000 <= outlook.metrics["budget_needed"] <= 13_000


@pytest.mark.parametrize("rate", [0.051, 0.1, 1])
def test_a_yield_that_will_do_is_left_alone(rate):
    outlook, warned = follow(lambda used: rate * used)

    assert (warned, outlook.metrics, outlook.advice) == ([], {}, "")


def test_tempering_that_will_end_in_time_is_no_alarm():
    def power(used):
        return min(1e-8 * 3 ** (used / 50), 1)

    assert follow(lambda used: max(1, 0.5 * (used - 850)), power)[1] == []


def test_stalled_tempering_is_told_without_an_estimate():
    outlook, warned = follow(lambda used: 1, lambda used: 0.01)

    assert warned == [400] and outlook.budget_needed is None and outlook.advice


def test_a_sampler_that_draws_only_at_the_end_is_judged_by_the_yield_that_it_expects():
    assert follow(lambda used: max(used - 1200, 0) / 2, efficiency=0.5)[1] == []
    assert follow(lambda used: max(used - 1200, 0) / 100, efficiency=0.01)[1] == [400]


@pytest.mark.parametrize("is_noisy", [False, True])
def test_noise_makes_a_low_yield_count_while_tempering_goes_on(is_noisy):
    told = []
    outlook = Outlook(
        SimpleNamespace(used=0, budgets=(2000,), trace=lambda *_: 0, tell=told.append)
    )
    outlook.keep_quiet()
    for used in range(50, 501, 50):
        outlook.record(used, 2000, 2, 100, used / 5000)
    outlook.speak(is_noisy)

    assert len(told) == is_noisy


def test_a_budget_that_has_been_raised_is_no_cause_for_a_warning():
    assert follow(lambda used: 0.01 * used, budgets=(2000, 20_000), budget=2000)[1] == []


def rough(params, rng):
    return {"y": np.array([params["a"], params["b"]]) + 0.5 * rng.normal(size=2)}


@pytest.mark.usefixtures("undrawn")
def test_a_study_shows_its_draws_and_warns_in_a_log_and_not_again_on_a_replay(
    tmp_path, capfd, monkeypatch
):
    monkeypatch.setattr(terminal, "_LOG_SECONDS", 0)
    priors, targets = {"a": (0, 3), "b": (0, 3)}, {"y": {"value": [1, 2], "se": 0.05}}
    given = {"strategy": "bayes", "budget": 400, "workers": 0, "tracking": False}
    summary = calib.calibrate(rough, priors, targets, out=tmp_path, progress=True, **given).summary
    shown, metrics = capfd.readouterr().err, summary["metrics"]
    traced = pd.read_csv(tmp_path / "trace.csv").query("name == 'effective_draws'")["value"]

    assert shown.count("probably not converge") == 1
    assert re.findall(r"(\d+) effective draw", shown)[-1] == f"{metrics['effective_draws']:.0f}"
    assert traced.iloc[-1] == pytest.approx(metrics["effective_draws"])
    assert summary["next_step"].endswith(f"budget={metrics['budget_needed']:.0f}")
    calib.resume(tmp_path, rough, progress=True)
    assert "probably not converge" not in capfd.readouterr().err


def test_a_bar_shows_effective_draws_in_a_log(capfd, monkeypatch):
    monkeypatch.setattr(terminal, "_LOG_SECONDS", -1)
    bars = terminal.ProgressBars()
    bars.begin("", "bayes", 5000)
    bars.advance(2000, 3.5, 1234.4)
    assert "1,234 effective draws" in capfd.readouterr().err
    bars.close()
