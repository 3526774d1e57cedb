"""Every search that suits, at 1,000 simulations with seeds 1 to 5, ranked by `calib compare`:
the mean distance of each run's winner on new simulations. On Zambia's stage 2 (44 parameters, no
noise) that is the weighted error; on dementia's second example (5 parameters, noisy) it is the RMSE
in months. ESS is the effective sample size of a posterior. Other work shared the machine, so the
seconds are rough."""

import math
import tempfile
import warnings
from collections.abc import Iterator

import calib
from benchmarks.harness import Figure, run_words
from calib import catalog

BUDGET = 1000
# These serve a stage of a larger study, and do not search for the best set.
NOT_SEARCHES = {"line", "confirm"}


def ranked(experiment: str, title: str, *words: str) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        for name in catalog.entries("strategy"):
            if name in NOT_SEARCHES or catalog.class_of("strategy", name).advises:
                continue
            for seed in range(1, 6):
                run = (
                    f"strategy={name}",
                    f"budget={BUDGET}",
                    f"seed={seed}",
                    f"out={folder}/{name}{seed}",
                )
                try:
                    run_words(f"experiment={experiment}", *words, *run)
                except calib.InputError as refusal:
                    print(f"Left out: {refusal}".split(" These do")[0], flush=True)
                    break
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ranking = calib.compare([folder])
    for row in ranking.itertuples():
        beside = f"{row.lowest:.3g} to {row.highest:.3g}; "
        beside += f"{row.simulations:,} simulations in {row.seconds:.1f} s"
        if not math.isnan(row.effective_samples_per_simulation):
            beside += f"; ESS {row.effective_samples_per_simulation * row.simulations:.0f}"
        yield Figure(f"{title}: `{row.strategy}`", row.distance, beside=beside)


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as curves:
        run_words("experiment=zambia_stage1", f"out={curves}")
        yield from ranked("zambia_stage2", "Zambia", f"stages.curves.from={curves}")
    yield from ranked("dementia_time_in_home", "Dementia", "stages.line.enabled=false")
