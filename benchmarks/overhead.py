"""What calib adds to a user's model, with the ledger, the report and MLflow on. Each study is
`strategy=random` in a process of its own, on a model that costs nothing. A cost per evaluation is
the difference in whole time between a large and a small study on one worker, which leaves out the
fixed cost of starting, drawing and opening MLflow. Memory counts the workers and MLflow too."""

import json
import tempfile
from collections.abc import Iterator

from benchmarks.harness import ROOT, Figure, Usage, run_python

STUDY = """
import json, sys, calib
options = json.loads(sys.argv[1])
targets = {"y": [1.0] * options.pop("targets")} if "targets" in options else {"y": 1.0}
result = calib.calibrate(parameters={"a": (0, 1), "b": (0, 1)}, targets=targets, **options)
print(result.summary["search_seconds"])
"""


def study(toy: str, budget: int, vectorized: bool = False, **options) -> tuple[float, Usage]:
    """The seconds of search, and what the whole process used."""
    model = {"function": f"{ROOT}/benchmarks/toys.py:{toy}", "vectorized": vectorized}
    given = {"model": model, "strategy": "random", "budget": budget, "out": "out"}
    given |= {"workers": 1, "tracking": True, **options}
    with tempfile.TemporaryDirectory() as folder:
        usage = run_python("-c", STUDY, json.dumps(given), folder=folder)
    return float(usage.printed.split()[-1]), usage


def measure() -> Iterator[Figure]:
    (_, small), (search, large) = (study("instant", n, True) for n in (100_000, 1_000_000))
    beside = f"search alone: {search:.2f} µs"
    cost = max(search, (large.seconds - small.seconds) / 0.9)
    yield Figure(
        "Batch function, per evaluation (or its search alone, if more)",
        cost,
        "µs",
        at_most=5,
        beside=beside,
    )
    ratio, beside = (
        large.seconds / small.seconds,
        f"{large.seconds:.1f} s and {small.seconds:.1f} s",
    )
    yield Figure(
        "A million batch evaluations against 100,000", ratio, "×", at_most=12, beside=beside
    )
    yield Figure("Their peak memory", large.megabytes, "MB", at_most=1000)

    (_, small), (search, large) = (study("instant", n) for n in (100_000, 1_000_000))
    cost, beside = (large.seconds - small.seconds) / 0.9, f"search alone: {search:.1f} µs"
    yield Figure("Plain function, per evaluation", cost, "µs", at_most=50, beside=beside)
    ratio, beside = (
        large.seconds / small.seconds,
        f"{large.seconds:.1f} s and {small.seconds:.1f} s",
    )
    yield Figure(
        "A million plain evaluations against 100,000", ratio, "×", at_most=12, beside=beside
    )
    yield Figure("Their peak memory", large.megabytes, "MB", at_most=1000)

    one, two = (study("busy", 1000, workers=workers, tracking=False)[0] for workers in (1, 2))
    beside = f"{one:.1f} s and {two:.1f} s of search"
    yield Figure(
        "A 10 ms pure-Python model, two workers against one",
        one / two,
        "×",
        at_least=1.7,
        beside=beside,
    )

    quiet = {"targets": 10_000, "workers": 2, "tracking": False}
    small, large = (study("wide", n, **quiet)[1].megabytes for n in (5000, 50_000))
    beside = f"{large:,.0f} MB and {small:,.0f} MB; the outputs are 4,000 MB"
    yield Figure(
        "10,000 targets: memory for 50,000 evaluations against 5,000",
        large / small,
        "×",
        at_most=1.25,
        beside=beside,
    )
