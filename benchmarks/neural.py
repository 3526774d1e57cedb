"""`neural` on six tasks of sbibm, with nothing set but the budget.

Each C2ST is the mean over observations 1 to 3, scored as under sbibm, and is not raised to allow
for the published scores' larger samples: a lead under 0.03 is no evidence of being better. The
published score is the best of six neural methods, chosen for each task and budget. The settings
were chosen on other observations, drawn from these tasks' priors, and on the models of
`neural_models`. Time is that of the slowest fit, compilation included, while a second one ran
beside it on the other core.
"""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks import sbibm
from benchmarks.harness import Figure, reference

PUBLISHED = {
    "two_moons": (0.587, 0.537),
    "gaussian_mixture": (0.685, 0.545),
    "gaussian_linear": (0.606, 0.534),
    "sir": (0.623, 0.537),
    "bernoulli_glm": (0.628, 0.547),
    "slcp": (0.932, 0.703),
}
_SECONDS = {1000: 120, 10_000: 600}


def _score(name: str, observation: int, budget: int) -> tuple[float, float, bool]:
    start, settings = time.perf_counter(), {"budget": budget, "config": {"report": False}}
    result = sbibm.fit(name, observation, strategy="neural", seed=observation, **settings)
    seconds, draws = time.perf_counter() - start, result.posterior
    assert draws is not None
    exact = sbibm.exact_draws(name, observation)
    draws = draws.drop(columns="weight").sample(len(exact), random_state=0).to_numpy()
    return sbibm.c2st(exact, draws), seconds, result.summary["converged"]


def measure() -> Iterator[Figure]:
    from joblib import Parallel, delayed

    reference("sbibm")
    for column, (budget, limit) in enumerate(_SECONDS.items()):
        cases = (delayed(_score)(name, k, budget) for name in PUBLISHED for k in (1, 2, 3))
        found, every = Parallel(n_jobs=-1, return_as="generator")(cases), []
        for name, published in PUBLISHED.items():
            every += (three := [next(found) for _ in range(3)])
            scores = [each[0] for each in three]
            yield Figure(
                f"{name}, {budget:,} simulations",
                float(np.mean(scores)),
                "C2ST",
                at_most=published[column],
                beside=f"best published {published[column]}; calib's worst {max(scores):.3f}",
            )
        _, seconds, converged = zip(*every, strict=True)
        beside = f"median {np.median(seconds):.0f} s; {sum(converged)} of {len(every)} converged"
        yield Figure(
            f"Time, {budget:,} simulations", max(seconds), "s", at_most=limit, beside=beside
        )
