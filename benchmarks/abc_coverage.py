"""Do 90% intervals hold the truth 90% of the time?

For each of 200 data sets, a rate is drawn from a gamma prior and a mean from a normal one, and
the model is run once; each method then gets that output and a budget of 4,000 simulations.
Sampling error alone moves a share by about 2 points.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import calib
from benchmarks.harness import Figure
from calib.arrays import Floats
from calib.stats.weighted import weighted_quantile

PRIORS = {"rate": stats.gamma(3), "mean": stats.norm(0, 1)}
_CASES = [
    ("rejection", "none"),
    ("rejection", "linear"),
    ("rejection", "nonlinear"),
    ("mcmc", "none"),
    ("imabc", "none"),
    ("smc", "none"),
    ("smc", "linear"),
]


def simulate(params: dict[str, Floats], rng: np.random.Generator) -> dict[str, Floats]:
    return {
        "log_wait": np.log(rng.gamma(4, 1 / params["rate"])),
        "level": rng.normal(params["mean"], 0.6),
    }


def coverage(data_sets: int = 200, **settings: Any) -> Floats:
    """For each parameter, the share of 90% intervals that hold its true value."""
    rng = np.random.default_rng(0)
    truths = {name: prior.rvs(data_sets, random_state=rng) for name, prior in PRIORS.items()}
    observed, held = simulate(truths, rng), []
    for each in range(data_sets):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            posterior = calib.calibrate(
                calib.Function(simulate, vectorized=True),
                PRIORS,
                {name: values[each] for name, values in observed.items()},
                seed=each,
                workers=0,
                **settings,
            ).posterior
        assert posterior is not None
        draws, weights = posterior[list(PRIORS)].to_numpy(), posterior["weight"].to_numpy()
        low, high = weighted_quantile(draws, weights, [0.05, 0.95])
        truth = np.array([values[each] for values in truths.values()])
        held.append((low <= truth) & (truth <= high))
    return np.asarray(np.mean(held, axis=0))


def measure() -> Iterator[Figure]:
    from joblib import Parallel, delayed

    shares = Parallel(n_jobs=-1)(
        delayed(coverage)(strategy=strategy, adjust=adjust, budget=4000)
        for strategy, adjust in _CASES
    )
    for (strategy, adjust), pair in zip(_CASES, shares, strict=True):
        for name, share in zip(PRIORS, pair, strict=True):
            label = f"{strategy}, adjust={adjust}: {name}"
            yield Figure(label, 100 * share, "%", at_most=95, at_least=85, beside="nominal 90%")
