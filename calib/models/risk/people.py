"""People with their exposures: simulated, or from the user's table."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.models.risk.factors import Categorical, Factor, canonical
from calib.models.risk.strata import SPANS, Strata, category, read_sexes
from calib.tables import cell_error, read_table

_BLOCK = 1000


@dataclass(frozen=True, eq=False)
class Group:
    """The people of one stratum."""

    weights: Floats
    exposures: Mapping[str, Floats]
    """By risk."""


def simulate_people(
    strata: Strata,
    factors: Mapping[str, Factor],
    count: int,
    correlation: float,
    rng: np.random.Generator,
) -> dict[int, Group]:
    """Equal strata, whose exposures are joined by a Gaussian copula.

    Each exposure takes evenly spaced quantiles, so only the way they pair up is random.
    """
    size, risks = _BLOCK * max(1, count // (_BLOCK * len(strata))), len(factors)
    if risks > 1 and correlation < -1 / (risks - 1):
        raise InputError(
            f"correlation: {risks} risks cannot all have a correlation of {correlation:g}. "
            f"Give {-1 / (risks - 1):.3g} or more."
        )
    groups = {}
    for stratum in range(len(strata)):
        scores = rng.standard_normal((risks, size))
        if risks > 1:
            # The square root of a matrix of equal correlations scales the mean and the rest apart.
            mean = scores.mean(axis=0)
            common = np.sqrt(max(1 + (risks - 1) * correlation, 0))
            scores = np.sqrt(1 - correlation) * (scores - mean) + common * mean
        quantiles = (scores.argsort(axis=1).argsort(axis=1) + 0.5) / size
        exposures = {
            name: factor.exposures(stratum, own)
            for (name, factor), own in zip(factors.items(), quantiles, strict=True)
        }
        groups[stratum] = Group(np.ones(size), exposures)
    return groups


def read_people(
    source: Path | pd.DataFrame, strata: Strata, factors: Mapping[str, Factor]
) -> dict[int, Group]:
    """Rows of people, or of a joint distribution's cells with their weights."""
    columns = {"sex": "label"} if strata.sexes else {}
    columns |= {
        span: "number" for span, bins in zip(SPANS, strata.shape[1:], strict=True) if bins > 1
    }
    columns |= {
        name: "auto" if isinstance(factor, Categorical) else "number"
        for name, factor in factors.items()
    }
    table = read_table(source, columns, optional={"weight": "number"})
    if "weight" not in table:
        table["weight"] = 1.0
    for row in table.index[~(table["weight"] >= 0)][:1]:
        raise cell_error(source, row, "weight", f"found {table.at[row, 'weight']}. Give 0 or more.")
    for name, factor in factors.items():
        if isinstance(factor, Categorical):
            table[name] = _positions(source, table[name], factor)
    if strata.sexes:
        table["sex"] = read_sexes(source, table)
        table = table[table["sex"].isin(strata.sexes)]
    table = table[table["weight"] > 0]
    return {
        int(stratum): Group(
            rows["weight"].to_numpy(float), {name: rows[name].to_numpy(float) for name in factors}
        )
        for stratum, rows in table.groupby(strata.locate(table))
    }


def _positions(source: Path | pd.DataFrame, cells: pd.Series, factor: Categorical) -> pd.Series:
    known = {name: place for place, name in enumerate(factor.categories)}
    if set(known) == {"cat1", "cat2"}:
        known |= {"1": known["cat1"], "0": known["cat2"]}
    positions = cells.map({each: known.get(canonical(category(each))) for each in cells.unique()})
    for row in cells.index[positions.isna()][:1]:
        problem = f"{category(cells[row])!r} is not among the categories {listed(known)}."
        raise cell_error(source, row, str(cells.name), problem)
    return positions
