"""`zambia_stage2` by `tune` on a microsimulation of 64,000 women, on two Ray workers: 60 trials at
full size (`rungs=1`), against ASHA with rungs of 4,000, 16,000 and 64,000 women. ASHA has a budget
of 140, since with as few trials it fits worse. A winner's fit is its weighted error under the
noiseless cohort solver. Figures are means over three seeds."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Figure, run_words
from benchmarks.loopback import loopback_cluster


def measure() -> Iterator[Figure]:
    found = {3: [], 1: []}
    with tempfile.TemporaryDirectory() as name, loopback_cluster() as cluster:
        run_words("experiment=zambia_stage1", f"out={name}/curves")
        study = ["experiment=zambia_stage2", f"stages.curves.from={name}/curves"]
        for seed in range(3):
            for rungs, budget in ((3, 140), (1, 60)):
                out = Path(name, f"{seed}-{rungs}")
                result = run_words(
                    *study,
                    *("strategy=tune", f"rungs={rungs}", f"budget={budget}", f"seed={seed}"),
                    *("model.solver=microsim", "model.women=64000", f"out={out}"),
                    *("backend=ray", f"backend.address={cluster.address}"),
                )
                starts = [f"parameters.{key}.start={value!r}" for key, value in result.best.items()]
                exact = run_words(*study, *starts, "strategy=least_squares", "budget=1")
                metrics = result.summary["metrics"]
                found[rungs].append(
                    (metrics["size_simulated"], exact.summary["best_distance"], metrics["trials"])
                )
    (women, error, trials), (all_women, all_error, all_trials) = (
        np.mean(each, axis=0) for each in found.values()
    )
    beside = f"{women:,.0f} in {trials:.0f} trials, against {all_women:,.0f} in {all_trials:.0f}"
    yield Figure(
        "Simulated women that ASHA saves", 100 * (1 - women / all_women), "%", beside=beside
    )
    spread = np.std([row[1] for rows in found.values() for row in rows], ddof=1)
    beside = f"{all_error:.3f} without ASHA; runs vary by {spread:.3f} (SD)"
    yield Figure("The winner's weighted error with ASHA", error, beside=beside)
