"""How often `compare` says that converged runs disagree. Each sweep has three seeds of one
strategy, or one seed each of `bayes` and another strategy. Only converged runs count. For the
power, one of three seeds of `bayes` has its draws moved, or loses a mode."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import calib
from benchmarks.harness import Figure
from calib.report.comparison.agreement import Agreement
from calib.report.comparison.runs import ComparedRun

_TIMES = np.arange(1, 6)
_SWEEPS = 6
"""For each strategy and problem."""


def _decay(params: Any) -> dict[str, Any]:
    return {"y": params["start"] * np.exp(-params["rate"] * _TIMES)}


def _two_modes(params: Any) -> dict[str, Any]:
    return {"square": params["a"] ** 2, "sum": params["a"] / 4 + params["b"]}


def _noisy(params: Any, rng: np.random.Generator) -> dict[str, Any]:
    return {"y": params["a"] + 0.5 * rng.standard_normal()}


_PROBLEMS: dict[str, tuple[Any, ...]] = {
    "decay": (
        calib.Function(_decay, noisy=False),
        {"start": (2, 20), "rate": (0.01, 1)},
        {"y": {"value": [7.6, 5.2, 4.3, 2.8, 2.3], "se": 0.6}},
    ),
    "two modes": (
        calib.Function(_two_modes, noisy=False),
        {"a": (-3, 3), "b": (-2, 2)},
        {"square": {"value": 2, "se": 0.4}, "sum": {"value": 0, "se": 0.4}},
    ),
    "noisy": (_noisy, {"a": (-5, 5)}, {"y": {"value": 1, "se": 0.5}}),
}
_BUDGETS = {"bayes": 2000, "smc": 5000, "mcmc": 10_000, "rejection": 10_000, "emulator": 200}


def _run(problem: str, strategy: str, seed: int) -> ComparedRun:
    with warnings.catch_warnings(action="ignore"):
        result = calib.calibrate(
            *_PROBLEMS[problem],
            likelihood="normal",
            strategy=strategy,
            budget=_BUDGETS[strategy],
            seed=seed,
            workers=0,
        )
    return ComparedRun(
        label=strategy,
        name=f"{strategy} seed={seed}",
        model=problem,
        question=1,
        noise=None,
        summary=dict(result.summary),
        progress=pd.DataFrame(),
        posterior=result.posterior,
        fresh=np.empty(0),
    )


def _accused(name: str, sweeps: list[list[ComparedRun]], **limits: float) -> Figure:
    tested = [each for each in map(Agreement, sweeps) if len(each.by_trust) > 1]
    count = sum(bool(each.disagreements) for each in tested)
    bounds: dict[str, Any] = {key: share * len(tested) for key, share in limits.items()}
    return Figure(name, count, f"of {len(tested)} sweeps", **bounds)


def _changed(sweep: list[ComparedRun], shift: float | None) -> list[ComparedRun]:
    """Move the first run's draws by `shift` standard deviations, or else drop one of its modes."""
    draws = sweep[0].posterior
    assert draws is not None
    if shift is None:
        draws = draws[draws["a"] > 0]
    else:
        name = draws.columns[0]
        spread = np.sqrt(np.cov(draws[name], aweights=draws["weight"]))
        draws = draws.assign(**{name: draws[name] + shift * spread})
    return [replace(sweep[0], posterior=draws), *sweep[1:]]


def measure() -> Iterator[Figure]:
    sweeps: dict[str, dict[str, list[list[ComparedRun]]]] = {}
    for strategy in _BUDGETS:
        own = sweeps[strategy] = {
            problem: [
                [_run(problem, strategy, 3 * sweep + each) for each in range(3)]
                for sweep in range(_SWEEPS)
            ]
            for problem in _PROBLEMS
        }
        every = list(itertools.chain(*own.values()))
        yield _accused(f"False alarms among seeds of `{strategy}`", every, at_most=0.06)
    for other in ("emulator", "smc"):
        mixed = [
            list(pair)
            for problem in ("decay", "two modes")
            for both in zip(sweeps["bayes"][problem], sweeps[other][problem], strict=True)
            for pair in zip(*both, strict=True)
        ]
        figure = _accused(f"Alarms between `bayes` and `{other}`", mixed, at_most=0.06)
        widened = "a tolerance widens its posterior, so an alarm need not be false"
        yield replace(figure, at_most=None, beside=widened) if other == "smc" else figure
    exact = sweeps["bayes"]
    for shift in (0.2, 0.4):
        moved = [_changed(sweep, shift) for sweep in itertools.chain(*exact.values())]
        yield _accused(f"Found, a mean that is moved by {shift} standard deviations", moved)
    halved = [_changed(sweep, None) for sweep in exact["two modes"]]
    yield _accused("Found, a lost mode", halved, at_least=1)
