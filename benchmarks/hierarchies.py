"""Whether `bayes` is right or flagged on a hierarchy, however it is written.

The model is that of eight schools, on its data and on four simulated sets: 4 and 16 groups whose
errors are twice their spread, 16 whose errors are below it, and 30 whose errors are a twentieth of
it. Each is fitted with 10,000 runs and two seeds, and compared with its posterior by quadrature. A
study is right if every mean is within 0.2 sd and every sd within 15%, with tau as its logarithm.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from benchmarks import large_hierarchies, large_models
from benchmarks.harness import Figure

_SEEDS = (1, 2)
_SIMULATED = ((4, 4, 8), (16, 4, 8), (16, 4, 3), (30, 4, 0.2))


def measure() -> Iterator[Figure]:
    schools = large_models.eight_schools().targets["y"]
    sets = [(np.array(schools["value"], float), np.array(schools["se"], float))]
    sets += [large_hierarchies.simulated(*each) for each in _SIMULATED]
    for name, form in large_hierarchies.FORMS.items():
        counts = Counter[str]()
        for data in sets:
            model, exact = form(*data), large_hierarchies.exact_draws(*data)
            for seed in _SEEDS:
                result = model.fit(10_000, seed)
                assert result.posterior is not None
                mean, sd = model.errors(result.posterior, exact)
                verdict = "right" if mean <= 0.2 and sd <= 15 else "wrong"
                counts[verdict if result.summary["converged"] else "flagged"] += 1
        beside = f"{counts['right']} converged and right, {counts['flagged']} flagged"
        title = f"{name.capitalize()}: wrong while converged"
        yield Figure(title, counts["wrong"], f"of {counts.total()}", at_most=0, beside=beside)
