"""`bayes` beside nautilus and emcee, on three tasks of sbibm with their exact likelihoods.

Each figure is a mean over three observations. nautilus has 500 live points, and runs until it has
explored the posterior and has 2,000 effective draws; `bayes` then gets as many model calls as it
used. emcee has 32 walkers and 100,000 calls, of which the first quarter are dropped. Effective
draws are Kish's for weights, and by the longest autocorrelation time for chains. Own time is CPU
time outside the model and the likelihood. C2ST is as under sbibm, but on 2,000 draws by systematic
resampling.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import odeint
from scipy.special import ndtr, ndtri

from benchmarks.bayes_exact import draws_of, fit_density
from benchmarks.harness import Figure, Skip, reference
from benchmarks.sbibm import c2st, exact_draws
from calib.arrays import Floats
from calib.stats.resampling import systematic_resample
from calib.stats.weighted import effective_sample_size

_DRAWS = 2000
_WALKERS = 32
_CHAIN_CALLS = 100_000


def _sir(theta: Floats, observed: Floats) -> Floats:
    def slopes(state: Floats, day: float, beta: float, gamma: float) -> tuple[float, float]:
        log_susceptible, log_infectious = np.minimum(state, 0)
        return -beta * np.exp(log_infectious), beta * np.exp(log_susceptible) - gamma

    start, days = [np.log1p(-1e-6), np.log(1e-6)], 17.0 * np.arange(10)
    logs = [odeint(slopes, start, days, tuple(each), rtol=1e-7)[:, 1] for each in theta]
    return np.asarray(stats.binom.logpmf(observed, 1000, np.exp(logs)).sum(axis=1))


def _slcp(theta: Floats, observed: Floats) -> Floats:
    first, second = theta[:, 2:3] ** 4 + 1e-6, theta[:, 3:4] ** 4 + 1e-6
    shared = np.tanh(theta[:, 4:]) * theta[:, 2:3] ** 2 * theta[:, 3:4] ** 2
    x, y = observed[::2] - theta[:, :1], observed[1::2] - theta[:, 1:2]
    determinant = first * second - shared**2
    squares = (second * x**2 - 2 * shared * x * y + first * y**2) / determinant
    return np.asarray(-0.5 * (squares + np.log(4 * np.pi**2 * determinant)).sum(axis=1))


def _glm_design() -> Floats:
    stimulus = np.random.RandomState(42).randn(100)
    delayed = [np.pad(stimulus, (lag, 0))[:100] for lag in range(9)]
    return np.column_stack([np.ones(100), *delayed])


def _glm_covariance() -> Floats:
    difference = np.eye(9) - np.eye(9, k=-1)
    smoothing = difference @ difference + np.diag(np.sqrt(np.arange(9) / 9))
    covariance = 2 * np.eye(10)
    covariance[1:, 1:] = np.linalg.inv(smoothing.T @ smoothing)
    return covariance


_DESIGN, _COVARIANCE = _glm_design(), _glm_covariance()


def _bernoulli_glm(theta: Floats, observed: Floats) -> Floats:
    return np.asarray(theta @ observed - np.logaddexp(0, theta @ _DESIGN.T).sum(axis=1))


@dataclass(frozen=True)
class Task:
    log_likelihood: Callable[[Floats, Floats], Floats]
    dimension: int
    prior: Any
    from_scores: Callable[[Floats], Floats]
    """The same prior for the peers, from standard normal values."""


TASKS = {
    "sir": Task(
        _sir,
        2,
        stats.lognorm([0.5, 0.2], scale=[0.4, 0.125]),
        lambda scores: np.exp(scores * [0.5, 0.2]) * [0.4, 0.125],
    ),
    "slcp": Task(_slcp, 5, {"low": -3, "high": 3, "size": 5}, lambda scores: 6 * ndtr(scores) - 3),
    "bernoulli_glm": Task(
        _bernoulli_glm,
        10,
        stats.multivariate_normal(np.zeros(10), _COVARIANCE),
        lambda scores: scores @ np.linalg.cholesky(_COVARIANCE).T,
    ),
}


class Likelihood:
    """A task's likelihood of one observation, which counts its calls and its time."""

    def __init__(self, name: str, observation: int) -> None:
        path = reference("sbibm") / name / f"observation_{observation}.csv"
        self.task, self.observed = TASKS[name], pd.read_csv(path).to_numpy()[0]
        self.calls, self._excluded = 0, time.process_time()

    def __call__(self, theta: Floats) -> Floats:
        start = time.process_time()
        logs = self.task.log_likelihood(theta, self.observed)
        self.calls += len(theta)
        self._excluded += time.process_time() - start
        return logs

    @property
    def other_seconds(self) -> float:
        return time.process_time() - self._excluded


