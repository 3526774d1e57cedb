"""Nine years of the synthetic population, calibrated by Newton's method from the command line.

Search time includes the uncalibrated run and the ledger, and is the best of several runs; memory
is the peak of the whole command, report included. The baseline is DEMOS's update rules on the
same people.
"""

from collections.abc import Iterator
from typing import Any

from benchmarks.harness import Figure, run_study


def _study(people: int, strategy: str, repeats: int) -> tuple[dict[str, Any], float]:
    """The summary of the quickest run, and the largest memory in megabytes."""
    words = (f"model.people={people}", f"strategy={strategy}", "tracking=off")
    runs = [run_study("experiment=demography", *words) for _ in range(repeats)]
    quickest = min((summary for summary, _ in runs), key=lambda each: each["search_seconds"])
    return quickest, max(usage.megabytes for _, usage in runs)


def measure() -> Iterator[Figure]:
    newton, _ = _study(100_000, "newton", 3)
    documented, _ = _study(100_000, "documented", 1)
    yield Figure(
        "Search, 100,000 people",
        newton["search_seconds"],
        "s",
        at_most=5,
        beside=f"DEMOS's rules: {documented['search_seconds']:.2g} s",
    )
    ours, theirs = newton["metrics"], documented["metrics"]
    yield Figure(
        f"Calibrations met, of {ours['calibrations']}",
        ours["calibrations_met"],
        beside=f"DEMOS's rules, to their looser tolerances: {theirs['calibrations_met']}",
    )
    yield Figure("Updates in all", ours["updates"], beside=f"DEMOS's rules: {theirs['updates']}")
    million, megabytes = _study(1_000_000, "newton", 2)
    yield Figure(
        "Search, a million people over 100,000",
        million["search_seconds"] / newton["search_seconds"],
        "×",
        at_most=12,
        beside=f"{million['search_seconds']:.3g} s",
    )
    yield Figure("Peak memory, a million people", megabytes, "MB", at_most=2000)
