"""`bayes` on posteriors of 10 to 125 parameters, with nothing set but the budget.

Each figure is the worst over seeds 1 to 3, and over the parameters. A study that does not converge
counts as infinitely wrong. Eight schools and diamonds are from posteriordb. `walk36` is an SEIR
model whose reproduction number walks over 36 weeks, and the regions are SEIR models with pooled
reproduction numbers and seeds; both have negative binomial cases. The ridge is a natural history of
cancer, with 16 targets known to 1% that leave several combinations of its rates unknown. The
references are by NUTS. All but that of 60 regions have only 1,000 to 2,000 effective draws, which
alone gives a worst mean of about 0.07 sd. Scales, dispersions, the number seeded and the ridge's
rates are scored as logarithms. Time is CPU time with the model's, in a new process for each study.
"""

import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd

from benchmarks import large_models, large_references
from benchmarks.harness import Figure
from benchmarks.large_models import Model, reference_draws

_SEEDS = (1, 2, 3)
_WALK = large_models.walk36, partial(reference_draws, "walk36")
_REGIONS = partial(large_models.regions, 20), partial(reference_draws, "regions20")
_DIAMONDS = partial(reference_draws, "diamonds")
CASES: dict[str, tuple[Callable[[], Model], Callable[[], pd.DataFrame], int, float | None]] = {
    "Eight schools (10)": (
        large_models.eight_schools,
        partial(reference_draws, "eight_schools"),
        10_000,
        None,
    ),
    "Diamonds (26), 5,000 targets": (large_models.diamonds, _DIAMONDS, 10_000, None),
    "Diamonds (26), one log-likelihood": (
        partial(large_models.diamonds, True),
        _DIAMONDS,
        10_000,
        None,
    ),
    "Ridge (14)": (large_models.natural_history, large_references.natural_history, 10_000, None),
    "`walk36` (40)": (*_WALK, 10_000, 180),
    "`walk36` (40), half the budget": (*_WALK, 5000, 180),
    "20 regions (45)": (*_REGIONS, 10_000, 180),
    "20 regions (45), half the budget": (*_REGIONS, 5000, 180),
    "60 regions (125)": (
        partial(large_models.regions, 60),
        partial(large_references.regions, 60),
        30_000,
        600,
    ),
}
"""Each model and its reference, with the budget and any limit on the seconds."""


def _study(name: str, seed: int) -> tuple[float, ...]:
    """The errors of a mean and of an sd, the seconds, the megabytes and the effective draws."""
    make, reference, budget, _ = CASES[name]
    model, began = make(), time.process_time()
    result = model.fit(budget, seed)
    seconds, megabytes = (
        time.process_time() - began,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    )
    assert result.posterior is not None
    errors = (
        model.errors(result.posterior, reference())
        if result.summary["converged"]
        else (np.inf, np.inf)
    )
    return *errors, seconds, megabytes, result.summary["metrics"]["effective_draws"]


def measure() -> Iterator[Figure]:
    for name, (_, reference, budget, most_seconds) in CASES.items():
        gradients = reference().attrs.get("gradients")
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            studies = np.array(list(pool.map(partial(_study, name), _SEEDS)))
        (mean, sd, seconds, megabytes), draws = studies.max(axis=0)[:4], studies[:, 4].min()
        nuts = f"NUTS takes {gradients:,.0f} gradients for 1,000" if gradients else ""
        yield Figure(f"{name}: error of a mean", mean, "sd", at_most=0.2, beside=f"{budget:,} runs")
        yield Figure(f"{name}: error of an sd", sd, "%", at_most=15)
        yield Figure(f"{name}: effective draws", draws, at_least=1000, beside=nuts)
        yield Figure(f"{name}: time", seconds, "s", most_seconds, beside=f"{megabytes:,.0f} MB")
        yield Figure(f"{name}: memory", megabytes, "MB", at_most=2000, check=True)
