"""How long a new process takes to refuse an input that passes a limit, and its peak memory."""

import gzip
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Figure, run_python

STUDY = """\
model: model.py:simulate
parameters: {a: [0, 2]}
targets: {y: 1}
strategy: lhs
budget: 2
report: false
tracking: "off"
backend: {workers: 0}
"""

MODEL = """\
import numpy

def simulate(params):
    return {"y": params["a"], "spare": numpy.zeros(params.get("spare", 1))}
"""

COMMAND = (
    "import sys; from calib.cli.main import main; assert main(sys.argv[2:]) == int(sys.argv[1])"
)


def write_inputs(folder: Path) -> None:
    aliases = "".join(f"k{n}: &k{n} [{f'*k{n - 1}, ' * 10}]\n" for n in range(1, 10))
    (folder / "model.py").write_text(MODEL)
    (folder / "study.yaml").write_text(STUDY)
    (folder / "long.yaml").write_text(STUDY + "# padding\n" * 11_000_000)
    (folder / "aliases.yaml").write_text(f"{STUDY}k0: &k0 [1]\n{aliases}")
    rows = gzip.compress(b"y,1\n" * 25_000_000, compresslevel=1)
    (folder / "targets.csv.gz").write_bytes(gzip.compress(b"name,value\n") + rows * 30)


def measure() -> Iterator[Figure]:
    refused = {
        "A config of 110 MB": ["long.yaml"],
        "Aliases that stand for a billion values": ["aliases.yaml"],
        "A vector of a billion elements": ["study.yaml", "+parameters.v={low:0,high:1,size:1e9}"],
        "An output of 50 million numbers": ["study.yaml", "+parameters.spare=50000000"],
        "A table that unzips to 3 GB": ["study.yaml", "targets=targets.csv.gz"],
    }
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        valid = run_python("-c", COMMAND, "0", "--config", "study.yaml", folder=folder)
        beside = f"A valid study of two runs: {valid.seconds:.2g} s, {valid.megabytes:,.0f} MB"
        for name, words in refused.items():
            usage = run_python("-c", COMMAND, "2", "--config", *words, folder=folder)
            assert "too large" in usage.printed, usage.printed
            label = f"{name} ({usage.megabytes:,.0f} MB of memory)"
            yield Figure(label, usage.seconds, "s", at_most=10, beside=beside)
