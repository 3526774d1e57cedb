"""Risk factors in every stratum, and people with their exposures to them.

The people are simulated from the factors' distributions, or read from the user's table.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.models.risk.constants import (
    SHARES_ROUNDING,
    RiskCurve,
    categorical_constant,
    continuous_constant,
)
from calib.models.risk.strata import (
    BINNED_DIMENSIONS,
    Strata,
    StratifiedTable,
    category,
    read_sexes,
)
from calib.tables import cell_error, read_table

_DICHOTOMOUS = {"exposed": "cat1", "covered": "cat1", "unexposed": "cat2", "uncovered": "cat2"}
"""vivarium numbers categories from the most exposed. These are its other names for the first two.
"""
_BLOCK = 1000
"""A simulated stratum has a multiple of this many people, so shares of three decimals are exact."""


def canonical(category: str) -> str:
    """Return a category's name as `cat1` or `cat2`, if it is another spelling of one of those."""
    return _DICHOTOMOUS.get(category, category)


@dataclass(frozen=True, eq=False)
class CategoricalRisk:
    """A risk with categories. An exposure is a category's position, from the least exposed up."""

    categories: tuple[str, ...]
    relative_risks: Floats
    """Axes: stratum, category."""
    shares: Floats | None
    """The share of people in each category, if a table gives it. Axes: stratum, category."""

    @classmethod
    def of(
        cls, strata: Strata, risks: StratifiedTable, exposure: StratifiedTable | None
    ) -> "CategoricalRisk":
        """Build the risk from its tables. If only `cat1` is given, the rest are unexposed."""
        by_category = _by_category(risks, strata)
        if set(by_category) == {"cat1"}:
            by_category["cat2"] = np.ones(len(strata))

        def rank(name: str) -> tuple[float, float]:
            # cat1 is the most exposed. Other names say nothing, so their risk decides.
            numbered = re.fullmatch(r"cat(\d+)", name)
            return -int(numbered[1]) if numbered else 0, by_category[name].mean()

        categories = tuple(sorted(by_category, key=rank))
        shares = _shares(strata, exposure, categories, risks.name) if exposure else None
        return cls(categories, np.column_stack([by_category[each] for each in categories]), shares)

    def constant(self, stratum: int) -> float | None:
        """Return a stratum's constant, or None if the exposure is known only from people."""
        if self.shares is None:
            return None
        return float(categorical_constant(self.shares[stratum], self.relative_risks[stratum]))

    def exposures(self, stratum: int, quantiles: Floats) -> Floats:
        """Return the exposures at these quantiles of a stratum's distribution."""
        assert self.shares is not None
        edges = np.cumsum(self.shares[stratum])[:-1]
        return np.searchsorted(edges, quantiles, "right").astype(float)

    def relative_risk(self, stratum: int, exposures: Floats) -> Floats:
        """Return the relative risks of these exposures in a stratum."""
        return np.asarray(self.relative_risks[stratum, exposures.astype(int)])


@dataclass(frozen=True, eq=False)
class ContinuousRisk:
    """A risk whose exposure is a measurement, such as blood pressure."""

    curves: Sequence[RiskCurve]
    """Each stratum's relative risk as a function of exposure."""
    distributions: Sequence[Any] | None
    """Each stratum's scipy.stats distribution of exposure, if the config gives one."""

    def constant(self, stratum: int) -> float | None:
        """Return a stratum's constant, or None if the exposure is known only from people."""
        if self.distributions is None:
            return None
        return continuous_constant(self.distributions[stratum], self.curves[stratum])

    def exposures(self, stratum: int, quantiles: Floats) -> Floats:
        """Return the exposures at these quantiles of a stratum's distribution."""
        assert self.distributions is not None
        return np.asarray(self.distributions[stratum].ppf(quantiles))

    def relative_risk(self, stratum: int, exposures: Floats) -> Floats:
        """Return the relative risks of these exposures in a stratum."""
        return self.curves[stratum](exposures)


RiskFactor = CategoricalRisk | ContinuousRisk


def _by_category(table: StratifiedTable, strata: Strata) -> dict[str, Floats]:
    """Return each category's values by stratum. A table without categories gives the exposed."""
    names = ["cat1"] if table.parameters == ("",) else list(map(canonical, table.parameters))
    if "" in names or len(set(names)) < len(names):
        raise InputError(
            f"{table.name} has the categories {listed(map(repr, table.parameters))}. "
            "Give every row a category, and each category one name."
        )
    return dict(zip(names, table.on(strata).T, strict=True))


