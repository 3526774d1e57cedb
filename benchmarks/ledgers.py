"""Shows whether a change to calib has altered any seeded study, bit for bit.

    python -m benchmarks.ledgers before.json            # records; run this before the change
    python -m benchmarks.ledgers before.json --check    # compares; run this after it

Names, or parts of names, after the file choose among the cases. Every strategy has a case but
`tune`, whose order of results is not fixed. A record holds only on the kind of processor and with
the libraries that made it, so none is kept in the repository. Only released names are used here,
so that this file also runs in a checkout of an earlier release.
"""

import argparse
import hashlib
import json
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from scipy import stats

import calib

MIXED = {
    "x": stats.norm(0, 1),
    "y": {"low": 0.1, "high": 10, "log": True},
    "n": {"low": 1, "high": 6, "integer": True},
}
PLANE = {"x": (-2, 2), "y": (0.1, 4)}
TARGETS = {"first": 0.5, "second": 2.0, "third": 3.2}
WITH_ERRORS = {name: {"value": value, "se": 0.15} for name, value in TARGETS.items()}
EXPERIMENTS = (
    *("zambia_stage1", "usa_full", "demography", "risk_constant", "flu_beta", "flu_texas"),
    *("dementia_place_of_death", "sick_sicker_python", "boarding_school"),
)


def exact(params, rng):
    x, y = params["x"], params["y"]
    return {"first": x, "second": y + 0.3 * x**2, "third": params.get("n", 2) + x * y}


def noisy(params, rng):
    return {name: value + 0.1 * rng.normal() for name, value in exact(params, rng).items()}


def failing(params, rng):
    if params["x"] > 0.7:
        raise ValueError("The model fails here.")
    return exact(params, rng)


def two_modes(params, rng):
    return noisy(params | {"x": params["x"] ** 2}, rng)


def counts(params, rng):
    return {name: rng.poisson(abs(value)) for name, value in exact(params, rng).items()}


def fit(strategy, budget, model=noisy, parameters=MIXED, targets=TARGETS, seed=1, **options):
    constraints = ["x < y"] if parameters is MIXED else []
    options |= {"budget": budget, "seed": seed, "workers": 0, "constraints": constraints}
    return calib.calibrate(model, parameters, targets, strategy=strategy, **options)


def reusing(first, second, budget, **options):
    return fit(second, budget, reuse=fit(first, budget, seed=2, **options), **options)


