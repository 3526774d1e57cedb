"""The emulator's own computing, each in a new process, from start to exit.

The model is the smooth one of `emulators`, which takes no time, with noise as large as the targets'
errors, so that every wave is needed. With ten times the runs, the emulator is given 20,000 draws
from the prior by `reuse`, and 200 new runs. The shipped `zambia_emulator` is compared with `bayes`
on the cohort solver, with 30,000 runs and the same curves and likelihood.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Figure, run_python, run_words
from benchmarks.slow_models import draws_of

_FIT = """
from benchmarks.slow_models import smooth
study = smooth({size}, {count}, noisy=True)
reuse = study.fit("random", {reused}) if {reused} else None
print(study.fit("{strategy}", {budget}, 1, reuse=reuse).summary["evaluations"])
"""


def _cost(size: int, count: int, budget: int, reused: int, limit: float | None) -> Iterator[Figure]:
    given = {"size": size, "count": count, "budget": budget, "reused": reused}
    own, plain = (
        run_python("-c", _FIT.format(**given, strategy=e)) for e in ("emulator", "random")
    )
    name = f"{int(own.printed.split()[-1]) + reused:,} runs, {size} parameters, {count} targets"
    yield Figure(f"{name}: time", own.seconds, "s", limit, beside=f"random: {plain.seconds:.1f} s")
    if size > 5:
        beside = f"random: {plain.megabytes:,.0f} MB"
        yield Figure(f"{name}: memory", own.megabytes, "MB", 2000, beside=beside)


def measure() -> Iterator[Figure]:
    yield from _cost(5, 30, 300, 0, 30)
    yield from _cost(44, 108, 2000, 0, 300)
    yield from _cost(44, 108, 200, 20_000, None)
    result = run_words("experiment=zambia_emulator")
    words = "strategy=bayes", "budget=30000", "stages.standard.model.solver=cohort"
    draws, exact = draws_of(result), draws_of(run_words("experiment=zambia_emulator", *words))
    name = f"zambia_emulator, {result.summary['evaluations']} runs"
    verdict = "converged" if result.summary["converged"] else "not converged"
    yield Figure(f"{name}: search", result.summary["search_seconds"], "s", beside=verdict)
    errors = np.abs(draws.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)
    yield Figure(f"{name}: largest error of 44 means", errors.max(), "sd")
    errors = 100 * np.abs(draws.std(axis=0) / exact.std(axis=0) - 1)
    yield Figure(f"{name}: largest error of an sd", errors.max(), "%")
