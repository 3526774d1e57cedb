import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import calib
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Distribution, Uniform, integers
from calib.strategies.optimisers.cmaes import Cmaes
from calib.strategies.optimisers.tuning.optuna_adapter import (
    distributions_of,
    points_of,
    proposals_of,
)
from calib.strategies.optimisers.tuning.tpe import Tpe

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::FutureWarning")

SPACE = Space(
    [
        Parameter("plain", Uniform(-1, 3)),
        Parameter("tiny", Uniform(1e-12, 1e-6, log=True), log=True),
        Parameter("open", Distribution(stats.norm(5, 2))),
        Parameter("whole", integers(2, 9)),
        Parameter("count", Distribution(stats.poisson(4))),
        Parameter("kind", integers(0, 2), choices=("a", "b", "c")),
    ]
)


@given(st.integers(0, 2**32))
def test_points_survive_the_trip_through_optuna(seed):
    points = SPACE.sample(np.random.default_rng(seed), 3)
    proposals = proposals_of(SPACE, points)
    # Optuna refuses a value that is outside its distribution.
    optuna.trial.create_trial(params=proposals[0], distributions=distributions_of(SPACE), value=0)
    np.testing.assert_allclose(points_of(SPACE, proposals), points, rtol=1e-9)


def test_uniform_draws_follow_the_priors():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    distributions = distributions_of(SPACE)
    points = points_of(SPACE, [study.ask(distributions).params for _ in range(400)])
    assert SPACE.to_unit(points).mean(axis=0) == pytest.approx(0.5, abs=0.05)
    assert points[:, 2].std() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(("kind", "error"), [(Tpe, 0.1), (Cmaes, 1e-4)])
def test_choices_failures_and_trials(kind, error, capfd, monkeypatch):
    def model(params):
        if params["x"] > 4:
            raise ValueError("unstable")
        return {"a": params["x"], "b": params["k"], "c": "uvw".index(params["kind"])}

    outcomes, run = [], kind.run
    monkeypatch.setattr(kind, "run", lambda *given: outcomes.append(run(*given)) or outcomes[0])
    parameters = {"x": (-5, 5), "k": range(10), "kind": {"choices": list("uvw")}}
    targets = {"a": -3, "b": 8, "c": 2}
    budget = 400 if kind is Tpe else 1500
    result = calib.calibrate(model, parameters, targets, strategy=kind(), budget=budget, workers=0)
    assert result.best == {"x": pytest.approx(-3, abs=error), "k": 8, "kind": "w"}
    closest = result.evaluations.drop_duplicates(list(parameters)).distance.nsmallest(20)
    assert outcomes[0].trials.distances.tolist() == pytest.approx(closest.tolist())
    assert capfd.readouterr() == ("", "")


def test_tpe_finds_a_minimum_of_branin():
    def branin(params):
        x, y = params["x"], params["y"]
        valley = y - 5.1 * x**2 / (4 * np.pi**2) + 5 * x / np.pi - 6
        return {"value": valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10}

    parameters = {"x": (-5, 10), "y": (0, 15)}
    result = calib.calibrate(
        branin, parameters, {"value": 0}, strategy="tpe", budget=400, workers=0
    )
    assert result.summary["best_distance"] == pytest.approx(0.397887, abs=0.02)


def test_cmaes_starts_cross_rastrigins_local_minima():
    def rastrigin(params):
        x = np.array(list(params.values()))
        return {"value": (10 + x**2 - 10 * np.cos(2 * np.pi * x)).sum()}

    parameters = dict.fromkeys("xy", {"low": -4, "high": 6, "start": 4})  # noqa: RUF024
    result = calib.calibrate(
        rastrigin, parameters, {"value": 0}, strategy="cmaes", starts=4, workers=0
    )
    assert result.best == pytest.approx({"x": 0, "y": 0}, abs=1e-5)


@pytest.mark.slow
def test_tpe_learns_from_every_batch():
    names = [f"x{column}" for column in range(10)]
    ranges, targets = dict.fromkeys(names, (0, 1)), dict.fromkeys(names, 0.3)
    result = calib.calibrate(lambda p: p, ranges, targets, strategy="tpe", budget=440, workers=0)
    # Random draws come no nearer than about 0.45, and Optuna's own loop reaches 0.06.
    assert result.summary["best_distance"] < 0.15
