"""nautilus and an adaptive Metropolis chain on the two epidemics of `large`, one seed each.

Both work in the priors' normal scores, which are the non-centred form. nautilus has its default
settings, and is stopped at each budget. The chain is that of Haario, Saksman and Tamminen (2001,
Bernoulli), with its step tuned to accept 23% of the proposals. It starts at the priors' medians,
and its first half is dropped. Effective draws are Kish's for nautilus, and the fewest of any
parameter for the chain. The figure is the worst error of a mean, and `large` has the same for
`bayes`.
"""

import time
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

from benchmarks import large_models
from benchmarks.harness import Figure, Skip, number
from calib.arrays import Floats
from calib.stats.chains import autocorrelation_times
from calib.stats.weighted import effective_sample_size

_BUDGETS = (10_000, 100_000)
Values = dict[str, Floats]


def _walk(scores: Floats) -> Values:
    step_sd = 0.2 * ndtri(0.5 + ndtr(scores[:, 3]) / 2)
    steps = np.column_stack([0.3 + 0.3 * scores[:, 4], step_sd[:, None] * scores[:, 5:]])
    return {
        "seeded": 200 * np.exp(scores[:, 0]),
        "reported": stats.beta.ppf(ndtr(scores[:, 1]), 6, 14),
        "k": 20 * np.exp(0.7 * scores[:, 2]),
        "step_sd": step_sd,
        "log_r": steps.cumsum(axis=1),
    }


def _regions(scores: Floats) -> Values:
    r_mean, seed_mean = 0.5 + 0.3 * scores[:, 1], 3 + scores[:, 3]
    r_sd, seed_sd = (ndtri(0.5 + ndtr(scores[:, [2, 4]]) / 2) * [0.3, 1]).T
    return {
        "k": 10 * np.exp(0.7 * scores[:, 0]),
        "r_mean": r_mean,
        "r_sd": r_sd,
        "seed_mean": seed_mean,
        "seed_sd": seed_sd,
        "r": r_mean[:, None] + r_sd[:, None] * scores[:, 5:25],
        "seed": seed_mean[:, None] + seed_sd[:, None] * scores[:, 25:],
    }


def _log_likelihood(model: large_models.Model, values: Values) -> Floats:
    with np.errstate(all="ignore"):
        means, k = model.simulate(values)["cases"], values["k"][:, None]
        logs = stats.nbinom.logpmf(model.targets["cases"], k, k / (k + means)).sum(axis=1)
    return np.where(np.isfinite(logs), logs, -np.inf)


Samples = Iterator[tuple[Floats, Floats, float]]
"""At each budget: the scores, their weights, and the effective draws."""


def by_nautilus(log_likelihood: Callable[[Floats], Floats], size: int) -> Samples:
    try:
        from nautilus import Sampler
    except ImportError:
        raise Skip("nautilus is not installed") from None

    sampler = Sampler(ndtri, log_likelihood, n_dim=size, vectorized=True, seed=1)
    for budget in _BUDGETS:
        sampler.run(n_like_max=budget)
        scores, log_weights, _ = sampler.posterior()
        yield scores, np.exp(log_weights), effective_sample_size(np.exp(log_weights))


def by_metropolis(log_likelihood: Callable[[Floats], Floats], size: int) -> Samples:
    rng, states, root, step = (
        np.random.default_rng(1),
        np.zeros((_BUDGETS[-1], size)),
        np.eye(size),
        0.1,
    )
    height = log_likelihood(states[:1])[0]
    for turn in range(1, len(states)):
        new = states[turn - 1] + step * root @ rng.standard_normal(size)
        new_height = log_likelihood(new[None])[0] - new @ new / 2
        chance = np.exp(min(new_height - height, 0))
        states[turn], height = (
            (new, new_height) if rng.random() < chance else (states[turn - 1], height)
        )
        step *= np.exp((chance - 0.234) / max(np.sqrt(turn) / 3, 5))
        if turn % 100 == 0 and turn >= 20 * size:
            covariance = np.cov(states[turn // 4 : turn].T)
            root = np.linalg.cholesky(covariance + 1e-3 * np.diag(covariance.diagonal()))
        if turn + 1 in _BUDGETS:
            kept = states[turn // 2 : turn + 1]
            yield kept, np.ones(len(kept)), len(kept) / autocorrelation_times(kept[:, None]).max()


def measure() -> Iterator[Figure]:
    problems = {
        "walk36": (large_models.walk36(), _walk, 40),
        "regions20": (large_models.regions(20), _regions, 45),
    }
    for name, (model, from_scores, size) in problems.items():
        exact = large_models.reference_draws(name)

        def log_likelihood(scores: Floats, model=model, from_scores=from_scores) -> Floats:
            return _log_likelihood(model, from_scores(scores))

        for peer, sample in (("adaptive Metropolis", by_metropolis), ("nautilus", by_nautilus)):
            began = time.process_time()
            for budget, (scores, weights, draws) in zip(
                _BUDGETS, sample(log_likelihood, size), strict=True
            ):
                table = pd.DataFrame(
                    {**large_models.by_element(from_scores(scores)), "weight": weights}
                )
                mean, sd = model.errors(table, exact)
                seconds = time.process_time() - began
                beside = f"sd {sd:.0f}% off, {number(draws)} effective draws, {seconds:,.0f} CPU s"
                yield Figure(f"{name}, {peer}, {budget:,} runs", mean, "sd", beside=beside)
