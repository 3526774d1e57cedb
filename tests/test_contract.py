"""What every strategy must do. A new strategy's YAML file brings it into this suite."""

import os
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import stats

import calib
from benchmarks.loopback import loopback_cluster
from calib import catalog
from calib.engine.evaluator import Evaluator
from calib.priors.space import Space
from tests.contract_model import Calls, fate, healthy, troubled

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

# These need a model with their own structure, so they meet the contract on a shipped study.
STRUCTURED = {
    "curves": "usa_stage1",
    "intercept": "demography",
    "documented": "demography",
    "newton": "demography",
    "constant": "risk_constant",
}
SLOW = {"emulator", "history_matching", "tpe"}
GENERAL = [
    pytest.param(name, marks=pytest.mark.slow if name in SLOW else ())
    for name in catalog.entries("strategy")
    if name not in {*STRUCTURED, "tune", "neural"}
]
# Its networks are then compiled in one process only.
NEURAL = [pytest.mark.xdist_group("neural"), pytest.mark.slow]
GENERAL += [
    pytest.param("neural", id="neural", marks=NEURAL),
    pytest.param("neural", id="trained_neural", marks=NEURAL),
]
# Ray Tune is asynchronous, so it is spared what needs one exact order of results.
TUNE = pytest.param("tune", marks=[pytest.mark.xdist_group("ray"), pytest.mark.slow])
EVERY = [*GENERAL, TUNE]
SETTINGS = {
    # It would otherwise repeat the tests of `neural`.
    "auto": {"distance": "rmse"},
    "golden": {"parameter": "n"},
    "line": {"derive": "y", "using": "x"},
    "bayes": {"likelihood": {"name": "normal", "se": 0.3}},
}
PARAMETERS = {
    "x": stats.uniform(-2, 4),
    "y": {"low": 0.1, "high": 10, "log": True},
    "n": {"low": 1, "high": 6, "integer": True},
    "twice": "2 * x",
    "people": 100,
}
TARGETS = {"first": 0.5, "second": 2.0, "third": 3.0}
BUDGET = 400
# A surrogate's own computing is most of a test's time, and grows with its waves.
SMALL_BUDGETS = {"emulator": 24, "history_matching": 24, "neural": 64, "tune": 8}
# A new study runs one evaluation twice, to see that one seed gives one result.
REPEAT = 1


# Only these may refuse. A strategy that begins to refuse anything else breaks the contract.
# They need more than this budget for their smallest design:
MAY_REFUSE_BUDGET = {
    **dict.fromkeys(("pilot", "simulation_size"), 1),
    **dict.fromkeys(("coverage", "sensitivity", "emulator", "history_matching", "neural"), 7),
}
# They descend, and choices have no order:
MAY_REFUSE_CHOICES = {"adam", "best_of", "cg", "golden", "lbfgsb", "least_squares", "nelder_mead"}
# They can make nothing of reused runs alone, and so may refuse a budget of 0:
MAY_REFUSE_REUSE_ALONE = {"coverage", "pilot", "sensitivity", "simulation_size"}
# They draw a whole design, or many interior points, before their first simulation. Constraints
# that refuse nearly every draw can use up the time first:
MAY_REFUSE_TIGHT_CONSTRAINTS = {
    *MAY_REFUSE_CHOICES,
    *("cmaes", "tpe", "lhs", "line", "sensitivity", "simulation_size"),
    *("emulator", "history_matching", "neural"),
}


@pytest.fixture(scope="module")
def cluster():
    with loopback_cluster(nodes=1) as cluster:
        yield {"name": "ray", "address": cluster.address}


@pytest.fixture(autouse=True)
def tune_has_a_cluster(request, monkeypatch):
    if "tune" in getattr(getattr(request.node, "callspec", None), "params", {}).values():
        backend = request.getfixturevalue("cluster")
        monkeypatch.setitem(SETTINGS, "tune", {"backend": backend, "workers": None})


@pytest.fixture(autouse=True)
def neural_trains_only_in_slow_tests(request):
    if "neural" in request.node.name and "trained_neural" not in request.node.name:
        request.getfixturevalue("untrained")


def budget_of(strategy):
    return SMALL_BUDGETS.get(strategy, BUDGET)


