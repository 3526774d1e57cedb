"""`parallel` keeps a queue, and the result is right and the same for any number of workers."""

import heapq
from concurrent.futures import Future

import numpy as np
import pytest

import calib
from calib.engine import dispatch
from calib.engine.backends import local

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]

SAMPLERS = ["smc", "imabc", "mcmc"]


def noisy(params, rng):
    return {"y": params["mu"] + 0.5 * rng.normal(), "z": params["nu"] + 0.5 * rng.normal()}


def exact(params):
    return {"y": params["mu"], "z": params["nu"]}


def run(strategy, model=noisy, **options):
    options = {"strategy": strategy, "workers": 0, **options}
    if strategy == "bayes":
        model, options = exact, {"likelihood": {"name": "normal", "se": 0.5}, **options}
    parameters = {"mu": (-5, 5), "nu": (-5, 5)}
    return calib.calibrate(model, parameters, {"y": 1, "z": 0}, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [*({"strategy": each} for each in SAMPLERS), {"strategy": "smc", "method": "moves"}]
)
def test_the_posterior_is_right_under_a_constraint(options):
    def model(params, rng):
        return {
            name: params[p] + rng.normal(0, 0.5, len(params[p]))
            for name, p in zip("yz", params, strict=True)
        }

    vectorised = calib.Function(model, vectorized=True)
    result = run(
        model=vectorised, budget=60_000, parallel=64, constraints=["nu ** 3 > 0"], **options
    )
    draws, weights = result.posterior[["mu", "nu"]], result.posterior["weight"]

    assert (weights @ draws).tolist() == pytest.approx([1, 0.5 * np.sqrt(2 / np.pi)], abs=0.09)
    assert np.sqrt(np.cov(draws["mu"], aweights=weights)) == pytest.approx(0.5, abs=0.07)


class Clock:
    """Workers whose runs take a lognormal time that only passes on paper."""

    overhead = 1e-4

    def __init__(self, job, count, seed):
        self.count = self.slots = count
        self.model, self.rng = local._InProcess(job), np.random.default_rng(seed)
        self.now = self.worked = 0.0
        self.running = []

    def submit(self, chunk, brief):
        result, future = self.model.submit(chunk, brief).result(), Future()
        result.seconds = self.rng.lognormal(0, 0.5, len(chunk)).sum()
        self.worked += result.seconds
        heapq.heappush(self.running, (self.now + result.seconds, id(future), future, result))
        return future

    def wait(self, futures, *_):
        self.now, _, future, result = heapq.heappop(self.running)
        future.set_result(result)
        return type("Waited", (), {"done": {future}})

    def close(self):
        self.model.close()


@pytest.fixture
def on_paper(monkeypatch):
    def busy(strategy, workers, seed=0, **options):
        clocks = []

        def opened(self, job):
            clocks.append(Clock(job, workers, seed))
            patch.setattr(dispatch, "wait", clocks[0].wait)
            return clocks[0]

        with monkeypatch.context() as patch:
            patch.setattr(local.LocalBackend, "open", opened)
            result = run(strategy, budget=50 * workers, workers=workers, **options)
        return clocks[0].worked / clocks[0].now / workers, result

    return busy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "workers"),
    [
        *((each, 32) for each in SAMPLERS),
        ("smc", 128),
        ("bayes", 32),
        pytest.param("bayes", 128, marks=pytest.mark.slow),
    ],
)
def test_workers_are_busy_and_who_finishes_first_does_not_matter(on_paper, strategy, workers):
    share, result = on_paper(strategy, workers, parallel=workers)
    alone = run(strategy, budget=50 * workers, parallel=workers)

    assert share > 0.8 and "idle" not in " ".join(result.summary["warnings"])
    assert result.posterior.equals(alone.posterior) and result.evaluations.equals(alone.evaluations)


@pytest.mark.slow
def test_workers_that_cannot_be_used_are_mentioned(on_paper):
    share, result = on_paper("mcmc", 32)
    assert share < 0.3 and "parallel=32" in " ".join(result.summary["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [*SAMPLERS, "bayes"])
def test_a_time_limit_drops_the_queue_and_a_resume_makes_it_good(strategy, tmp_path, monkeypatch):
    whole, options = run(strategy, budget=1500, parallel=16), {"budget": 1500, "parallel": 16}
    with monkeypatch.context() as patch:
        late = property(lambda search: search.queue.done >= 700)
        patch.setattr("calib.engine.evaluator.Evaluator.out_of_time", late)
        cut = run(strategy, out=tmp_path, time_limit=99, **options)

    assert 700 <= len(cut.evaluations) == cut.summary["evaluations"] < 1500
    assert calib.resume(tmp_path).posterior.equals(whole.posterior)
