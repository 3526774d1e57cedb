"""Parameters that the model does not read, and the emulator on priors that name parameters."""

import numpy as np
import pytest

import calib
from benchmarks.emulator_hierarchies import decay, draws_of, eight_schools, hierarchy, walk
from calib.strategies.surrogates.emulators.waves import Waves, usual_budget

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

POOLED = {"mu": (0, 1), "tau": (0.1, 1), "x": {"prior": "norm(mu, tau)", "size": 2}}
TARGETS = {"y": {"value": [0.3, 0.8], "se": 0.1}}


def unread(waves):
    return {waves.search.problem.space.names[at] for at in np.flatnonzero(waves.screening.unread)}


def started(search_of, model, priors=POOLED, targets=TARGETS, budget=100, **more):
    waves = Waves(search_of(model, priors, targets, budget, **more), "likelihood")
    waves.start(budget, budget)
    return waves


def a_wave(waves, **more):
    return waves.run(waves.search.problem.space.sample(waves.search.rng, 8), **more)


def test_hyperparameters_and_a_fitted_error_cost_two_runs_and_are_no_inputs(search_of):
    targets = {"y": {"value": [0.3, 0.8], "se": "sigma", "likelihood": "normal"}}
    waves = started(search_of, lambda p: {"y": p["x"]}, POOLED | {"sigma": (0.1, 1)}, targets)

    assert unread(waves) == {"mu", "tau", "sigma"}
    assert waves.search.used == 22 and len(waves.all) == 20
    assert len(waves.emulator().inputs) == 2


def test_a_noisy_model_is_tried_with_one_seed_and_its_twins_teach_nothing(search_of):
    waves = started(search_of, lambda p, rng: {"y": rng.normal(p["x"], 0.05)})

    assert unread(waves) == {"mu", "tau"}
    assert len(np.unique(waves.all.outputs[:, 0])) == len(waves.all)


@pytest.mark.parametrize(
    "effect", [lambda tau: 1e-4 * tau, lambda tau: tau > 0.95, lambda tau: tau < 0.15]
)
def test_a_hyperparameter_that_the_model_reads_stays_an_input(search_of, effect):
    waves = started(search_of, lambda p: {"y": p["x"] + effect(p["tau"])})

    assert unread(waves) == {"mu"}


def test_a_parameter_that_matters_only_away_from_the_best_run_is_taken_back(search_of):
    waves = started(search_of, lambda p: {"y": p["x"] + 5 * p["tau"] * (p["x"][0] > 5)})
    assert unread(waves) == {"mu", "tau"}
    waves.run(np.array([[0.5, 0.5, 6, 0]]))
    for _ in range(3):
        a_wave(waves)

    assert unread(waves) == {"mu"}


def test_an_output_that_only_a_users_likelihood_reads_counts(search_of):
    def likelihood(simulated, observed, params):
        return -50 * np.square(simulated["y"] - observed["y"]).sum() - simulated["more"] ** 2

    def model(params):
        return {"y": params["x"], "more": params["tau"]}

    waves = started(search_of, model, targets={"y": [0.3, 0.8]}, likelihood=likelihood)

    assert unread(waves) == {"mu"}


def test_with_many_workers_trials_join_the_waves_and_leave_their_size(search_of):
    waves = started(search_of, lambda p: {"y": p["x"]}, parallel=8)
    before = waves.search.used
    a_wave(waves)

    assert (before % 8, waves.search.used - before, unread(waves)) == (0, 8, {"mu", "tau"})


def test_a_trial_keeps_to_the_constraints(search_of):
    waves = started(
        search_of, lambda p: {"y": p["x"]}, constraints=["mu + tau < 1", "tau < 2 * mu"]
    )

    assert unread(waves) == {"mu", "tau"}


def test_the_least_and_the_default_budget_count_only_the_models_inputs(search_of):
    priors = {"s": {"low": 0.1, "high": 1, "size": 6}, "x": {"prior": "norm(0, s)", "size": 6}}
    search = search_of(lambda p: {"y": p["x"]}, priors, {"y": {"value": [0] * 6, "se": 1}}, 14)

    assert Waves(search, "likelihood").dimension == 6
    assert usual_budget(search.problem) == 240


@pytest.mark.slow
def test_twenty_ignored_parameters_cost_few_runs_and_keep_their_priors():
    plain, padded = (decay(ignored).fit("emulator", None, 1) for ignored in (0, 20))
    draws, exact = draws_of(padded), draws_of(plain)

    assert padded.summary["converged"] and padded.summary["metrics"]["unread_parameters"] == 20
    assert padded.summary["evaluations"] <= 1.5 * plain.summary["evaluations"]
    assert draws[:, :3].std(axis=0) == pytest.approx(exact.std(axis=0), rel=0.1)
    assert draws[:, 3:].std(axis=0) == pytest.approx(12**-0.5, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("make", [eight_schools, lambda: hierarchy(4), lambda: walk(5)])
def test_a_hierarchy_or_a_walk_is_right(make):
    case = make()
    result = case.study.fit("emulator", 80, 1)
    mean, sd = case.errors(draws_of(result))

    assert result.summary["converged"] and mean < 0.2 and sd < 15


@pytest.mark.slow
def test_a_model_that_reads_a_hyperparameter_is_right():
    priors = {"mu": {"prior": "norm(0, 1)"}, "x": {"prior": "norm(mu, 0.5)", "size": 2}}
    design = np.array([[0, 1, 0], [0, 0, 1], [2, 1, 0]])
    model = calib.Function(lambda points: points @ design.T, matrix=True, noisy=False)
    targets = {"y": {"value": [0.3, 0.8, -1], "se": 0.2}}
    result = calib.calibrate(model, priors, targets, strategy="emulator", budget=40, workers=0)
    covariance = np.linalg.inv(np.linalg.inv(1 + np.diag([0, 0.25, 0.25])) + design.T @ design * 25)
    draws, sds = draws_of(result), np.sqrt(covariance.diagonal())

    assert result.summary["converged"]
    assert np.abs((draws.mean(axis=0) - covariance @ design.T @ [7.5, 20, -25]) / sds).max() < 0.1
    assert draws.std(axis=0) == pytest.approx(sds, rel=0.07)
