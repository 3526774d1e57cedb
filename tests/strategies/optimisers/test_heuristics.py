"""Cases that a textbook method gets wrong, and for which calib adds something to it."""

import numpy as np
import pytest
from scipy import optimize

import calib
from calib.strategies.optimisers.base import Minimum, _is_far
from calib.strategies.optimisers.cmaes import Cmaes, _Encoding
from calib.strategies.optimisers.descent import Descent
from calib.strategies.optimisers.local import ConjugateGradient
from calib.strategies.optimisers.objective import Loss, Objective
from calib.strategies.optimisers.standard_errors import _brackets
from calib.strategies.optimisers.subproblem import Stalled, Subproblem
from calib.strategies.optimisers.tuning.optuna_adapter import BatchSampler

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(model, parameters, targets, strategy="least_squares", **options):
    return calib.calibrate(model, parameters, targets, strategy=strategy, workers=0, **options)


def test_a_descent_slides_along_the_edge_of_a_region_that_fails():
    def model(params):
        if params["x"] > 1:
            raise ValueError("unstable")
        return params

    parameters = {"x": {"low": 0, "high": 9, "start": 0.9}, "y": (0, 9)}
    result = fit(model, parameters, {"x": 1.3, "y": 7}, "lbfgsb")

    assert result.best == pytest.approx({"x": 1, "y": 7}, abs=2e-3)


def test_a_start_on_a_plateau_is_replaced():
    def model(params):
        return {"y": 10 + max(params["x"] - 7, 0)}

    assert fit(model, {"x": (0, 10)}, {"y": 11}).best["x"] == pytest.approx(8)


def test_noise_that_is_absent_at_the_start_is_found_at_the_end():
    def model(params, rng):
        return {"y": params["x"] + max(params["x"] - 6, 0) * rng.normal(0, 0.2)}

    summary = fit(model, {"x": (0, 10)}, {"y": 8}).summary

    assert summary["metrics"]["distance_sd"] == pytest.approx(0.4, rel=0.5)


def test_a_noisy_fit_is_that_of_the_mean_and_not_of_one_seed():
    names = list("abcdef")

    def model(params, rng):
        return {name: params[name] + rng.normal() for name in names}

    result = fit(model, dict.fromkeys(names, (0, 20)), dict.fromkeys(names, 7), budget=20_000)

    # One seed would leave errors of about 1.
    assert np.std(np.array(list(result.best.values())) - 7) < 0.35 and result.summary["converged"]


def test_difference_steps_shrink_to_suit_slight_noise():
    def model(params, rng):
        outputs = {"y": np.exp(params["x"] / 3), "z": params["x"] + params["w"]}
        return {name: value + 0.01 * rng.normal() for name, value in outputs.items()}

    result = fit(model, {"x": (-500, 500), "w": (0, 50)}, {"y": 20, "z": 30}, budget=3000)

    assert result.best["x"] == pytest.approx(3 * np.log(20), abs=0.01)


def test_gauss_newton_steps_lead_along_a_narrow_valley():
    def model(params):
        return {"a": 1e4 * (params["x"] - params["y"]), "b": params["x"] + params["y"]}

    result = fit(model, {"x": (0, 9), "y": (0, 5)}, {"a": 1, "b": 3}, "lbfgsb", distance="relative")

    assert result.best == pytest.approx({"x": 1.5, "y": 1.5}, abs=1e-3)


def test_a_value_that_is_tiny_in_its_range_is_refitted_on_its_own_scale():
    def model(params):
        return {"a": np.tanh(params["x"] * 1e9), "b": np.tanh(params["x"] * 2e9)}

    result = fit(model, {"x": (0, 1)}, model({"x": 4.1e-10}), "nelder_mead")

    assert result.best["x"] == pytest.approx(4.1e-10, rel=1e-6, abs=0)


def test_integers_first_move_together_along_a_valley():
    def model(params):
        return {"gap": 50 * (params["j"] - params["k"]), "sum": params["j"] + params["k"]}

    result = fit(model, {"j": range(1000), "k": range(1000)}, {"gap": 0, "sum": 1200})

    assert result.best == {"j": 600, "k": 600}


def test_an_integer_goes_on_past_where_its_slope_leads():
    def model(params):
        return {"y": 10 + abs(params["k"] - 503) + 5 * (params["k"] > 503)}

    assert fit(model, {"k": range(1000)}, {"y": 9}).best["k"] == 503


@pytest.mark.slow
def test_cmaes_tries_the_choices_that_its_population_has_lost():
    def model(params):
        return {"a": 100 * params["x"], "b": 10 + (params["kind"] != "c7")}

    parameters = {"x": (0, 2), "kind": [f"c{each}" for each in range(12)]}

    assert fit(model, parameters, {"a": 30, "b": 9}, "cmaes", seed=1).best["kind"] == "c7"


def test_tpe_chooses_among_its_leaders_by_their_means():
    def model(params, rng):
        return {"y": params["x"] + rng.normal()}

    ledger = fit(model, {"x": (0, 20)}, {"y": 7}, "tpe", budget=240).evaluations

    assert (ledger["x"].value_counts() >= 5).sum() >= 4
    assert ledger["seed"][:160].nunique() > 15