def run(strategy, model=healthy, **options):
    usual = {"budget": budget_of(strategy), "workers": 0, "seed": 1}
    options = usual | SETTINGS.get(strategy, {}) | options
    return calib.calibrate(
        model, PARAMETERS, TARGETS, strategy=strategy, constraints=["x < y"], **options
    )


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.evaluations, other.evaluations, check_exact=True)
    assert one.best == other.best
    assert (one.posterior is None) == (other.posterior is None)
    if one.posterior is not None:
        pd.testing.assert_frame_equal(one.posterior, other.posterior, check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", EVERY)
def test_failures_cost_one_evaluation_and_workers_change_nothing(strategy):
    before = set(psutil.Process().children(recursive=True))
    model = calib.Function(troubled, timeout=0.5)
    if strategy == "tune":
        one = run(strategy, model, budget=60)
        assert one.summary["failed"] and len(one.evaluations) == 60
    else:
        budget = budget_of(strategy)
        one, two = (run(strategy, model, workers=workers, budget=budget) for workers in (1, 2))
        assert_same(one, two)
        assert set(psutil.Process().children(recursive=True)) <= before
        assert len(one.evaluations) <= budget

    ledger = one.evaluations
    assert len(ledger) == one.summary["evaluations"]
    assert ledger["error"].notna().sum() == one.summary["failed"]
    assert ledger["distance"].isna().equals(ledger["error"].notna())
    for row in ledger.to_dict("records"):
        expected, _ = fate(row, np.random.default_rng(row["seed"]))
        assert row["error"].startswith(expected) if expected else pd.isna(row["error"])
    if one.posterior is not None and strategy not in ("emulator", "neural"):
        runs = ledger.set_index("evaluation").loc[one.posterior["evaluation"], ["x", "y", "n"]]
        assert (runs.to_numpy() == one.posterior[["x", "y", "n"]].to_numpy()).all()
    assert np.isfinite(one.summary["best_distance"]) and type(one.best["n"]) is int


@pytest.mark.parametrize("strategy", EVERY)
def test_the_budget_is_never_exceeded(strategy, tmp_path_factory):
    for budget in [1] if strategy == "tune" else [1, 7, 61]:
        calls = Calls(tmp_path_factory.mktemp("calls"))
        repeat = 0 if strategy == "tune" else REPEAT

        def counted(params, rng, calls=calls):
            calls.add()
            return healthy(params, rng)

        try:
            count = run(strategy, counted, budget=budget).summary["evaluations"]
            assert count == len(calls) - repeat <= budget
        except calib.InputError as refusal:
            assert budget <= MAY_REFUSE_BUDGET.get(strategy, 0), refusal
            assert "budget" in str(refusal) and not calls


@pytest.mark.parametrize("strategy", GENERAL)
def test_a_time_limit_takes_effect_in_mid_round(strategy, monkeypatch, failed_codes):
    calls = []

    def counted(params, rng):
        calls.append(params)
        return healthy(params, rng)

    # The clock is the count of calls, which makes the moment of the limit exact.
    monkeypatch.setattr("calib.engine.evaluator.time", Clock(calls))
    monkeypatch.setattr("calib.engine.dispatch.Dispatcher._plan", lambda *_: (1, False))
    summary = run(strategy, counted, budget=5000, time_limit=10.5).summary

    assert summary["evaluations"] + REPEAT == len(calls) == 11
    assert not summary["converged"] and "time_limit" in failed_codes(summary)


class Clock:
    def __init__(self, calls):
        self.monotonic = lambda: float(len(calls))


@pytest.mark.parametrize("strategy", EVERY)
def test_a_model_that_always_fails_stops_early_with_its_own_error(strategy, tmp_path):
    calls, most = Calls(tmp_path), 5 if strategy == "tune" else 50

    def broken(params, rng):
        calls.add()
        raise KeyError("no such region")

    with pytest.raises(calib.ModelError, match="no such region"):
        run(strategy, broken, budget=20_000, config={"give_up_after": most})
    assert len(calls) <= most + 10


@pytest.mark.parametrize("strategy", EVERY)
def test_a_missing_target_is_refused_at_the_first_call(strategy, tmp_path):
    calls = Calls(tmp_path)

    def misspelt(params, rng):
        calls.add()
        return {"first": 0, "second": 0, "thrid": 0}

    with pytest.raises(calib.InputError, match=r"'third'.*Did you mean 'thrid'"):
        run(strategy, misspelt)
    assert len(calls) == 1


@pytest.mark.parametrize("strategy", EVERY)
def test_a_value_that_no_weighted_target_needs_may_be_missing(strategy, tmp_path):
    def fit(spare, **options):
        return calib.calibrate(
            lambda params, rng: healthy(params, rng) | {"spare": spare},
            PARAMETERS,
            TARGETS | {"spare": {"value": 1, "weight": 0}},
            **{"workers": 0, **SETTINGS.get(strategy, {}), **options},
            budget=budget_of(strategy),
            strategy=strategy,
            constraints=["x < y"],
        )

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        missing = fit(None, out=tmp_path)
        given = missing if strategy == "tune" else fit(1.0)

    assert missing.summary["failed"] == 0 and missing.best == pytest.approx(given.best)
    assert missing.summary["converged"] == given.summary["converged"]
    assert calib.load(tmp_path).fit["simulated"].isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("strategy", GENERAL)
def test_a_time_limit_holds_while_constraints_refuse_draws(strategy, monkeypatch):
    drawn, allowed = [0], Space.allowed

    def counted(space, points):
        drawn[0] += len(points)
        assert drawn[0] < 20_000_000
        return allowed(space, points)

    # A second passes with each 300,000 points tried. Drawing the whole budget would take 8,000.
    monkeypatch.setattr(Space, "allowed", counted)
    monkeypatch.setattr(
        "calib.engine.evaluator.time", SimpleNamespace(monotonic=lambda: drawn[0] / 3e5)
    )
    try:
        summary = calib.calibrate(
            lambda params: {"first": params["x"]},
            {"x": (0, 1), "y": (0, 1)},
            {"first": 0.5},
            constraints=["abs(x - y) < 0.00001"],
            strategy=strategy,
            **{"budget": 50_000, "time_limit": 2, "workers": 0, **SETTINGS.get(strategy, {})}
            | ({"parameter": "y"} if strategy == "golden" else {}),
        ).summary
    except calib.CalibError as refusal:
        assert strategy in MAY_REFUSE_TIGHT_CONSTRAINTS, refusal
        assert "constraint" in str(refusal) or "time limit" in str(refusal)
    else:
        assert summary["evaluations"] > 0


@pytest.mark.parametrize("strategy", GENERAL)
def test_noise_is_shared_only_on_request(strategy, monkeypatch):
    own, submit = [], Evaluator.submit

    def watched(self, points, *, noise=None, **more):
        first, result = self.used, submit(self, points, noise=noise, **more)
        own.extend(range(first, self.used) if noise is None else [])
        return result

    monkeypatch.setattr(Evaluator, "submit", watched)
    seeds = run(
        strategy, distance="mad", budget=budget_of(strategy) + 50 * (strategy in SMALL_BUDGETS)
    ).evaluations["seed"]

    assert len(own) >= 20 and not seeds.duplicated(keep=False)[own].any()


@pytest.mark.parametrize("strategy", GENERAL)
def test_resume_gives_the_uninterrupted_result(strategy, tmp_path, monkeypatch):
    whole = run(strategy)
    calls = []
    monkeypatch.setenv("STOP_AT", str(whole.summary["evaluations"] // 2))

    def model(params, rng):
        if len(calls) == int(os.environ["STOP_AT"]):
            raise KeyboardInterrupt
        calls.append(params)
        return healthy(params, rng)

    with pytest.raises(KeyboardInterrupt):
        run(strategy, model, out=tmp_path)
    saved = len(pd.read_parquet(tmp_path / "evaluations"))
    monkeypatch.setenv("STOP_AT", "-1")
    calls.clear()
    resumed = calib.resume(tmp_path, model)

    assert_same(resumed, whole)
    assert saved > 0 and len(calls) == whole.summary["evaluations"] - saved + REPEAT

    if not catalog.class_of("strategy", strategy).extendable:
        calls.clear()
        with pytest.raises(calib.InputError, match="cannot go beyond"):
            calib.resume(tmp_path, model, budget=2 * BUDGET)
        return
    calls.clear()
    longer = calib.resume(tmp_path, model, budget=2 * budget_of(strategy))
    pd.testing.assert_frame_equal(longer.evaluations[: len(whole.evaluations)], whole.evaluations)
    assert len(calls) == len(longer.evaluations) - len(whole.evaluations) + REPEAT
    assert len(longer.evaluations) <= 2 * budget_of(strategy)


@pytest.mark.parametrize("strategy", [TUNE])
def test_an_asynchronous_search_keeps_to_a_time_limit(strategy, failed_codes, monkeypatch):
    # On a busy machine, Ray can take longer to start than a search waits for its first result.
    monkeypatch.setattr("calib.engine.evaluator._FIRST_RESULT_SECONDS", 300)
    summary = run(strategy, budget=5000, time_limit=0.1).summary

    assert not summary["converged"] and "time_limit" in failed_codes(summary)
    assert 0 < summary["evaluations"] < 5000


@pytest.mark.parametrize("strategy", EVERY)
def test_choices_and_unbounded_priors_work_or_are_refused_at_once(strategy):
    calls = []

    def model(params, rng):
        calls.append(params)
        shift = {"low": 0, "high": 1}[params["kind"]]
        return {"first": params["x"] + shift + 0.1 * rng.normal(), "second": params["y"]}

    parameters = {"x": stats.norm(0, 2), "y": stats.gamma(2), "kind": ["low", "high"]}
    settings = {"parameter": "y"} if strategy == "golden" else SETTINGS.get(strategy, {})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            result = calib.calibrate(
                model,
                parameters,
                {"first": 1.0, "second": 2.0},
                strategy=strategy,
                budget=budget_of(strategy),
                **{"workers": 0, **settings},
            )
    except calib.InputError as refusal:
        assert strategy in MAY_REFUSE_CHOICES, refusal
        assert "These do: " in str(refusal) and "random" in str(refusal) and not calls
    else:
        assert result.summary["failed"] == 0 and result.best["kind"] in ("low", "high")


@pytest.mark.parametrize(("strategy", "experiment"), STRUCTURED.items())
def test_structured_strategies_keep_to_the_budget_and_resume(strategy, experiment, study, tmp_path):
    words = [f"experiment={experiment}", f"strategy={strategy}", "budget=30"]
    words += ["model.people=3000"] if experiment == "demography" else []
    one = study(*words, "backend.workers=1", f"out={tmp_path}")

    assert len(one.evaluations) == one.summary["evaluations"] <= 30
    assert_same(one, study(*words, "backend.workers=2"))
    assert_same(one, calib.resume(tmp_path))
    with pytest.raises(calib.InputError, match=r"does not suit.*These do: .*sobol"):
        run(strategy)


@pytest.mark.parametrize("strategy", ["least_squares", "lbfgsb", "nelder_mead", "tpe"])
def test_a_flat_loss_is_no_convergence(strategy):
    settings = {} if strategy == "tpe" else {"starts": 2}
    summary = run(strategy, lambda params: dict.fromkeys(TARGETS, 0.0), **settings).summary

    assert not summary["converged"] and "same distance" in " ".join(summary["warnings"])


@pytest.mark.parametrize(("strategy", "samples"), [("rejection", 150), ("smc", 400)])
def test_keeping_most_of_the_successes_is_no_posterior(strategy, samples, failed_codes):
    def model(params, rng):
        return healthy(params, rng) if strategy == "smc" or rng.random() < 0.4 else None

    summary = run(strategy, model, samples=samples).summary

    assert not summary["converged"] and "share_kept" in failed_codes(summary)


@pytest.mark.parametrize("strategy", GENERAL)
def test_a_replay_that_diverges_goes_on_within_the_budget(strategy, tmp_path, monkeypatch):
    calls, stop = [], run(strategy).summary["evaluations"] // 2
    monkeypatch.setenv("STOP_AT", str(stop))

    def model(params, rng):
        if len(calls) == int(os.environ["STOP_AT"]):
            raise KeyboardInterrupt
        calls.append(params)
        return healthy(params, rng)

    with pytest.raises(KeyboardInterrupt):
        run(strategy, model, out=tmp_path)
    stored = pd.read_parquet(tmp_path / "evaluations")
    monkeypatch.setenv("STOP_AT", "-1")
    monkeypatch.setattr("calib.engine.ledger.rows.LedgerRows.repeats", lambda *_: False)
    calls.clear()
    resumed = calib.resume(tmp_path, model)

    pd.testing.assert_frame_equal(resumed.evaluations[: len(stored)], stored)
    assert len(stored) < len(resumed.evaluations) <= budget_of(strategy)
    assert resumed.summary["metrics"]["diverged_at"] == len(stored)


@pytest.fixture(scope="module")
def earlier():
    return run("random")


@pytest.mark.parametrize("budget", [0, 100])
@pytest.mark.parametrize("strategy", EVERY)
def test_reused_runs_are_no_part_of_the_budget(strategy, budget, earlier):
    budget = min(budget, budget_of(strategy))
    try:
        result = run(strategy, budget=budget, reuse=earlier)
    except calib.InputError as refusal:
        assert not budget and strategy in MAY_REFUSE_REUSE_ALONE, refusal
        assert "budget" in str(refusal)
    else:
        assert len(result.evaluations) == result.summary["evaluations"] <= budget
        assert result.summary["reused"] == BUDGET
