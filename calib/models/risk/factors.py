"""One risk in every stratum: who is exposed, and what that does to the rate."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.models.risk.constants import SHARES_ROUNDING, categorical_constant, continuous_constant
from calib.models.risk.curves import Curve
from calib.models.risk.strata import Lookup, Strata

_DICHOTOMOUS = {"exposed": "cat1", "covered": "cat1", "unexposed": "cat2", "uncovered": "cat2"}


def canonical(category: str) -> str:
    return _DICHOTOMOUS.get(category, category)


@dataclass(frozen=True, eq=False)
class Categorical:
    """A person's exposure is the position of their category, from the least exposed up."""

    categories: tuple[str, ...]
    relative_risks: Floats
    """Axes: stratum, category."""
    shares: Floats | None

    @classmethod
    def of(cls, strata: Strata, risks: Lookup, exposure: Lookup | None) -> "Categorical":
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
        """None if the exposure is known only from people."""
        if self.shares is None:
            return None
        return float(categorical_constant(self.shares[stratum], self.relative_risks[stratum]))

    def exposures(self, stratum: int, quantiles: Floats) -> Floats:
        assert self.shares is not None
        edges = np.cumsum(self.shares[stratum])[:-1]
        return np.searchsorted(edges, quantiles, "right").astype(float)

    def relative_risk(self, stratum: int, exposures: Floats) -> Floats:
        return np.asarray(self.relative_risks[stratum, exposures.astype(int)])


@dataclass(frozen=True, eq=False)
class Continuous:
    curves: Sequence[Curve]
    """One for each stratum."""
    distributions: Sequence[Any] | None

    def constant(self, stratum: int) -> float | None:
        """None if the exposure is known only from people."""
        if self.distributions is None:
            return None
        return continuous_constant(self.distributions[stratum], self.curves[stratum])

    def exposures(self, stratum: int, quantiles: Floats) -> Floats:
        assert self.distributions is not None
        return np.asarray(self.distributions[stratum].ppf(quantiles))

    def relative_risk(self, stratum: int, exposures: Floats) -> Floats:
        return self.curves[stratum](exposures)


Factor = Categorical | Continuous


def _by_category(table: Lookup, strata: Strata) -> dict[str, Floats]:
    """A table without categories speaks of the exposed."""
    names = ["cat1"] if table.parameters == ("",) else list(map(canonical, table.parameters))
    if "" in names or len(set(names)) < len(names):
        raise InputError(
            f"{table.name} has the categories {listed(map(repr, table.parameters))}. "
            "Give every row a category, and each category one name."
        )
    return dict(zip(names, table.on(strata).T, strict=True))


def _shares(strata: Strata, exposure: Lookup, categories: tuple[str, ...], risks: str) -> Floats:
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
