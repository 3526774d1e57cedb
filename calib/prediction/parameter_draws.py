"""Draws a prediction's parameter sets.

Calibrated parameters are resampled as whole rows of the posterior, which keeps their correlations.
Parameters that were not calibrated, but are uncertain, are drawn from their priors.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats, Ints
from calib.config.parameters.parents import titles
from calib.engine.ledger.rows import parameter_heading
from calib.errors import InputError, listed
from calib.prediction.children import draw_children, parents_first
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Prior, Uniform, integers
from calib.problem.findings import Findings
from calib.stats.resampling import systematic_resample
from calib.stats.weighted import effective_sample_size
from calib.study.result import Result

ROWS_AT_ONCE = 10_000
"""How many draws have all their parameters computed together, which bounds the memory."""
_ONE_SET = (
    "The study gave one best set and no posterior, so these intervals hold no uncertainty about "
    "the calibrated parameters."
)
_REGION = (
    "The sets are those that history matching left, which are no posterior. The intervals show "
    "what is not ruled out, and the probabilities are only shares of those sets."
)
_FEW_SETS = 100
"""The effective sample size below which a study also warns of its own posterior."""
_MOST_TRIES = 1000
"""How often a draw that breaks a constraint is made again, before the priors are refused."""


@dataclass(frozen=True, eq=False)
class ParameterDraws:
    """The parameter sets that every scenario starts from."""

    columns: dict[str, Floats]
    """The values of each parameter that varies between the draws."""
    uncertain: list[str]
    """Those of them that were not calibrated, and come from their priors."""
    rows: Ints
    """Each draw's row in the study's posterior or region."""
    held: list[str]
    """The parameters that have a prior, and yet one value in all draws."""

    def describe(self, result: Result, kept: Ints) -> Findings:
        """Say how many independent calibrated sets stand behind the draws that were `kept`."""
        calibrated = [v[kept] for name, v in self.columns.items() if name not in self.uncertain]
        draws = f"{len(kept):,} draws" if len(kept) > 1 else "1 draw"
        more = f", each with new values of {listed(self.uncertain, 4)}" if self.uncertain else ""
        if not calibrated:
            return Findings(
                metrics={"draws": len(kept), "distinct_sets": 1, "effective_sets": 1},
                headlines=[f"One calibrated set stands behind the {draws}{more}."],
                warnings=[_ONE_SET],
            )
        counts = np.unique(np.column_stack(calibrated), axis=0, return_counts=True)[1]
        # Sets of whole numbers coincide by chance, so only a row that is drawn again is a copy.
        copies = counts if np.any(np.mod(calibrated, 1)) else np.bincount(self.rows[kept])
        effective = effective_sample_size(copies.astype(float))
        effective = min(effective, result.summary["metrics"].get("effective_sample_size") or np.inf)
        headlines = [
            f"Behind the {draws}: {len(counts):,} distinct calibrated sets, worth {effective:,.0f} "
            f"independent ones{more}."
        ]
        warnings = [_REGION] if result.posterior is None else []
        if effective < min(_FEW_SETS, len(kept) / 2):
            warnings.append(
                f"The calibrated sets are worth only {effective:,.0f} independent ones, which more "
                "draws cannot mend. The intervals are unreliable, and the Monte Carlo errors too "
                "small. Calibrate with a larger budget."
            )
        if staged := [name for name in self.held if name in result.best]:
            warnings.append(
                f"Another stage fitted {listed(staged, 4)}. These keep their best values, so the "
                "intervals hold no uncertainty about them."
            )
        if others := [name for name in self.held if name not in result.best]:
            headlines.append(f"Not calibrated, and held at one value: {listed(others, 4)}.")
        metrics = {"draws": len(kept), "distinct_sets": len(counts), "effective_sets": effective}
        return Findings(metrics, headlines, warnings)


def draw_parameters(
    result: Result,
    parameters: Sequence[Parameter],
    *,
    uncertain: Collection[str],
    constraints: Sequence[Expression],
    count: int,
    rng: np.random.Generator,
) -> ParameterDraws:
    """Draw `count` sets: rows of a study's posterior or region, and the `uncertain` parameters."""
    # Adding a prior must not change which calibrated sets are drawn, so each has its own stream.
    for_rows, for_priors = rng.spawn(2)
    table = result.region if result.posterior is None else result.posterior
    rows, columns = np.zeros(count, dtype=np.int64), {}
    if table is not None:
        if table.empty:
            raise InputError("History matching left no parameter set to predict from.")
        weights = np.ones(len(table)) if result.posterior is None else table["weight"].to_numpy()
        rows = for_rows.permutation(systematic_resample(weights, count, for_rows))
        calibrated = [each for each in parameters if each.prior and each.name not in uncertain]
        columns = {name: values[rows] for name, values in _columns(table, calibrated).items()}
    names = [each.name for each in parameters if each.name in uncertain]
    if names:
        columns |= {name: np.zeros(count) for name in names}
        _fill_from_priors(columns, names, parameters, constraints, for_priors)
    held = [
        each.name
        for each in parameters
        if each.prior and not each.expression and each.name not in columns
    ]
    return ParameterDraws(columns, names, rows, held)


