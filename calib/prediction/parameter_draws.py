"""The parameter sets of a prediction: whole rows of a posterior, and draws of what is uncertain."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calib.arrays import Floats, Ints
from calib.engine.rows import parameter_heading
from calib.errors import InputError, listed
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform, integers
from calib.problem.findings import Findings
from calib.stats.resampling import systematic_resample
from calib.stats.weighted import effective_sample_size
from calib.study.result import Result

ONE_SET = (
    "The study gave one best set and no posterior, so these intervals hold no uncertainty about "
    "the calibrated parameters."
)
_REGION = (
    "The sets are those that history matching left, which are no posterior. The intervals show "
    "what is not ruled out, and the probabilities are only shares of those sets."
)
_FEW_SETS = 100
_MOST_TRIES = 1000
ROWS_AT_ONCE = 10_000


@dataclass(frozen=True, eq=False)
class ParameterDraws:
    columns: dict[str, Floats]
    """Each parameter that varies between the draws."""
    uncertain: list[str]
    """Those of them that were not calibrated."""
    rows: Ints
    """Each draw's row among the study's sets."""
    held: list[str]
    """The parameters that have a prior, and yet one value."""

    def describe(self, result: Result, kept: Ints) -> Findings:
        """What stands behind these of the draws."""
        calibrated = [each[kept] for n, each in self.columns.items() if n not in self.uncertain]
        draws, more = f"{len(kept):,} draw{'s' * (len(kept) > 1)}", ""
        if self.uncertain:
            more = f", each with new values of {listed(self.uncertain, 4)}"
        if not calibrated:
            metrics = {"draws": len(kept), "distinct_sets": 1, "effective_sets": 1}
            return Findings(
                metrics, [f"One calibrated set stands behind the {draws}{more}."], [ONE_SET]
            )
        counts = np.unique(np.column_stack(calibrated), axis=0, return_counts=True)[1]
        # Whole numbers recur however well they were sampled.
        copies = counts if np.any(np.mod(calibrated, 1)) else np.bincount(self.rows[kept])
        effective = effective_sample_size(copies.astype(float))
        effective = min(effective, result.summary["metrics"].get("effective_sample_size") or np.inf)
        headline = (
            f"Behind the {draws}: {len(counts):,} distinct calibrated sets, worth {effective:,.0f} "
            f"independent ones{more}."
        )
        headlines, warnings = [headline], [_REGION] * (result.posterior is None)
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
        figures = {"draws": len(kept), "distinct_sets": len(counts), "effective_sets": effective}
        return Findings(figures, headlines, warnings)


def draw_parameters(
    result: Result,
    parameters: Sequence[Parameter],
    uncertain: Collection[str],
    constraints: Sequence[Expression],
    count: int,
    rng: np.random.Generator,
) -> ParameterDraws:
    # Adding a prior must not change which calibrated sets are drawn.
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
        columns |= {name: np.empty(count) for name in names}
        _draw_uncertain(parameters, columns, names, constraints, for_priors)
    held = [e.name for e in parameters if e.prior and not e.expression and e.name not in columns]
    return ParameterDraws(columns, names, rows, held)


def _draw_uncertain(
    parameters: Sequence[Parameter],
    columns: Mapping[str, Floats],
    names: list[str],
    constraints: Sequence[Expression],
    rng: np.random.Generator,
) -> None:
    """Fill their columns. Where that breaks a constraint of the study, they are drawn again."""
    space = Space(parameters, names)
    reach = {*names, *(each.name for each in parameters if each.expression)}
    rules = [each for each in constraints if {name.replace("'", "") for name in each.names} & reach]
    whole, rows = unconstrained_space(parameters, columns.keys()), np.arange(len(columns[names[0]]))
    for _ in range(_MOST_TRIES):
        for part in np.array_split(rows, math.ceil(len(rows) / ROWS_AT_ONCE)):
            values = space.complete(space.sample(rng, len(part)))
            for name in names:
                columns[name][part] = values[:, space.all_names.index(name)]
        if not rules:
            return
        values = whole.complete(np.column_stack([columns[name][rows] for name in whole.names]))
        if not len(rows := rows[~np.all([whole.compute(each, values) for each in rules], axis=0)]):
            return
    raise InputError(
        f"predict.parameters: for some calibrated sets, none of {_MOST_TRIES:,} draws meets the "
        f"constraints {'; '.join(each.text for each in rules)}. Change the priors."
    )


def _columns(table: pd.DataFrame, parameters: Sequence[Parameter]) -> dict[str, Floats]:
    headings = [(each, parameter_heading(each.name)) for each in parameters if not each.expression]
    return {
        each.name: each.encode(table[heading].map(str if each.choices else float).tolist())
        for each, heading in headings
        if heading in table
    }


_ANYWHERE = Uniform(-math.inf, math.inf)


def unconstrained_space(parameters: Sequence[Parameter], varying: Collection[str]) -> Space:
    return Space([_loosened(each, each.name in varying) for each in parameters], varying)


def _loosened(parameter: Parameter, varies: bool) -> Parameter:
    prior = integers(0, len(parameter.choices) - 1) if varies and parameter.choices else _ANYWHERE
    return Parameter(
        parameter.name,
        prior if varies else None,
        None if parameter.expression else parameter.start,
        choices=parameter.choices,
        expression=parameter.expression,
        integer=parameter.discrete and not parameter.choices,
        vector=parameter.vector and replace(parameter.vector, shares=False),
    )
