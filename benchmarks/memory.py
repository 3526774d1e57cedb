"""Peak memory of a study without `out`, whose model returns 2,000 values in each of 60,000 runs:
960 MB in all. The values are further outputs beside one target, or all targets. Each study has a
process of its own and runs the model in it, and the peak is the system's figure for that process,
after `result.evaluations` has been opened. The baseline is the 960 MB that holding the values would
take; release 1 peaked at about 1,200 MB."""

import json
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Figure, run_python

STUDY = """
import json, resource, sys, warnings
import numpy as np
import calib

def model(params, rng):
    line = params["a"] + params["b"] * np.linspace(0, 1, 2000)
    return {"y": line + 0.1 * rng.standard_normal(2000), "first": line[0]}

options = json.loads(sys.argv[1])
data = model({"a": 0.3, "b": 0.6}, np.random.default_rng(1))
targets = {name: data[name] for name in [options.pop("fit")]}
warnings.simplefilter("ignore")
result = calib.calibrate(model, {"a": (0, 1), "b": (0, 1)}, targets, workers=0, **options)
assert len(result.evaluations) == result.summary["evaluations"]
unit = 1 if sys.platform == "darwin" else 1024
print(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def peak(strategy: str, fit: str, budget: int = 60_000, **options) -> float:
    given = json.dumps({"strategy": strategy, "fit": fit, "budget": budget, **options})
    with tempfile.TemporaryDirectory() as folder:
        return float(run_python("-c", STUDY, given, folder=folder).printed.split()[-1]) / 1e6


def measure() -> Iterator[Figure]:
    small, large = peak("random", "first", 20_000), peak("random", "first")
    beside = f"20,000 runs: {small:,.0f} MB"
    yield Figure("Further outputs, `random`", large, "MB", at_most=500, beside=beside)
    tracked = peak("random", "first", tracking=True)
    yield Figure("Further outputs, `random`, with MLflow", tracked, "MB", at_most=500)
    yield Figure("Further outputs, `smc`", peak("smc", "first"), "MB", at_most=500)
    for strategy in ("lhs", "rejection", "smc", "mcmc", "imabc"):
        yield Figure(f"Targets, `{strategy}`", peak(strategy, "y"), "MB", at_most=500)