@pytest.mark.slow
def test_rounding_off_the_kinks_lets_gradients_reach_an_absolute_minimum():
    matrix = np.random.default_rng(2).normal(size=(9, 4))
    observed = 20 + 3 * np.random.default_rng(11).normal(size=9)
    # The least mean relative error is a linear programme in the slopes and the absolute errors.
    exact = optimize.linprog(
        np.append(np.zeros(4), 1 / (9 * observed)),
        A_ub=np.block([[matrix, -np.eye(9)], [-matrix, -np.eye(9)]]),
        b_ub=np.append(observed - 20, 20 - observed),
        bounds=[(-5, 5)] * 4 + [(0, None)] * 9,
    )

    result = fit(
        lambda params: {"y": matrix @ params["b"] + 20},
        {"b": {"low": -5, "high": 5, "size": 4}},
        {"y": observed},
        "cg",
        distance="relative",
        budget=4000,
    )

    assert result.summary["best_distance"] == pytest.approx(exact.fun, rel=1e-4)


@pytest.fixture
def objective_of(search_of):
    def make(model, parameters, targets, **config):
        search = search_of(model, parameters, targets, 100_000, **config)
        objective = Objective(search, Loss.of(search.problem))
        start = objective.at(search.problem.space.start)
        objective.measure_noise(start)
        return objective, start

    return make


def noisy_line(params, rng):
    return {"y": params["x"] + rng.normal()}


def test_sums_in_another_order_are_no_noise(objective_of):
    def model(params, rng):
        return {"y": 1 + 4e-16 * rng.integers(8)}

    assert not objective_of(model, {"x": (0, 1)}, {"y": 1})[0].noise


def test_a_miss_within_the_noise_is_no_reason_to_look_for_another_start(objective_of):
    objective, start = objective_of(noisy_line, {"x": (-1, 1)}, {"y": -1e-3})
    assert not _is_far(objective, start)

    objective.noise = 1e-6
    assert _is_far(objective, start)


def test_a_gain_within_the_noise_does_not_prolong_a_descent(objective_of):
    objective, start = objective_of(noisy_line, {"x": (-20, 20)}, {"y": 15})

    def gained(x):
        return Descent(objective, None, 1e-6, objective.at(np.array([x])))._gained(start)

    assert gained(10.0) and not gained(0.1)


def test_a_pass_over_a_noisy_loss_is_kept_short(objective_of):
    slopes = np.logspace(0, -2, 8)

    def model(params, rng):
        return {"y": slopes * params["x"] + 1e-3 * rng.normal(size=8)}

    objective, start = objective_of(model, {"x": {"low": -5, "high": 5, "size": 8}}, {"y": slopes})
    ConjugateGradient().minimise(Subproblem(objective, start, np.arange(8), np.full(8, 0.05)))

    # Twelve iterations take about two gradients each, of up to 17 runs.
    assert objective.search.used < 600


def test_a_method_that_only_asks_for_known_points_is_stopped(objective_of):
    objective, start = objective_of(lambda params: params, {"x": (0, 1)}, {"x": 0.9})
    subproblem = Subproblem(objective, start, np.arange(1), np.zeros(1))

    with pytest.raises(Stalled):
        for _ in range(600):
            subproblem.trials(np.zeros((1, 1)))


def test_a_linearised_step_under_an_absolute_loss_goes_to_the_median(objective_of):
    targets = {"y": [1.0, 1.0, 1.0, 1.0, 0.4]}
    objective, start = objective_of(
        lambda params: {"y": np.full(5, params["x"])},
        {"x": (-1, 1.6)},
        targets,
        distance="relative",
    )
    subproblem = Subproblem(objective, start, np.arange(1), np.zeros(1), smoothing=1e-4)
    jacobian = subproblem.slopes(np.zeros(1)).jacobian
    step, _ = subproblem.gauss_newton_step(np.zeros(1), start.residuals, jacobian, 1e-9)

    assert subproblem.at(step).point[0] > 0.9


def test_differences_stay_wide_once_rounding_has_hidden_a_slope(objective_of):
    objective, start = objective_of(lambda p: {"y": round(p["x"], 1)}, {"x": (0, 10)}, {"y": 8})
    descent = Descent(objective, None, 1e-6, start)
    descent._check(Subproblem(objective, start, np.arange(1), np.zeros(1)))

    assert descent._least_steps[0] >= 1e-3


def test_a_noisy_models_curvature_is_measured_over_a_longer_step(objective_of):
    def model(params, rng):
        return {"y": params["x"] + 0.01 * rng.normal()}

    objective, start = objective_of(
        model, {"x": (-50, 50)}, {"y": {"value": 0, "se": 1}}, likelihood="normal"
    )

    assert _brackets(objective, start)[0].step > 0.6


def test_cmaes_doubles_its_population_at_each_start_and_refines_closely(objective_of, monkeypatch):
    objective, start = objective_of(lambda p: {"y": p["x"]}, {"x": (0, 1)}, {"y": 0.9})
    asked = []

    def evolve(self, objective, start, sigma, growth):
        asked.append((sigma, growth))
        return Minimum(start, False)

    monkeypatch.setattr(Cmaes, "_evolve", evolve)
    Cmaes(starts=3).fit(objective, start, np.arange(1))

    assert asked == [(0.3, 1), (0.3, 2), (0.3, 4), (0.05, 1)]


def test_cmaes_is_centred_on_the_choice_that_it_starts_from(objective_of):
    objective, _ = objective_of(lambda params: {"y": 0}, {"kind": ["a", "b", "c"]}, {"y": 1})

    assert _Encoding(objective, np.array([2.0])).points(np.zeros((1, 3))).tolist() == [[2]]


def test_tpe_keeps_only_the_best_and_the_latest_of_many_trials(objective_of):
    objective, _ = objective_of(lambda params: params, {"x": (0, 1)}, {"x": 0})
    sampler = BatchSampler(objective.space, 0)
    sampler.tell(objective.measure(np.linspace(0, 1, 200)[:, None]))
    sampler.ask(1)
    kept = [trial.params["x"] for trial in sampler._study.trials if trial.params]

    assert len(kept) == 100 and (min(kept), max(kept)) == (0, 1)
