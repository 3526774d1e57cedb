"""Finds how many people and repeats a simulation needs, from its noise at one parameter set."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from calib.arrays import Floats
from calib.errors import suggest
from calib.inference.budget import until_stopped
from calib.inference.designs import latin_hypercube
from calib.inference.observing import comparing_distance
from calib.priors.space import Space
from calib.problem.checks import Check
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Outcome, Search, Strategy
from calib.strategies.diagnostics.measuring import Stopwatch, concluded, enough, require_budget
from calib.targets.distances import Distance

_SIZE_FACTORS = (0.25, 0.5, 1, 2, 4)
_MOST_PRIOR_DRAWS = 500
"""The draws that find a set to repeat, and that show the outputs' spread over the prior."""
_FEWEST_REPLICATES, _ENOUGH_REPLICATES, _USUAL_REPLICATES = 3, 10, 50
_MOST_CELLS = 10_000_000
"""The most outputs to hold in memory."""
_ROUNDS = 5
"""The sizes take turns this many times, so that a time limit leaves some runs of each."""
_OF_STANDARD_ERROR = 1 / 3
"""The noise that can be borne, in standard errors. A third widens an interval by 5%."""
_OF_PRIOR_SPREAD = 0.05
"""The noise that can be borne without standard errors, as a share of the outputs' prior spread."""


