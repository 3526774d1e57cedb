"""Each optimiser fits Zambia's 44 standard multipliers with 2,000 simulations, beside a Latin
hypercube, and solves Rosenbrock's valley in 10 dimensions, beside scipy on the bare function.
The Parzen estimator's own processor time is measured on a model that costs nothing, beside
Optuna's default sampler."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

import calib
from benchmarks.harness import Figure

STAGES = [
    {"name": "curves", "strategy": "curves", "free": "curves"},
    {"name": "standard", "main": True, "free": "standard"},
]
PEERS = {"least_squares": "trf", "lbfgsb": "L-BFGS-B", "cg": "CG", "nelder_mead": "Nelder-Mead"}
START = np.tile([-1.2, 1.0], 5)
REACHED = 1e-4
PEER_TRIALS = 400


def calibrate(*given: Any, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return calib.calibrate(*given, workers=0, **options)


def zambia(strategy: str) -> float:
    model = {"name": "cervical", "inputs": "shipped:cervical/zambia"}
    result = calibrate(model, strategy=strategy, budget=2000, config={"stages": STAGES})
    return float(result.summary["best_distance"])


def valley(point: Any) -> Any:
    return np.concatenate([10 * (point[1:] - point[:-1] ** 2), 1 - point[:-1]])


def first_to_reach(distances: Any) -> float:
    reached = np.flatnonzero(np.asarray(distances) < REACHED)
    return float(reached[0] + 1) if len(reached) else float("inf")


def our_count(strategy: str) -> float:
    def model(params: dict[str, float]) -> dict[str, float]:
        residuals = valley(np.array(list(params.values())))
        return {f"r{row}": value for row, value in enumerate(residuals)}

    parameters = {f"x{i}": {"low": -5, "high": 5, "start": x} for i, x in enumerate(START.tolist())}
    targets = {f"r{row}": 0 for row in range(18)}
    result = calibrate(model, parameters, targets, strategy=strategy, budget=20_000)
    return first_to_reach(result.evaluations["distance"])


def peer_count(method: str) -> str:
    distances = []

    def residuals(point: Any) -> Any:
        distances.append(np.linalg.norm(found := valley(point)))
        return found

    if method == "trf":
        optimize.least_squares(residuals, START, bounds=(-5, 5))
    else:
        optimize.minimize(lambda point: (residuals(point) ** 2).sum(), START, method=method)
    count = first_to_reach(distances)
    return f"scipy's {method}: " + (f"{count:,.0f}" if np.isfinite(count) else "stops short")


def parzen_seconds() -> Iterator[Figure]:
    import optuna

    names = [f"x{column}" for column in range(44)]
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    began = time.process_time()
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(
        lambda trial: sum((trial.suggest_float(name, 0, 1) - 0.3) ** 2 for name in names),
        PEER_TRIALS,
    )
    peer, began = (time.process_time() - began) / PEER_TRIALS, time.process_time()
    ranges, targets = dict.fromkeys(names, (0, 1)), dict.fromkeys(names, 0.3)
    calibrate(lambda params: params, ranges, targets, strategy="tpe", budget=2000)
    yield Figure(
        "tpe: own time for 2,000 trials of 44 parameters",
        time.process_time() - began,
        "s",
        beside=f"Optuna: {2000 * peer:.0f} s at the pace of its first {PEER_TRIALS}",
    )


def measure() -> Iterator[Figure]:
    baseline = f"lhs: {zambia('lhs'):.3f}"
    for strategy in (*PEERS, "adam", "cmaes", "tpe"):
        most = 0.06 if strategy == "least_squares" else None
        yield Figure(
            f"{strategy}: Zambia's weighted error", zambia(strategy), "", most, beside=baseline
        )
    for strategy, method in PEERS.items():
        name = f"{strategy}: simulations to a distance of {REACHED:g} on Rosenbrock"
        yield Figure(name, our_count(strategy), beside=peer_count(method))
    yield from parzen_seconds()