def _shares(
    strata: Strata, exposure: StratifiedTable, categories: tuple[str, ...], risks: str
) -> Floats:
    """Check the categories' shares, and scale them to sum to 1. Axes: stratum, category."""
    given = _by_category(exposure, strata)
    if set(given) == {"cat1"}:
        given["cat2"] = 1 - given["cat1"]
    if set(given) != set(categories):
        raise InputError(
            f"{exposure.name} has the categories {listed(sorted(given))}, but {risks} has "
            f"{listed(sorted(categories))}. Give both the same ones."
        )
    shares = np.column_stack([given[each] for each in categories])
    sums = shares.sum(axis=1)
    for stratum in np.flatnonzero(np.abs(sums - 1) > SHARES_ROUNDING):
        raise InputError(
            f"{exposure.name}: the shares of {strata.labels[stratum]!r} sum to {sums[stratum]:g}. "
            "Make them sum to 1."
        )
    return np.asarray(shares / sums[:, None])


@dataclass(frozen=True, eq=False)
class People:
    """The people of one stratum."""

    weights: Floats
    exposures: Mapping[str, Floats]
    """Each person's exposure, by the name of the risk."""


def simulate_people(
    strata: Strata,
    factors: Mapping[str, RiskFactor],
    count: int,
    correlation: float,
    rng: np.random.Generator,
) -> dict[int, People]:
    """Simulate strata of equal size, whose exposures are joined by a Gaussian copula.

    Each exposure takes evenly spaced quantiles, so only the way in which they pair up is random.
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
            # This applies the square root of a matrix of equal correlations, which scales the
            # scores' mean by one factor and their deviations from it by another.
            mean = scores.mean(axis=0)
            common = np.sqrt(max(1 + (risks - 1) * correlation, 0))
            scores = np.sqrt(1 - correlation) * (scores - mean) + common * mean
        quantiles = (scores.argsort(axis=1).argsort(axis=1) + 0.5) / size
        exposures = {
            name: factor.exposures(stratum, own)
            for (name, factor), own in zip(factors.items(), quantiles, strict=True)
        }
        groups[stratum] = People(np.ones(size), exposures)
    return groups


def read_people(
    source: Path | pd.DataFrame, strata: Strata, factors: Mapping[str, RiskFactor]
) -> dict[int, People]:
    """Read people by stratum. A row is a person, or a weighted cell of a joint distribution."""
    columns = {"sex": "label"} if strata.sexes else {}
    columns |= {
        dimension: "number"
        for dimension, bins in zip(BINNED_DIMENSIONS, strata.shape[1:], strict=True)
        if bins > 1
    }
    columns |= {
        name: "auto" if isinstance(factor, CategoricalRisk) else "number"
        for name, factor in factors.items()
    }
    table = read_table(source, columns, optional={"weight": "number"})
    if "weight" not in table:
        table["weight"] = 1.0
    for row in table.index[~(table["weight"] >= 0)][:1]:
        raise cell_error(source, row, "weight", f"found {table.at[row, 'weight']}. Give 0 or more.")
    for name, factor in factors.items():
        if isinstance(factor, CategoricalRisk):
            table[name] = _positions(source, table[name], factor)
    if strata.sexes:
        table["sex"] = read_sexes(source, table)
        table = table[table["sex"].isin(strata.sexes)]
    table = table[table["weight"] > 0]
    return {
        int(stratum): People(
            rows["weight"].to_numpy(float), {name: rows[name].to_numpy(float) for name in factors}
        )
        for stratum, rows in table.groupby(strata.locate(table))
    }


def _positions(source: Path | pd.DataFrame, cells: pd.Series, factor: CategoricalRisk) -> pd.Series:
    """Turn a column of categories into their positions. With two, 1 and 0 say who is exposed."""
    known = {name: place for place, name in enumerate(factor.categories)}
    if set(known) == {"cat1", "cat2"}:
        known |= {"1": known["cat1"], "0": known["cat2"]}
    positions = cells.map({each: known.get(canonical(category(each))) for each in cells.unique()})
    for row in cells.index[positions.isna()][:1]:
        problem = f"{category(cells[row])!r} is not among the categories {listed(known)}."
        raise cell_error(source, row, str(cells.name), problem)
    return positions
