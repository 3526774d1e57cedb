"""`neural` beside `smc` on stochastic models, with nothing set but the budget.

The outbreak is an SIR model of 2,000 people from two infections, with three parameters and 20 weeks
of reported cases. Its 160 data sets come from the priors, and each is fitted with 1,000
simulations, whatever the verdict. Width is the mean length of the 90% intervals, over the prior's.
The next four models have a likelihood, from which the exact posterior is known; each figure is the
mean, over four data sets and the parameters, of the error in the posterior mean. Dementia's second
example is fitted to its real data, and its figure is the RMSE of the mean of new runs at the
posterior's draws.
"""

from collections.abc import Iterator

import numpy as np

import calib
from benchmarks.harness import Figure, run_words
from benchmarks.stochastic_models import OUTBREAK, SOLVED
from calib.arrays import Floats
from calib.stats.weighted import weighted_mean, weighted_quantile, weighted_sd

_DATA_SETS, _SOLVED_SETS, _FIRST_SEED = 160, 4, 1000
_STRATEGIES = ("neural", "smc")


def _draws(result: calib.Result, names: list[str]) -> tuple[Floats, Floats]:
    assert result.posterior is not None
    return result.posterior[names].to_numpy(), result.posterior["weight"].to_numpy()


def _outbreak(seed: int, strategy: str, budget: int) -> list[float]:
    """Whether it converged and died out; then what each interval covers, and its width."""
    truth, observed = OUTBREAK.truth(seed)
    result = OUTBREAK.fit(observed, strategy=strategy, budget=budget, seed=seed)
    low, high = weighted_quantile(*_draws(result, list(OUTBREAK.priors)), [0.05, 0.95])
    widths = (high - low) / [np.ptp(each.interval(0.9)) for each in OUTBREAK.priors.values()]
    inside = (low <= truth) & (truth <= high)
    return [result.summary["converged"], observed.sum() < 50, *inside, *widths]


def _solved(name: str, seed: int) -> list[list[float]]:
    model, found = SOLVED[name], []
    observed = model.truth(seed)[1]
    means, sds = model.exact(observed)
    for strategy in _STRATEGIES:
        result = model.fit(observed, strategy=strategy, budget=1000, seed=seed)
        draws = _draws(result, list(model.priors))
        misses = np.abs(weighted_mean(*draws) - means)
        found.append([np.mean(misses / sds), np.mean(weighted_sd(*draws) / sds)])
    return found


def _dementia(strategy: str, budget: int) -> tuple[float, float, bool]:
    words = ["experiment=dementia_time_in_home", f"strategy={strategy}", f"budget={budget}"]
    # The experiment's own size is for a far larger budget.
    result = run_words(
        *words, "backend.workers=0", *["strategy.samples=null"] * (strategy == "smc")
    )
    means = calib.predict(result, draws=500, workers=0).summary.set_index("output")["mean"]
    error = np.sqrt(np.mean((means[result.fit["name"]].to_numpy() - result.fit["observed"]) ** 2))
    return error, weighted_sd(*_draws(result, ["female"]))[0], result.summary["converged"]


def measure() -> Iterator[Figure]:
    from joblib import Parallel, delayed

    seeds = range(_FIRST_SEED, _FIRST_SEED + _DATA_SETS)
    with Parallel(n_jobs=-1) as parallel:
        own, other, more = (
            np.array(parallel(delayed(_outbreak)(seed, *case) for seed in seeds))
            for case in (("neural", 1000), ("smc", 1000), ("smc", 10_000))
        )
        for at, name in enumerate(OUTBREAK.priors):
            for what, column, aims in (("coverage", 2 + at, (95, 85)), ("width", 5 + at, ())):
                one, two, three = (100 * each[:, column].mean() for each in (own, other, more))
                beside = f"smc {two:.0f}; with 10,000 simulations {three:.0f}"
                yield Figure(f"Outbreak, {name}: {what}", one, "%", *aims, beside=beside)
        beside = f"smc {100 * other[:, 0].mean():.0f}; {own[:, 1].sum():.0f} outbreaks died out"
        yield Figure("Outbreak: converged", 100 * own[:, 0].mean(), "%", beside=beside)
        for name in SOLVED:
            found = parallel(delayed(_solved)(name, seed) for seed in seeds[:_SOLVED_SETS])
            (miss, width), (theirs, wide) = np.mean(found, axis=0)
            beside = (
                f"its sds are {width:.2f} times the exact ones; smc {theirs:.2f} sd, and "
                f"{wide:.2f} times"
            )
            yield Figure(f"{name}, 1,000 simulations", miss, "sd", beside=beside)
        for budget in (1000, 10_000):
            (error, sd, converged), theirs = parallel(
                delayed(_dementia)(e, budget) for e in _STRATEGIES
            )
            beside = (
                f"smc {theirs[0]:.2f}; sd of `female` {sd:.3f} against {theirs[1]:.3f}; converged "
                f"{converged} against {theirs[2]}"
            )
            yield Figure(
                f"Dementia, {budget:,} simulations: RMSE",
                error,
                "months",
                beside=beside.replace("True", "yes").replace("False", "no"),
            )
