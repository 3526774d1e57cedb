from dataclasses import replace

import pytest
from scipy import optimize

import calib
from calib.study import stage_search

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("strategy", ["least_squares", "lbfgsb"])
@pytest.mark.parametrize(
    ("distance", "norm"),
    [
        ("sum_of_squares", lambda x: (x - 2) ** 2 + (x - 4) ** 2),
        ("euclidean", lambda x: ((x - 2) ** 2 + (x - 4) ** 2) ** 0.5),
        ("relative", lambda x: (abs(x - 2) / 2 + abs(x - 4) / 4) / 2),
    ],
)
def test_the_minimum_is_that_of_distance_plus_penalty(strategy, distance, norm, monkeypatch):
    class Penalised(stage_search.Evaluator):
        def __init__(self, problem, *others, **named):
            problem = replace(problem, penalty=lambda batch: 0.5 * batch.values)
            super().__init__(problem, *others, **named)

    monkeypatch.setattr(stage_search, "Evaluator", Penalised)
    result = calib.calibrate(
        lambda p: {"a": p["x"], "b": p["x"]},
        {"x": (0, 10)},
        {"a": 2, "b": 4},
        strategy=strategy,
        distance=distance,
        workers=0,
    )
    expected = optimize.minimize_scalar(lambda x: norm(x) + (0.5 * x) ** 2)
    assert result.best["x"] == pytest.approx(expected.x, rel=2e-3)
    assert result.summary["best_distance"] == pytest.approx(expected.fun, rel=1e-6)