class SimulationSize(Strategy):
    """Simulates one set many times at each size, and averages runs to stand for repeats."""

    advises: ClassVar[bool] = True

    sizes: list[PositiveInt] | None = Field(default=None, min_length=1)
    """The sizes to try. By default they run from a quarter of the model's size to four times it."""
    repeats: list[PositiveInt] = Field(default=[1, 2, 5, 10], min_length=1)
    """The numbers of simulations to average."""
    at: dict[str, Any] | None = None
    """The values to simulate, by name. Other parameters keep their starting values. By default, the
    closest of some draws from the prior is used.
    """
    epsilon: PositiveFloat | None = None
    """The noise that can be borne, as a distance."""

    def default_budget(self, problem: Problem) -> int:
        return _MOST_PRIOR_DRAWS + len(self._sizes(problem)) * max(self.repeats) * _USUAL_REPLICATES

    def unsuited(self, problem: Problem) -> str | None:
        space = problem.space
        if not problem.model.noisy:
            return "the model is not noisy, so more people or repeats would change nothing"
        if self.sizes and problem.model.size is None:
            return "strategy.sizes needs a model with a size; name its parameter in model.size"
        if unknown := (self.at or {}).keys() - set(space.names):
            name = min(unknown)
            return f"strategy.at names {name!r}, which is not free. {suggest(name, space.names)}"
        if self.at is not None and not space.allowed(self._given(space)[None])[0]:
            return "strategy.at is outside the parameters' bounds, choices or constraints"
        return None

    def run(self, search: Search) -> Outcome:
        problem, sizes = search.problem, self._sizes(search.problem)
        least = len(sizes) * min(self.repeats) * _FEWEST_REPLICATES
        require_budget(search, least + 2, "simulation_size")
        left = search.budget - search.used
        count = min(max(2, left // 5), left - least, _MOST_PRIOR_DRAWS, search.batch_limit)
        prior_runs = search.evaluate(
            latin_hypercube(problem.space, search.rng, count - 1, until_stopped(search))
        )
        point = self._given(problem.space)
        prior_runs = Evaluations.join([prior_runs, search.evaluate(point[None])])
        prior_runs = prior_runs[prior_runs.succeeded]
        if self.at is None and len(prior_runs):
            point = prior_runs.points[prior_runs.distances.argmin()]
        storable = max(_MOST_CELLS // len(problem.targets), least)
        each = min(search.remaining, storable) // len(sizes)
        pools, seconds = _simulate(search, point, sizes, each)
        shortest = min(map(len, pools))
        repeats = sorted({m for m in self.repeats if shortest // m >= _FEWEST_REPLICATES})
        if not repeats:
            cause = "Too few simulations of the chosen set succeeded to measure their noise."
            remedy = "Raise the budget, or choose another with `at`."
            check = Check("replicates", False, cause, remedy=remedy, more_runs_help=True)
            return concluded(search, check)
        errors = problem.likelihood.errors
        if problem.likelihood.stated:
            # A deviance measures a miss from the data, and not the gap between two results.
            problem = replace(
                problem, distance=comparing_distance(problem).fitted(prior_runs.outputs)
            )
        table = _compare(problem.distance, sizes, repeats, pools, seconds)
        limit, why = self._limit(problem, errors, pools[-1].mean(axis=0), prior_runs)
        findings = _describe(problem, point, table, limit, why)
        replicates = shortest // max(self.repeats)
        message = f"Each combination was simulated at least {replicates} times."
        check = enough("replicates", message, replicates, _ENOUGH_REPLICATES)
        return concluded(search, check, findings)

    def _sizes(self, problem: Problem) -> list[int | None]:
        if (own := problem.model.size) is None:
            return [None]
        return [*sorted(set(self.sizes or [max(1, round(own * each)) for each in _SIZE_FACTORS]))]

    def _given(self, space: Space) -> Floats:
        """Return the starting values as `at` changes them, with NaN for a value that cannot be."""
        point = space.start.copy()
        for name, value in (self.at or {}).items():
            place = space.names.index(name)
            if choices := space.free[place].choices:
                point[place] = choices.index(value) if value in choices else np.nan
            else:
                point[place] = value if isinstance(value, int | float) else np.nan
        return space.snap(point)

    def _limit(
        self, problem: Problem, errors: Floats, centre: Floats, prior_runs: Evaluations
    ) -> tuple[float, str]:
        """Return the noise that can be borne, and a phrase that says where it comes from."""
        if self.epsilon:
            return self.epsilon, "epsilon"
        errors = np.where(problem.targets.weights > 0, errors, 0)
        if np.isfinite(errors).all():
            moved = centre + _OF_STANDARD_ERROR * errors[None]
            why = "a third of the targets' standard errors"
        else:
            moved = centre + _OF_PRIOR_SPREAD * (prior_runs.outputs - centre)
            why = f"{_OF_PRIOR_SPREAD:.0%} of the outputs' spread over the prior"
        apart = _apart(problem.distance, centre, moved)
        return float(np.median(apart)) if len(apart) else np.nan, why


def _simulate(
    search: Search, point: Floats, sizes: list[int | None], each: int
) -> tuple[list[Floats], list[float]]:
    """Simulate a point `each` times at every size.

    Return the outputs that succeeded and the seconds for each simulation, both by size.
    """
    found = [[np.empty((0, len(search.problem.targets)))] for _ in sizes]
    watches = [Stopwatch() for _ in sizes]
    step = min(search.batch_limit, max(1, math.ceil(each / _ROUNDS)))
    for start in range(0, each, step):
        points = np.tile(point, (min(step, each - start), 1))
        for size, outputs, watch in zip(sizes, found, watches, strict=True):
            batch = watch.evaluate(search, points, size)
            outputs.append(batch.outputs[batch.succeeded])
    return [np.concatenate(outputs) for outputs in found], [watch.each for watch in watches]


def _averaged(pool: Floats, repeats: int) -> Floats:
    """Average successive runs in groups of `repeats`."""
    groups = len(pool) // repeats
    return np.asarray(pool[: groups * repeats].reshape(groups, repeats, -1).mean(axis=1))


def _apart(distance: Distance, centre: Floats, outputs: Floats) -> Floats:
    """Return the study's distance of these outputs, as if `centre` were the targets."""
    moved = replace(distance, targets=replace(distance.targets, values=centre))
    return np.asarray(np.abs(moved(outputs) - moved(centre[None])))


def _compare(
    distance: Distance,
    sizes: list[int | None],
    repeats: list[int],
    pools: list[Floats],
    seconds: list[float],
) -> dict[str, Any]:
    """Tabulate each combination of size and repeats.

    `mean` and `sd` have a further axis, of targets.
    """
    centre = pools[-1].mean(axis=0)
    # The mean of independent runs has exactly 1/M of their variance, which all of them estimate.
    reference = pools[-1].var(axis=0, ddof=1) / repeats[-1]
    varies = (np.ptp(pools[-1], axis=0) > 0) & (distance.targets.weights > 0)
    rows = []
    for size, pool, time in zip(sizes, pools, seconds, strict=True):
        mean, single = pool.mean(axis=0), pool.var(axis=0, ddof=1)
        for count in repeats:
            ratio = single[varies] / count / reference[varies]
            shift = (mean - centre)[varies] ** 2 / reference[varies]
            with np.errstate(divide="ignore"):
                divergences = (ratio - 1 - np.log(ratio) + shift) / 2
            rows.append(
                {
                    "size": size or np.nan,
                    "repeats": count,
                    "replicates": len(pool) // count,
                    "noise": _apart(distance, centre, _averaged(pool, count)).mean(),
                    "divergence": round(divergences.mean(), 12) if varies.any() else 0.0,
                    "seconds": time * count,
                    "mean": mean,
                    "sd": np.sqrt(single / count),
                }
            )
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def _advice(problem: Problem, table: dict[str, Any], limit: float, why: str) -> Findings:
    """Recommend the combination of least work whose noise is within the limit."""
    sized, noise = problem.model.size is not None, table["noise"]
    work = (table["size"] if sized else 1) * table["repeats"]
    quiet = np.flatnonzero(noise <= limit)
    # At equal work, the larger size comes later and is preferred.
    row = int(quiet[::-1][work[quiet[::-1]].argmin()]) if len(quiet) else len(work) - 1
    repeats = int(table["repeats"][row])
    metrics = {"repeats": repeats, "noise": float(noise[row]), "noise_limit": limit}
    choice = "a single run" if repeats == 1 else f"the mean of {repeats} runs"
    if sized:
        metrics["size"] = int(table["size"][row])
        choice += f" of size {metrics['size']:,}"
    metrics["sufficient"] = int(len(quiet) > 0)
    if not table["sd"].any():
        headline = (
            "The outputs never varied at this set. If the model has no noise, it needs no repeats."
        )
    elif len(quiet):
        headline = (
            f"Use {choice}. It is the least work whose noise, a distance of {noise[row]:.3g}, is "
            f"within {limit:.3g} ({why})."
        )
    else:
        headline = f"Even {choice} has a noise of {noise[row]:.3g}"
        if limit > 0:
            factor = (noise[row] / limit) ** (1 if problem.distance.norm == "squares" else 2)
            headline += (
                f", above {limit:.3g} ({why}). That needs about {factor:,.1f} times the work."
            )
        else:
            headline += ". Give `epsilon`, the noise that you can bear, for advice."
    return Findings(metrics, [headline])


def _describe(
    problem: Problem, point: Floats, table: dict[str, Any], limit: float, why: str
) -> Findings:
    """Chart and tabulate the noise and time of each combination, below the advice."""
    import pandas as pd

    sized, names = problem.model.size is not None, problem.targets.names
    keys = ["size", "repeats"] if sized else ["repeats"]
    summary = pd.DataFrame(
        {key: table[key] for key in [*keys, "replicates", "noise", "divergence", "seconds"]}
    )
    by_target = pd.DataFrame(
        {key: np.repeat(table[key], len(names)) for key in keys}
        | {"target": names * len(summary), "mean": table["mean"].ravel(), "sd": table["sd"].ravel()}
    )
    # The largest combination's own divergence, 0, has no place on a logarithmic axis.
    drawn = summary.where(summary > 0)
    lines = drawn.groupby("repeats") if sized else [(1, drawn)]
    panels = []
    for key, title, unit in (
        ("noise", "Noise", f"distance ({problem.distance.name})"),
        ("divergence", "Divergence from the largest", "Kullback–Leibler, per target"),
        ("seconds", "Time", "seconds"),
    ):
        marks = [
            Mark(
                "line",
                rows[keys[0]],
                rows[key],
                label=f"repeats: {count}" if sized else "",
                colour=colour,
                dots=True,
            )
            for colour, (count, rows) in enumerate(lines)
        ]
        if key == "noise" and limit > 0:
            marks.append(Mark("hline", y=[limit], label=why, colour="guide", dashed=True))
        any_drawn = bool(drawn[key].notna().any())
        panels.append(Panel(marks, title, keys[0], unit, x_log=True, y_log=any_drawn))
    values = {name: column[0] for name, column in problem.space.columns(point[None]).items()}
    text = (
        "Noise is the mean distance between a result and the mean result of the largest size. "
        "Repeats are whole simulations, averaged. The divergence compares normal distributions "
        "fitted to each target. simulation_size_targets.csv has every target's mean and spread."
    )
    content: list[str | Chart | Table] = [
        text,
        Chart("simulation_size", "Noise and time by simulation size", panels, columns=3),
        Table("Combinations", {key.capitalize(): summary[key].tolist() for key in summary}),
        Table("The set that was simulated", {"Parameter": [*values], "Value": [*values.values()]}),
    ]
    return _advice(problem, table, limit, why) + Findings(
        sections=[Section("Choosing a simulation size", content)],
        files={"simulation_size.csv": summary, "simulation_size_targets.csv": by_target},
    )
