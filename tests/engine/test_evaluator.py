"""The rules by which an evaluator stops, sizes its batches and saves, on a pretend clock."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

import calib
from calib.engine import evaluator
from calib.engine.backends.local import LocalBackend
from calib.engine.evaluator import Evaluator, Limits, RunCache
from calib.engine.ledger import storage
from calib.engine.ledger.rows import LedgerRows
from calib.engine.progress import SearchHistory
from calib.engine.seeds import Seeds
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.problem.problem import Problem
from calib.targets.distances import make_distance
from calib.targets.targets import Targets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@dataclass
class Identity:
    outputs: tuple
    noisy = False
    size = None

    def simulate(self, batch):
        return np.tile(batch.values, len(self.outputs))


def problem_of(outputs=1):
    names = tuple(f"y{each}" for each in range(outputs))
    targets = Targets.of(names, np.zeros(outputs))
    space = Space([Parameter("x", Uniform(0, 1))])
    return Problem(Identity(names), space, targets, make_distance("sum_of_squares", targets))


def evaluator_of(outputs=1, folder=None, **limits):
    limits = Limits((10**6,), **limits)
    return Evaluator(problem_of(outputs), LocalBackend(0), Seeds(0), limits, folder)


def points(count, x=0.5):
    return np.full((count, 1), x)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(evaluator, "time", clock)
    return clock


@pytest.mark.parametrize(("requests", "count"), [(2000, 1), (10, 100_000)])
def test_a_strategy_that_only_proposes_forbidden_points_is_stopped(requests, count):
    with evaluator_of() as search:
        search.evaluate(points(count, 2.0))
        search.evaluate(points(1))
        for _ in range(requests):
            search.evaluate(points(count, 2.0))
        assert search.remaining
        search.evaluate(points(1, 2.0))

        assert not search.remaining and search.used == 1


def test_a_time_limit_waits_a_while_for_a_first_result(clock):
    with evaluator_of(seconds=1) as compiling, evaluator_of(seconds=1) as working:
        working.evaluate(points(1))
        clock.now = 10
        assert working.out_of_time and not compiling.out_of_time
        clock.now = 30
        assert compiling.out_of_time


def test_a_slow_disk_is_written_less_often(clock, monkeypatch):
    def slow_save(*_):
        clock.now += 10

    with evaluator_of() as search:
        monkeypatch.setattr(search.ledger, "save", slow_save)
        for _ in range(100):
            clock.now += 1
            search.tick()

        assert 0 < clock.now - 100 <= 30


def test_a_ledger_rewrites_a_small_last_part_and_writes_a_large_one_at_once(
    clock, monkeypatch, tmp_path
):
    def parts():
        return [len(table) for table in storage.tables_in(tmp_path / "evaluations")]

    monkeypatch.setattr(storage, "_LARGE_CELLS", storage._SMALL_CELLS)
    with evaluator_of(folder=tmp_path) as search:
        for _ in range(3):
            search.evaluate(points(1))
            clock.now += 10
            search.tick()
        assert parts() == [3]
        search.evaluate(points(30_000))

        assert sum(parts()) > 20_000


@pytest.mark.parametrize(("outputs", "limit"), [(1, 65_536), (999, 4000), (70_000, 64)])
def test_many_targets_make_for_smaller_batches(outputs, limit):
    assert evaluator_of(outputs).batch_limit == limit


@pytest.mark.parametrize(
    ("budget", "parallel", "block"), [(40, 1, 16), (800, 1, 100), (800, 20, 40)]
)
def test_a_vectorised_batch_is_cut_into_blocks_that_workers_can_share(budget, parallel, block):
    model = calib.Function(lambda p: {"y": 0 * p["x"] + len(p["x"])}, vectorized=True, block=1000)
    options = {"strategy": "random", "budget": budget, "parallel": parallel, "workers": 0}

    assert calib.calibrate(model, {"x": (0, 1)}, {"y": 0}, **options).evaluations["y"][0] == block


def test_a_vectorised_model_is_not_given_up_after_a_few_failed_calls():
    blocks = set()

    def model(params):
        blocks.add(params["x"][0])
        return {"y": params["x"] * (np.nan if len(blocks) <= 4 else 1)}

    function = calib.Function(model, vectorized=True, block=100)
    options = {"strategy": "random", "budget": 1000, "workers": 0}

    assert calib.calibrate(function, {"x": (0, 1)}, {"y": 0}, **options).summary["failed"] == 400


def test_a_full_cache_keeps_the_closest_runs():
    x = np.array([[0.9], [0.1], [0.5], [0.2]])
    rows = LedgerRows.asked(0, x, np.arange(4), None)
    cache = RunCache(problem_of(), most=2)
    cache.add(replace(rows, outputs=x, distances=x[:, 0]))

    assert cache.find(x, rows.seeds, None)[0].tolist() == [1, 3]


def test_a_replay_allows_for_another_processors_rounding_and_no_more():
    stored = LedgerRows.asked(0, np.array([[1.0], [0.0]]), np.arange(2), None)

    def repeats(change):
        return stored.repeats(replace(stored, points=stored.points + change))

    assert repeats([[1e-10], [0]]) and repeats([[0], [1e-13]])
    assert not repeats([[1e-8], [0]]) and not repeats([[0], [1e-11]])


def test_a_long_history_is_thinned_but_keeps_its_ends():
    history = SearchHistory(None)
    for index in range(2000):
        history.improve(index, np.array([-1.0 - index]), -index)

    assert 250 <= len(history.improvements) <= 500
    assert (history.improvements[0][0], history.improvements[-1][0]) == (1, 2000)
