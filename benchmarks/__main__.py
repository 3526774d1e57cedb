"""`python -m benchmarks [TOPIC ...]` measures; with --write, it also updates docs/benchmarks.md."""

import argparse
import importlib
import os
import re
import subprocess
import sys

from benchmarks.harness import ROOT, Figure, Skip

PAGE = ROOT / "docs" / "benchmarks.md"
TOPICS = sorted(
    path.stem
    for path in (ROOT / "benchmarks").glob("*.py")
    if "def measure(" in path.read_text() and path.stem != "__main__"
)


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def row(figure: Figure) -> str:
    aims = []
    if figure.at_least is not None:
        aims.append((f"≥ {number(figure.at_least)}", figure.value >= figure.at_least))
    if figure.at_most is not None:
        aims.append((f"≤ {number(figure.at_most)}", figure.value <= figure.at_most))
    aim = ", ".join(text for text, _ in aims) + (
        "" if all(met for _, met in aims) else " **missed**"
    )
    measured = f"{number(figure.value)} {figure.unit}".strip()
    return f"| {figure.name} | {measured} | {aim} | {figure.beside} |"


def measure_topic(topic: str, write: bool) -> None:
    module = importlib.import_module(f"benchmarks.{topic}")
    lines = [f"## {topic}", "", str(module.__doc__).strip(), ""]
    lines += ["| Figure | Measured | Aim | Beside |", "|---|---|---|---|"]
    print("\n".join(lines), flush=True)
    try:
        for figure in module.measure():
            lines.append(row(figure))
            print(lines[-1], flush=True)
    except Skip as reason:
        print(f"Skipped: {reason}.\n")
        return
    print()
    if write:
        introduction, *sections = re.split(r"^(?=## )", PAGE.read_text(), flags=re.MULTILINE)
        others = [each for each in sections if not each.startswith(f"## {topic}\n")]
        parts = [introduction, *sorted([*others, "\n".join(lines)])]
        PAGE.write_text("\n\n".join(each.strip() for each in parts) + "\n")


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
