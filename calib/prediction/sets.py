"""The parameter sets of a prediction: whole rows of a posterior, and draws of what is uncertain."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.engine.rows import parameter_heading
from calib.errors import InputError
from calib.problem.parameters import Parameter
from calib.problem.space import Space
from calib.problem.weighted import effective_sample_size, systematic_resample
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


@dataclass(frozen=True, eq=False)
class Sets:
    count: int
    columns: dict[str, Floats]
    """Each parameter that varies between the draws."""
    distinct: int
    effective: float
    """Of the calibrated sets behind the draws."""
    headline: str
    warnings: list[str]


def draw_sets(
    result: Result,
    parameters: Sequence[Parameter],
    uncertain: Collection[str],
    count: int,
    rng: np.random.Generator,
) -> Sets:
    # Adding a prior must not change which calibrated sets are drawn.
    for_rows, for_priors = rng.spawn(2)
    table = result.region if result.posterior is None else result.posterior
    space = Space(parameters, uncertain)
    values = space.complete(space.sample(for_priors, count)) if uncertain else None
    drawn = {
        each.name: values[:, column].copy()
        for column, each in enumerate(parameters)
        if values is not None and each.name in uncertain
    }
    more = f", each with a new draw of {len(drawn)} uncertain parameter{'s' * (len(drawn) > 1)}"
    more *= bool(drawn)
    if table is None:
        return Sets(count, drawn, 1, 1, f"The {count:,} draws share the best set{more}.", [ONE_SET])
    if table.empty:
        raise InputError("History matching left no parameter set to predict from.")
    columns = _columns(table, parameters)
    weights = np.ones(len(table)) if result.posterior is None else table["weight"].to_numpy()
    rows = for_rows.permutation(systematic_resample(weights, count, for_rows))
    columns = {name: values[rows] for name, values in columns.items()}
    shares = np.unique(np.column_stack(list(columns.values())), axis=0, return_counts=True)[1]
    effective = effective_sample_size(shares.astype(float))
    if all(each.discrete for each in parameters if each.name in columns):
        # Whole numbers recur however well they were sampled.
        effective = effective_sample_size(np.bincount(rows).astype(float))
    held = result.summary["metrics"].get("effective_sample_size") or effective
    effective = min(effective, held)
    headline = (
        f"The {count:,} draws rest on {len(shares):,} distinct calibrated sets, worth "
        f"{effective:,.0f} independent ones{more}."
    )
    warnings = [_REGION] * (table is result.region)
    if effective < min(_FEW_SETS, count / 2):
        warnings.append(
            f"The calibrated sets are worth only {effective:,.0f} independent ones, which more "
            "draws cannot mend. The intervals are unreliable, and the Monte Carlo errors too "
            "small. Calibrate with a larger budget."
        )
    return Sets(count, columns | drawn, len(shares), effective, headline, warnings)


def _columns(table: pd.DataFrame, parameters: Sequence[Parameter]) -> dict[str, Floats]:
    headings = [(each, parameter_heading(each.name)) for each in parameters if not each.expression]
    return {
        each.name: each.encode(table[heading].map(str if each.choices else float).tolist())
        for each, heading in headings
        if heading in table
    }
