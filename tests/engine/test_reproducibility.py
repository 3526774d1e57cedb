"""A model that gives two results for one seed is noticed, and so is one that has changed."""

import itertools
import os
from concurrent.futures import Future
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import calib
from calib.engine.backends.contract import Job, Simulated
from calib.engine.backends.local import LocalBackend
from calib.engine.ledger.rows import LedgerRows
from calib.engine.reproducibility import SeedCheck, changed_output
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.problem.model import Batch
from calib.problem.problem import Problem
from calib.targets.distances import make_distance
from calib.targets.targets import Targets

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def unseeded(params):
    # No hash sees the environment.
    offset = float(os.environ["CALIB_TEST_OFFSET"])
    return {"y": params["x"] + offset + np.random.default_rng().normal()}


def test_unseeded_noise_is_no_change_but_a_shift_beyond_it_is(monkeypatch, tmp_path):
    monkeypatch.setenv("CALIB_TEST_OFFSET", "0")
    options = {"strategy": "random", "budget": 30, "workers": 0, "out": tmp_path / "out"}
    calib.calibrate(unseeded, {"x": (0, 1)}, {"y": 0.5}, **options)

    assert len(calib.resume(tmp_path / "out", unseeded, budget=40).evaluations) == 40
    monkeypatch.setenv("CALIB_TEST_OFFSET", "1000")
    with pytest.raises(calib.InputError, match="y was"):
        calib.resume(tmp_path / "out", unseeded, budget=50)


def seed_check_after(*repeats):
    """Offer a chunk three times, and give the check with the number of repeats that it ran."""
    first, chunk, waiting = Simulated(("y",), repeats[0].values), Batch.of([{"x": 0}]), [*repeats]

    def submit(chunk, brief):
        future = Future()
        future.set_result(waiting.pop(0))
        return future

    check = SeedCheck()
    for _ in range(3):
        check.offer(chunk, first, SimpleNamespace(submit=submit))
        check.collect()
    return check, len(repeats) - len(waiting)


def gave(y, **more):
    return Simulated(("y",), np.array([[y]], dtype=float), **more)


def test_the_seed_check_tries_again_only_if_two_runs_could_agree_by_chance():
    assert seed_check_after(gave(0.5), gave(0.5), gave(0.5))[1] == 1
    assert seed_check_after(gave(1), gave(1), gave(1))[1] == 2
    assert seed_check_after(gave(1), gave(0))[0].notice


@pytest.mark.parametrize(
    ("cause", "noticed"), [("Crashed: signal 9", False), ("Timed out", False), ("KeyError", True)]
)
def test_a_repeat_that_was_ended_from_outside_proves_nothing(cause, noticed):
    check, _ = seed_check_after(gave(1), gave(np.nan, errors={0: cause}))

    assert bool(check.notice) == noticed


def changed(model, outputs, seeds=None, **options):
    """Say whether `changed_output` finds that the model no longer gives these stored outputs."""
    count, targets = len(outputs), Targets.of(["y"], np.zeros(1))
    problem = Problem(
        calib.Function(model, **options).load(0).model,
        Space([Parameter("x", Uniform(0, 100))]),
        targets,
        make_distance("sum_of_squares", targets),
    )
    x = np.arange(count, dtype=float)
    rows = LedgerRows.asked(0, x[:, None], np.arange(count) if seeds is None else seeds, None)
    rows = replace(rows, outputs=np.array(outputs, dtype=float)[:, None], distances=x)
    return bool(changed_output(problem, [rows], LocalBackend(0), Job.of(problem)))


def in_turn(*values):
    """Make a model that ignores its seed, and gives these values round and round."""
    cycle = itertools.cycle(values)
    return lambda params: {"y": next(cycle)}


def test_rounding_is_no_change_even_in_an_output_near_zero():
    assert not changed(in_turn(0.5 + 1e-6), [0.5] * 8)
    assert changed(in_turn(0.5 + 1e-4), [0.5] * 8)
    assert not changed(lambda params: {"y": params["x"] + 1e-9}, range(8))


def test_a_count_that_repeats_twice_by_chance_is_no_proof_of_a_change():
    assert not changed(in_turn(1, 1, 0, 1), [0] * 8)
    assert changed(in_turn(1), [0] * 8)


def test_a_count_that_agrees_once_by_chance_does_not_hide_a_change():
    assert changed(lambda params: {"y": int(params["x"] != 1)}, [0] * 8)


def test_an_unseeded_model_has_changed_only_if_it_is_far_off_at_eight_points():
    assert changed(in_turn(9.5, 10.5), [0.5] * 8)
    assert not changed(in_turn(9.5, 10.5), [0.5] * 7)
    assert not changed(in_turn(2.5, 3.5), [0.5] * 8)


def test_equal_seeds_may_be_common_random_numbers_and_not_one_vectorised_call():
    def model(params):
        return {"y": params["x"] + len(params["x"]) / 2}

    assert not changed(model, np.arange(8) + 0.5, np.zeros(8, dtype=int), vectorized=True)