def unconstrained_space(parameters: Sequence[Parameter], varying: Collection[str]) -> Space:
    """A space without bounds or constraints, since a scenario may leave the priors' support."""
    return Space([_unbounded(each, each.name in varying) for each in parameters], varying)


def _unbounded(parameter: Parameter, varies: bool) -> Parameter:
    prior: Prior | None = None
    if varies and parameter.choices:
        prior = integers(0, len(parameter.choices) - 1)
    elif varies:
        prior = Uniform(-math.inf, math.inf)
    return Parameter(
        parameter.name,
        prior=prior,
        value=None if parameter.expression else parameter.start,
        choices=parameter.choices,
        expression=parameter.expression,
        integer=parameter.discrete and not parameter.choices,
        vector=parameter.vector and replace(parameter.vector, shares=False),
    )


def _fill_from_priors(
    columns: Mapping[str, Floats],
    names: list[str],
    parameters: Sequence[Parameter],
    constraints: Sequence[Expression],
    rng: np.random.Generator,
) -> None:
    """Fill the columns of these `names`, and draw again in each row that breaks a constraint.

    The calibrated values in a row stay, so that the posterior is not reweighted. A prior that names
    other parameters takes their values in that row.
    """
    children = [
        each for each in parents_first(parameters) if each.conditional and each.name in names
    ]
    roots = sorted(set(names) - {each.name for each in children})
    priors, whole = Space(parameters, roots), unconstrained_space(parameters, columns.keys())
    affected = {*names, *(each.name for each in parameters if each.expression)}
    rules = [
        constraint
        for constraint in constraints
        if any(name.replace("'", "") in affected for name in constraint.names)
    ]

    def fill(part: Ints) -> Bools:
        """Draw these rows, and say which of them are allowed."""
        if roots:
            values = priors.complete(priors.sample(rng, len(part)))
            for name in roots:
                columns[name][part] = values[:, priors.all_names.index(name)]
        points = np.column_stack([columns[name][part] for name in whole.names])
        allowed = draw_children(whole, points, children, rng)
        for each in children:
            columns[each.name][part] = points[:, whole.names.index(each.name)]
        values = whole.complete(points) if rules else points
        return np.asarray(
            np.all([allowed, *(whole.compute(rule, values) for rule in rules)], axis=0)
        )

    rows = np.arange(len(columns[names[0]]))
    for _ in range(_MOST_TRIES):
        parts = np.array_split(rows, math.ceil(len(rows) / ROWS_AT_ONCE))
        if not len(rows := rows[~np.concatenate([fill(part) for part in parts])]):
            return
    demands = [f"meets the constraints {'; '.join(each.text for each in rules)}"] if rules else []
    if children:
        demands.append(f"gives the prior of {titles(children)} valid arguments")
    raise InputError(
        f"predict.parameters: for some calibrated sets, none of {_MOST_TRIES:,} draws "
        f"{' and '.join(demands)}. Change the priors."
    )


def _columns(table: pd.DataFrame, parameters: Sequence[Parameter]) -> dict[str, Floats]:
    """The values of those of the parameters that the table has, with choices by position."""
    headings = [(each, parameter_heading(each.name)) for each in parameters if not each.expression]
    return {
        each.name: each.encode(table[heading].map(str if each.choices else float).tolist())
        for each, heading in headings
        if heading in table
    }