@dataclass(frozen=True)
class Run:
    points: Floats
    weights: Floats
    size: float
    calls: int
    seconds: float

    @classmethod
    def weighted(cls, points: Floats, weights: Floats, likelihood: Likelihood) -> "Run":
        size = effective_sample_size(weights)
        return cls(points, weights, size, likelihood.calls, likelihood.other_seconds)

    def score(self, name: str, observation: int) -> float:
        rng = np.random.default_rng(0)
        order = rng.permutation(len(self.weights))
        rows = order[systematic_resample(self.weights[order], _DRAWS, rng)]
        return c2st(exact_draws(name, observation), self.points[rows])


def by_bayes(name: str, observation: int, budget: int, seed: int) -> Run:
    likelihood = Likelihood(name, observation)
    result = fit_density(likelihood, {"theta": likelihood.task.prior}, budget=budget, seed=seed)
    return Run.weighted(*draws_of(result), likelihood)


def by_nautilus(name: str, observation: int) -> Run:
    from nautilus import Sampler

    likelihood = Likelihood(name, observation)
    sampler = Sampler(
        lambda unit: likelihood.task.from_scores(ndtri(unit)),
        likelihood,
        n_dim=likelihood.task.dimension,
        n_live=500,
        vectorized=True,
        seed=observation,
    )
    sampler.run(n_eff=_DRAWS)
    points, logs, _ = sampler.posterior()
    return Run.weighted(points, np.exp(logs), likelihood)


def by_emcee(name: str, observation: int) -> Run:
    from emcee import EnsembleSampler, State

    likelihood, random = Likelihood(name, observation), np.random.RandomState(observation)
    task, steps = likelihood.task, _CHAIN_CALLS // _WALKERS
    sampler = EnsembleSampler(
        _WALKERS,
        task.dimension,
        lambda scores: likelihood(task.from_scores(scores)) - 0.5 * np.square(scores).sum(axis=1),
        vectorize=True,
    )
    start = State(random.randn(_WALKERS, task.dimension), random_state=random.get_state())
    sampler.run_mcmc(start, steps - 1)
    points = task.from_scores(sampler.get_chain(discard=steps // 4, flat=True))
    size = len(points) / sampler.get_autocorr_time(discard=steps // 4, tol=0).max()
    return Run(points, np.ones(len(points)), size, likelihood.calls, likelihood.other_seconds)


def _compared(name: str) -> Iterator[Figure]:
    observations = (1, 2, 3)
    theirs = [by_nautilus(name, k) for k in observations]
    ours = [by_bayes(name, k, run.calls, k) for k, run in zip(observations, theirs, strict=True)]
    chains = [by_emcee(name, k) for k in observations]

    def score(runs: Any) -> float:
        return float(np.mean([run.score(name, k) for k, run in enumerate(runs, 1)]))

    def rate(runs: Any) -> float:
        return float(np.mean([run.size / run.calls for run in runs]))

    def mean(runs: Any, field: str) -> float:
        return float(np.mean([getattr(run, field) for run in runs]))

    beside = f"nautilus {score(theirs):.3f}; emcee {score(chains):.3f}"
    yield Figure(f"{name}: C2ST", score(ours), at_most=0.54, beside=beside)
    yield Figure(
        f"{name}: effective draws from {mean(theirs, 'calls'):,.0f} calls",
        rate(ours) / rate(theirs),
        "× nautilus's",
        at_least=1.5,
        beside=f"per call: bayes {rate(ours):.2f}; nautilus {rate(theirs):.2f}; "
        f"emcee {rate(chains):.3f}",
    )
    seconds = [mean(runs, "seconds") for runs in (ours, theirs, chains)]
    beside = "bayes {:.1f} s; nautilus {:.1f} s; emcee {:.1f} s".format(*seconds)
    yield Figure(f"{name}: own time", seconds[0] / seconds[1], "× nautilus's", 0.2, beside=beside)


def measure() -> Iterator[Figure]:
    try:
        import emcee  # noqa: F401
        import nautilus  # noqa: F401
    except ImportError:
        raise Skip("emcee and nautilus-sampler are not both installed") from None
    # Neither side is timed on its imports.
    by_bayes("slcp", 1, 500, 0)
    for name in TASKS:
        yield from _compared(name)
