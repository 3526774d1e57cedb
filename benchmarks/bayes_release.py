"""`bayes` beside release 2's, on the problems of `bayes_exact` and `bayes_peers`.

Each has 10,000 runs, and seeds 1 and 2. Time is CPU time with the model's, which is slight but for
`sir`. Release 2 made no climbs, and so had the runs that they now take for its draws.
"""

import json
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import ROOT, Figure, Skip, reference, run_python

_RELEASE = "91d44bd"
_STUDIES = """
import json, sys, time
from pathlib import Path
from benchmarks import bayes_exact as exact, bayes_peers as peers

peers.reference = lambda name: Path(sys.argv[1])
cases = {
    "Sick-Sicker": exact.SICK_SICKER,
    "Boarding school": exact.BOARDING_SCHOOL,
    "30 linear parameters": exact.linear(30),
    "30 probabilities": exact.probabilities(30),
    "Two modes": exact.two_modes(5),
}

def draws(name, seed, budget=10_000):
    if name not in cases:
        return peers.by_bayes(name, 1, budget, seed).size
    return cases[name].fit(seed=seed, budget=budget).summary["metrics"]["effective_draws"]

found = {}
for name in [*cases, *peers.TASKS]:
    draws(name, 0, budget=200)
    began = time.process_time()
    found[name] = (draws(name, 1) + draws(name, 2)) / 2, (time.process_time() - began) / 2
print(json.dumps(found))
"""


def _studies(tree: Path) -> dict[str, tuple[float, float]]:
    """Each problem's effective draws and seconds, by the calib in this folder."""
    printed = run_python("-c", _STUDIES, str(reference("sbibm")), folder=tree).printed
    return dict(json.loads(printed.splitlines()[-1]))


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        if subprocess.call(["git", "archive", "-o", archive, _RELEASE], cwd=ROOT):
            raise Skip("release 2 is not in this copy's git history")
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        before = _studies(Path(folder))
    for name, (draws, seconds) in _studies(ROOT).items():
        old_draws, old_seconds = before[name]
        beside = f"{draws:,.0f} against {old_draws:,.0f}"
        yield Figure(f"{name}: effective draws", draws / old_draws, "×", at_least=1, beside=beside)
        beside = f"{seconds:.1f} s against {old_seconds:.1f} s"
        yield Figure(f"{name}: time", seconds / old_seconds, "×", at_most=1.5, beside=beside)