def extended(strategy, budget, **options):
    """A finished study that goes on with twice its budget."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "study")
        fit(strategy, budget, out=out, config={"report": False}, **options)
        result = calib.resume(out, options.get("model", noisy), budget=2 * budget, workers=0)
        return fingerprint(result)


def shipped(*words):
    from calib.cli.main import main

    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "study")
        with open(os.devnull, "w") as quiet:
            sys.stdout, shown = quiet, sys.stdout
            try:
                main([*words, "tracking=off", "report=false", f"out={out}"])
            finally:
                sys.stdout = shown
        return fingerprint(calib.load(out))


def cases() -> dict[str, Callable[[], Any]]:
    errors = {"targets": WITH_ERRORS}
    smooth = {"model": exact, **errors}
    found: dict[str, Callable[[], Any]] = {}
    optimisers = ("adam", "best_of", "cg", "cmaes", "lbfgsb", "least_squares", "nelder_mead")
    for name in (*optimisers, "tpe"):
        found[name] = partial(fit, name, 120 if name == "tpe" else 400)
        found[f"{name}/exact"] = partial(fit, name, 120, parameters=PLANE, **smooth)
    for name in ("grid", "lhs", "random", "sobol", "confirm", "pilot", "sensitivity"):
        found[name] = partial(fit, name, 400)
    for name in ("simulation_size", "coverage"):
        found[name] = partial(fit, name, 2000)
    found["golden"] = partial(fit, "golden", 200, parameter="n")
    found["line"] = partial(fit, "line", 400, derive="y", using="x")
    for name in ("rejection", "smc", "mcmc", "imabc", "bayes"):
        options = errors if name in ("imabc", "bayes") else {}
        found[name] = partial(fit, name, 3000, **options)
        found[f"{name}/small"] = partial(fit, name, 150, **options)
        found[f"{name}/parallel"] = partial(fit, name, 3000, parallel=16, **options)
        found[f"{name}/two_modes"] = partial(fit, name, 4000, two_modes, PLANE, **options)
        found[f"{name}/failing"] = partial(fit, name, 2000, failing, PLANE, **errors)
        found[f"{name}/reuse_smc"] = partial(reusing, "smc", name, 1500, **options)
        found[f"{name}/reuse_bayes"] = partial(reusing, "bayes", name, 1500, **errors)
        found[f"{name}/extended"] = partial(extended, name, 1000, **options)
    found["smc/counts"] = partial(
        fit, "smc", 3000, counts, targets={"first": 1, "second": 2, "third": 3}
    )
    found["smc/adjusted"] = partial(fit, "smc", 3000, adjust="linear")
    found["bayes/exact"] = partial(fit, "bayes", 3000, **smooth)
    for name in ("emulator", "history_matching"):
        found[name] = partial(fit, name, 60, **errors)
        found[f"{name}/exact"] = partial(fit, name, 50, parameters=PLANE, **smooth)
        found[f"{name}/failing"] = partial(fit, name, 50, failing, PLANE, **errors)
        found[f"{name}/reuse"] = partial(reusing, "lhs", name, 40, **smooth)
        found[f"{name}/extended"] = partial(extended, name, 30, parameters=PLANE, **smooth)
    found["emulator/distance"] = partial(fit, "emulator", 40, exact, PLANE)
    found["neural"] = partial(fit, "neural", 300)
    found["auto/exact"] = partial(fit, "auto", 1000, **smooth)
    found["auto/slow"] = partial(fit, "auto", 40, **errors)
    for name in EXPERIMENTS:
        found[f"experiment/{name}"] = partial(shipped, f"experiment={name}")
    for name in ("documented", "newton"):
        found[name] = partial(shipped, "experiment=demography", f"strategy={name}")
    return found


def digest(table: pd.DataFrame | None) -> str | None:
    if table is None:
        return None
    return hashlib.sha256(pd.util.hash_pandas_object(table).to_numpy()).hexdigest()[:16]


def fingerprint(result: calib.Result) -> dict[str, Any]:
    """What must stay the same: the numbers and the verdict, but none of the wording."""
    metrics = result.summary["metrics"]
    return {
        "ledger": digest(result.evaluations),
        "posterior": digest(result.posterior),
        "best": result.summary["best"],
        "converged": result.summary["converged"],
        "warnings": len(result.summary["warnings"]),
        **{name: value for name, value in metrics.items() if "seconds" not in name},
    }


def run(case: Callable[[], Any]) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            result = case()
    except calib.InputError:
        return {"refused": True}
    return result if isinstance(result, dict) else fingerprint(result)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--check", action="store_true")
    options = parser.parse_intermixed_args()
    record = json.loads(options.file.read_text()) if options.file.exists() else {}
    changed = 0
    for name, case in cases().items():
        if options.names and not any(part in name for part in options.names):
            continue
        start, now = time.process_time(), run(case)
        if options.check:
            before = record[name]
            differences = {
                key: (value, now.get(key)) for key, value in before.items() if now.get(key) != value
            }
            changed += bool(differences)
            state = f"CHANGED {differences}" if differences else "same"
        else:
            record[name] = now
            options.file.write_text(json.dumps(record, indent=1))
            state = "refused" if "refused" in now else "recorded"
        print(f"{name} ({time.process_time() - start:.1f} s): {state}", flush=True)
    return int(changed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
