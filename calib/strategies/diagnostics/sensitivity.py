"""Finds the parameters that matter, by Sobol' total-effect indices from a radial design.

From each of many base points, every parameter in turn is drawn again from its prior. Half the mean
squared change of an output, as a share of that output's variance, is the parameter's total effect
(Jansen 1999, Computer Physics Communications). calib adds one more run of each base point on
another seed, which measures the model's noise on the same scale.
"""

from typing import ClassVar

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import listed
from calib.inference.budget import until_stopped
from calib.inference.designs import latin_hypercube
from calib.priors.space import Space
from calib.problem.checks import Check
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy
from calib.strategies.diagnostics.measuring import concluded, enough, require_budget

_NEGLIGIBLE = 0.01
"""A parameter that explains less than this share of every target's variance could be fixed."""
_ENOUGH_BASES = 20
_MOST_FOLDS = 20
"""The groups of base points that the jackknife leaves out in turn, for standard errors."""
_MOST_CELLS = 10_000_000
"""The most running sums to hold. A problem with many targets gets fewer folds."""
_MOST_SHOWN = 40


class Sensitivity(Strategy):
    """Ranks the free parameters by their share of the targets' variance over the prior."""

    advises: ClassVar[bool] = True

    def default_budget(self, problem: Problem) -> int:
        return max(2000, 100 * _rows_per_base(problem))

    def run(self, search: Search) -> Outcome:
        problem, space = search.problem, search.problem.space
        rows, factors = _rows_per_base(problem), list(_factors(space).values())
        require_budget(search, 2 * rows, "sensitivity")
        sums, bases = _JansenSums(problem), 0
        in_likelihood = np.zeros(len(factors), dtype=bool)
        while count := min(search.remaining // rows, max(1, search.batch_limit // rows)):
            base, other = (
                latin_hypercube(space, search.rng, count, until_stopped(search)) for _ in range(2)
            )
            if min(len(base), len(other)) < count:
                break
            points = _radial_design(space, base, other, factors, rows)
            # A base and its variations share their random numbers. The last row has its own.
            noise = 2 * (bases + np.arange(count))[:, None] + (np.arange(rows) > len(factors))
            batch = search.evaluate(
                points,
                noise=noise.ravel() if problem.model.noisy else None,
            )
            done = len(batch) // rows
            outputs = np.where(batch.succeeded[:, None], batch.outputs, np.nan)[: done * rows]
            outputs = outputs.reshape(done, rows, len(problem.targets))
            sums.add(outputs, bases)
            if problem.likelihood.stated:
                distances = batch.distances[: done * rows].reshape(done, rows)
                in_likelihood |= _changes_only_the_score(outputs, distances)[: len(factors)]
            bases += count
        least = int(sums.pairs.sum(axis=0)[: len(factors)].min())
        if not sums.pairs.any():
            message = "No base point and its variation succeeded."
            return concluded(search, Check("successful_runs", False, message, value=0, limit=1))
        message = f"Every parameter was varied from at least {least:,} base points."
        check = enough("base_points", message, least, _ENOUGH_BASES)
        return concluded(search, check, _describe(problem, sums, in_likelihood))


def _radial_design(
    space: Space, base: Floats, other: Floats, factors: list[list[int]], rows: int
) -> Floats:
    """Repeat each base point in so many `rows`, with one factor after another from `other`.

    A parameter whose prior names others is varied by its score, which is independent of theirs.
    """
    base, other = (
        np.where(space.conditional, space.child_scores(each), each) for each in (base, other)
    )
    design = np.repeat(base[:, None], rows, axis=1)
    for row, columns in enumerate(factors, 1):
        design[:, row, columns] = other[:, columns]
    flat = design.reshape(len(base) * rows, -1)
    return space.with_children(flat, flat)


def _rows_per_base(problem: Problem) -> int:
    """Count a base point, its variations, and a noisy model's repeat."""
    return 1 + len(_factors(problem.space)) + int(problem.model.noisy)


def _changes_only_the_score(outputs: Floats, distances: Floats) -> Bools:
    """Find the changes that ever moved the distance and no output, as a dispersion's does."""
    same = np.isclose(outputs[:, 1:], outputs[:, :1], rtol=0, atol=0, equal_nan=True).all(axis=2)
    return np.asarray((same & (distances[:, 1:] != distances[:, :1])).any(axis=0))


def _factors(space: Space) -> dict[str, list[int]]:
    """Name what is varied at one time: a parameter, or all that are dependent in the prior."""
    groups = [[column] for column in np.flatnonzero(~space.dependent | space.conditional).tolist()]
    factors = {}
    for columns in sorted([*groups, *(sorted(each.tolist()) for each, _ in space.blocks)]):
        vectors = [space.free[column].vector for column in columns]
        names = [space.names[column] for column in columns]
        for place, vector in enumerate(vectors):
            # A vector that is varied whole goes by its own name, and not by its elements'.
            members = sum(each.vector == vector for each in space.free) if len(columns) > 1 else 0
            if vector and (vector.shares or members == vectors.count(vector)):
                names[place] = vector.name
        factors[" & ".join(dict.fromkeys(names))] = columns
    return factors


class _JansenSums:
    """Running sums, kept apart by fold of the base points for a jackknife.

    A *change* is that of one parameter or, last and for a noisy model, of the seed alone.
    """

    def __init__(self, problem: Problem) -> None:
        changes, targets = _rows_per_base(problem) - 1, len(problem.targets)
        self.folds = int(np.clip(_MOST_CELLS // (changes * targets), 2, _MOST_FOLDS))
        self.squares = np.zeros((self.folds, changes, targets))
        self.pairs = np.zeros((self.folds, changes))
        self._moments = np.zeros((self.folds, 3, targets))
        self._origin: Floats | None = None

    def add(self, outputs: Floats, first: int) -> None:
        """Add the runs of the base points from number `first` on.

        The axes of `outputs` are base point, row and target. A row without a result is all NaN.
        """
        found = np.asarray(~np.isnan(outputs).all(axis=2))
        if not found.any():
            return
        if self._origin is None:
            self._origin = outputs[found][0]
        for fold in range(self.folds):
            own = slice((fold - first) % self.folds, None, self.folds)
            self.squares[fold] += np.nansum((outputs[own, 1:] - outputs[own, :1]) ** 2, axis=0)
            self.pairs[fold] += (found[own, 1:] & found[own, :1]).sum(axis=0)
            centred = outputs[own][found[own]] - self._origin
            self._moments[fold] += [(centred**power).sum(axis=0) for power in range(3)]

    def effects(self, without: int | None = None) -> Floats:
        """Return the total effects, `without` one fold if it is given. Axes: change, target.

        An effect is NaN for a target that never varied, or for a change that was never made.
        """
        assert self._origin is not None
        squares, pairs, moments = (
            each.sum(axis=0) - (0 if without is None else each[without])
            for each in (self.squares, self.pairs, self._moments)
        )
        with np.errstate(all="ignore"):
            variance = moments[2] / moments[0] - (moments[1] / moments[0]) ** 2
            # Rounding error in a constant output must not pass for spread.
            variance[~(variance > (1e-12 * self._origin) ** 2)] = np.nan
            return np.asarray(squares / (2 * pairs[:, None] * variance))


def _describe(problem: Problem, sums: _JansenSums, in_likelihood: Bools) -> Findings:
    """Rank the parameters, and advise on which to fix.

    `in_likelihood` marks the parameters that the likelihood itself reads.
    """
    import pandas as pd

    names, targets, effects = np.array([*_factors(problem.space)]), problem.targets, sums.effects()
    varied = np.asarray(~np.isnan(effects).all(axis=0))
    counted = varied & (targets.weights > 0)
    if not counted.any():
        headline = "No target ever varied. Check that the model uses its parameters."
        table = pd.DataFrame({"parameter": names, "effect": 0.0})
        return Findings({"influential": 0}, [headline], files={"sensitivity.csv": table})
    weights = targets.weights[counted] / targets.weights[counted].sum()
    overall = effects[:, counted] @ weights
    folds = np.flatnonzero(sums.pairs.any(axis=1)).tolist()
    left_out = np.array([sums.effects(fold)[:, counted] @ weights for fold in folds])
    errors = left_out.std(axis=0) * np.sqrt(len(folds) - 1)

    order = np.argsort(-overall[: len(names)], kind="stable")
    ranked = effects[order][:, counted]
    noise = effects[-1, counted] if problem.model.noisy else np.zeros(counted.sum())
    target_names = np.array(targets.names)[counted]
    table = pd.DataFrame(
        {
            "parameter": names[order],
            "effect": overall[order],
            "standard_error": errors[order],
            "largest_effect": ranked.max(axis=1),
            "on_target": np.where(ranked.max(axis=1) > 0, target_names[ranked.argmax(axis=1)], ""),
            "base_points": sums.pairs.sum(axis=0)[order].astype(int),
        }
    )
    by_target = pd.DataFrame(effects[: len(names)].T, columns=names)
    by_target.insert(0, "target", targets.names, allow_duplicates=True)
    idle = names[order][(ranked < _NEGLIGIBLE).all(axis=1) & ~in_likelihood[order]].tolist()
    below_noise = names[order][(ranked < noise).all(axis=1) & ~in_likelihood[order]].tolist()
    leaders = [f"{names[each]} ({overall[each]:.0%})" for each in order[:3] if overall[each] > 0]
    headlines = [
        f"By share of the targets' variance, these matter most: {', '.join(leaders)}."
        if leaders
        else "No parameter moved any target."
    ]
    if idle:
        headlines.append(
            f"Consider fixing {listed(idle)}: under {_NEGLIGIBLE:.0%} of every target's variance."
        )
    elif not np.isnan(ranked).any():
        effect = "some target or the likelihood" if in_likelihood.any() else "some target"
        headlines.append(f"Keep every parameter free: each one moves {effect}.")
    if in_likelihood.any():
        read = listed(names[in_likelihood].tolist())
        headlines.append(f"The likelihood itself depends on {read}, which these shares leave out.")
    warnings = []
    if faint := [name for name in below_noise if name not in idle]:
        warnings.append(
            f"The model's noise moves every target more than these do: {listed(faint)}. "
            "A larger simulation would help to estimate them."
        )
    if not varied.all():
        warnings.append(f"No parameter moves these targets: {listed(targets.named(~varied))}.")
    metrics = {f"effect/{names[each]}": float(overall[each]) for each in order[:_MOST_SHOWN]}
    metrics["influential"] = int((ranked >= _NEGLIGIBLE).any(axis=1).sum())
    metrics["noise_share"] = float(noise @ weights)

    shown = min(len(names), _MOST_SHOWN)
    x, top, reach = np.arange(shown), overall[order[:shown]], 1.96 * errors[order[:shown]]
    marks = [
        Mark("bars", x, 100 * top),
        Mark(
            "ranges",
            x,
            100 * np.maximum(top - reach, 0),
            100 * (top + reach),
            label="95% interval",
            colour="observed",
        ),
    ]
    if problem.model.noisy:
        level = [100 * metrics["noise_share"]]
        marks.append(Mark("hline", y=level, label="the model's noise", colour="flag", dashed=True))
    ticks = names[order[:shown]].tolist()
    bars = Panel(marks, y_label="share of the variance, %", x_ticks=ticks, from_zero=True)
    image = Mark("image", y=100 * ranked[:shown], label="share of the variance, %")
    grid = Panel([image], x_ticks=target_names.tolist(), y_ticks=ticks)
    text = (
        "A parameter's effect is the share of a target's prior variance that would go if "
        "it alone were fixed, averaged over the targets by weight. It includes interactions, "
        "so effects may sum to more than 100%. One that is small over wide priors can still matter "
        "near the best fit. sensitivity_targets.csv has the effect on every target."
    )
    if problem.space.blocks:
        text += " Parameters that depend on each other in the prior are varied and ranked as one."
    if problem.space.conditional.any():
        text += (
            " In a hierarchy or a walk, a parameter moves those whose priors name it. Their own "
            "effects are those of their deviations or steps."
        )
    if problem.space.constraints:
        text += " Variations that break a constraint are left out, so the shares are approximate."
    columns = {key.replace("_", " ").capitalize(): table[key].tolist() for key in table}
    content: list[str | Chart | Table] = [
        text,
        Chart("sensitivity", "Total effect of each parameter", [bars]),
        Chart("sensitivity_targets", "Total effect on each target", [grid]),
        Table("Parameters by effect", columns),
    ]
    files = {"sensitivity.csv": table, "sensitivity_targets.csv": by_target}
    return Findings(
        metrics,
        headlines,
        warnings,
        sections=[Section("Which parameters matter", content)],
        files=files,
    )
