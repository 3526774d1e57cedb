"""What the influenza studies learn from noisy counts.

Each of 60 synthetic seasons has its own Poisson noise, and its own three transmission rates, from
0.18 to 0.32. `flu_posterior` fits each with 10,000 simulations, and `smc` the first ten with as
many. `flu_seeds` is fitted to 20 noisy seasons of 13 first cases, in 20 cells.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, run_words
from calib.stats.weighted import weighted_quantile

_SEASONS, _BY_SMC, _SEEDED = 60, 10, 20


def _season(seed: int, strategy: str) -> dict[str, float]:
    truth = np.random.default_rng(seed).uniform(0.18, 0.32, 3).round(4)
    words = [f"model.overrides.beta={truth.tolist()}", f"strategy={strategy}", f"seed={seed}"]
    result = run_words("experiment=flu_posterior", *words, "budget=10000", "backend.workers=0")
    draws, weights = result.posterior.filter(like="beta").to_numpy(), result.posterior["weight"]
    ends = weighted_quantile(draws, weights.to_numpy(), [0.05, 0.25, 0.75, 0.95])
    return {
        "90": np.mean((ends[0] <= truth) & (truth <= ends[3])),
        "50": np.mean((ends[1] <= truth) & (truth <= ends[2])),
        "width": np.mean((ends[3] - ends[0]) / truth),
        "converged": result.summary["converged"],
    }


def _seeds(seed: int) -> dict[str, float]:
    words = "experiment=flu_seeds", "model.noise=poisson", f"seed={seed}", "backend.workers=0"
    return dict(run_words(*words).summary["metrics"])


def measure() -> Iterator[Figure]:
    from joblib import Parallel, delayed

    with Parallel(n_jobs=-1) as parallel:
        own, smc = (
            100 * pd.DataFrame(parallel(delayed(_season)(seed, name) for seed in range(count)))
            for name, count in (("bayes", _SEASONS), ("smc", _BY_SMC))
        )
        seeds = pd.DataFrame(parallel(delayed(_seeds)(seed) for seed in range(_SEEDED)))
    for level in ("90", "50"):
        beside = f"smc {smc[level].mean():.0f}"
        yield Figure(f"Coverage of the {level}% intervals", own[level].mean(), "%", beside=beside)
    ratio = (smc["width"] / own["width"][:_BY_SMC]).mean()
    beside = f"smc's are {ratio:.1f} times as wide"
    yield Figure("Width of the 90% intervals, over beta", own["width"].mean(), "%", beside=beside)
    yield Figure(
        "Converged", own["converged"].mean(), "%", beside=f"smc {smc['converged'].mean():.0f}"
    )
    for name, key, unit, factor in (
        ("beta", "beta_error", "%", 100),
        ("the total of the first cases", "seed_total_error", "%", 100),
        ("the worst cell", "seed_error", "people", 1),
    ):
        errors = factor * seeds[key]
        beside = f"the worst season: {errors.max():.3g}"
        yield Figure(f"flu_seeds: median error in {name}", errors.median(), unit, beside=beside)
