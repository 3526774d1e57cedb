"""Kills the driver with SIGKILL 50 times, each at a random moment in the 4 s after its first
simulation, and resumes it, often to be killed again. The model is ten times slower in half of its
space. Studies take turns among five strategies, and between local workers and a Ray cluster. A kill
counts as survived if its study ends with exactly the ledger and posterior of an unbroken run."""

import itertools
import json
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import calib
from benchmarks.harness import ROOT, Figure
from benchmarks.loopback import loopback_cluster

KILLS = 50
START = "import calib, json, sys; calib.calibrate(**json.loads(sys.argv[1]))"
RESUME = "import calib, sys; calib.resume(sys.argv[1])"


def killed_study(study: dict, folder: Path, most: int, rng: random.Random) -> list[float]:
    """Run a study to its end through kills; give the seconds of work that each made it repeat."""
    calls, repeated, seen = folder / "log" / "calls", [], set()
    calls.parent.mkdir()
    command = [START, json.dumps(study)]
    for life in itertools.count():
        calls.write_text("")
        process = subprocess.Popen([sys.executable, "-W", "ignore", "-c", *command])
        while not calls.stat().st_size and process.poll() is None:
            time.sleep(0.02)
        try:
            status = process.wait(rng.uniform(0, 4) if life < most else None)
        except subprocess.TimeoutExpired:
            process.kill()
            status = process.wait()
            time.sleep(0.5)
        lines = calls.read_text().splitlines()
        if life:
            repeated.append(sum(float(line.split()[2]) for line in lines if line in seen) / 2)
        seen.update(lines)
        if status == 0:
            return repeated
        assert status == -9, status
        command = [RESUME, study["out"]]
    raise AssertionError


def measure() -> Iterator[Figure]:
    rng, survived, repeats = random.Random(0), 0, []
    strategies = itertools.cycle(["rejection", "smc", "imabc", "mcmc", "cmaes"])
    with loopback_cluster() as cluster:
        backends = itertools.cycle([{"name": "ray", "address": cluster.address}, "local"])
        while len(repeats) < KILLS:
            with tempfile.TemporaryDirectory() as name:
                study = {
                    "model": f"{ROOT}/benchmarks/toys.py:uneven",
                    "parameters": {"a": [0, 1], "b": [0, 1], "log": {"value": f"{name}/log"}},
                    "targets": {"y": 0.5, "z": 0.5},
                    "strategy": next(strategies),
                    "budget": 700,
                    "seed": len(repeats),
                    "config": {"report": False},
                }
                whole = calib.calibrate(**study, workers=1)
                study |= {"backend": next(backends), "workers": 2, "out": f"{name}/out"}
                repeated = killed_study(study, Path(name), min(5, KILLS - len(repeats)), rng)
                resumed = calib.load(study["out"])
                same = resumed.evaluations.equals(whole.evaluations) and resumed.best == whole.best
                same &= whole.posterior is None or resumed.posterior.equals(whole.posterior)
            if not same:
                print(f"Differs: {study['strategy']} on {study['backend']}, seed {study['seed']}")
            survived += len(repeated) * same
            repeats += repeated
    yield Figure(f"Kills survived, of {len(repeats)}", survived, at_least=KILLS)
    beside = f"mean {sum(repeats) / len(repeats):.1f} s"
    yield Figure(
        "Most work repeated after a kill, per worker", max(repeats), "s", at_most=5, beside=beside
    )
