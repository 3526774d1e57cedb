"""`python -m benchmarks [TOPIC ...]` measures; with --write, it also updates docs/benchmarks.md."""

import argparse
import importlib
import os
import re
import subprocess
import sys

from benchmarks.harness import ROOT, Figure, Skip, number

PAGE = ROOT / "docs" / "benchmarks.md"
GROUPS = {
    "Posteriors of slow models": ("emulators", "emulator_hierarchies", "emulator_cost"),
    "Posteriors of stochastic models": ("neural", "neural_models"),
    "Posteriors from a likelihood": (
        "bayes_exact",
        "modes",
        "noise",
        "bayes_peers",
        "bayes_release",
        "bayes_coverage",
    ),
    "Posteriors of many parameters": ("large", "large_peers", "hierarchies"),
    "Approximate Bayesian computation": ("sbibm", "abc_coverage", "abc_verdicts", "abc_speed"),
    "Comparing posteriors": ("agreement",),
    "What each heuristic is worth": ("ablations",),
    "One best fit": ("strategies", "optimisers", "tune", "verdicts"),
    "The shipped studies": (
        *("cervical_fits", "cervical", "dementia"),
        *("flu", "flu_posterior", "forecast", "demography"),
    ),
    "Time and memory": (
        "startup",
        "overhead",
        "own_models",
        "predictions",
        "memory",
        "tables",
        "limits",
    ),
    "Many workers and long runs": ("busy", "cluster", "kills", "resuming"),
}
TOPICS = [topic for group in GROUPS.values() for topic in group]


def row(figure: Figure) -> str:
    measured = f"{number(figure.value)} {figure.unit}".strip()
    return f"| {figure.name} | {measured} | {figure.beside} |"


def limits(figure: Figure) -> str:
    low, high = figure.at_least, figure.at_most
    aims = [] if low is None else [(f"≥ {number(low)}", figure.value >= low)]
    aims += [] if high is None else [(f"≤ {number(high)}", figure.value <= high)]
    return ", ".join(text + ("" if met else " MISSED") for text, met in aims)


def measure_topic(topic: str, write: bool) -> None:
    module = importlib.import_module(f"benchmarks.{topic}")
    lines = [f"### {topic}", "", str(module.__doc__).strip(), ""]
    lines += ["| Figure | calib | Beside |", "|---|---|---|"]
    print("\n".join(lines), flush=True)
    try:
        for figure in module.measure():
            lines += [] if figure.check else [row(figure)]
            print(row(figure), limits(figure), flush=True)
    except Skip as reason:
        print(f"Skipped: {reason}.\n")
        return
    print()
    if write:
        record({topic: "\n".join(lines)})


def record(new: dict[str, str]) -> None:
    """Put these topics' sections on the page, in place of their earlier ones."""
    introduction, *parts = re.split(r"^(?=###? )", PAGE.read_text(), flags=re.MULTILINE)
    sections = {part.split()[1]: part for part in parts if part.startswith("### ")} | new
    page = [introduction]
    for title, topics in GROUPS.items():
        page += [f"## {title}", *(sections[topic] for topic in topics if topic in sections)]
    PAGE.write_text("\n\n".join(each.strip() for each in page) + "\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(TOPICS))
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.topics) - set(TOPICS):
        parser.error(f"no topic {min(unknown)!r}; choose from {', '.join(TOPICS)}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if len(options.topics) == 1:
        measure_topic(options.topics[0], options.write)
        return 0
    # A process for each topic, so that none inherits another's memory or warm caches.
    command = [sys.executable, "-m", "benchmarks", *(["--write"] if options.write else [])]
    return max(subprocess.call([*command, topic], cwd=ROOT) for topic in options.topics or TOPICS)


if __name__ == "__main__":
    raise SystemExit(main())
