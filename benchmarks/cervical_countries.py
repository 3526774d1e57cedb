"""Invented countries, made from the shipped ones, on which to try the cervical experiments."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from calib.locations import SHIPPED

_SERIES = ["measure", "strain", "hiv"]


def invent(
    folder: Path, base: str, seed: int, *, merge: bool = False, drop_hiv: bool = False
) -> Path:
    """Write a country whose series differ from `base`'s in level, slope and by chance."""
    rng = np.random.default_rng(seed)
    shutil.copytree(SHIPPED / "cervical" / base, folder)
    names = ("targets", "curves", "multipliers", "population")
    tables = {name: pd.read_csv(folder / f"{name}.csv", dtype={"strain": str}) for name in names}
    tables["curves"] = tables["curves"].drop(columns="published")
    if drop_hiv:
        _drop_hiv(tables)
    if merge:
        _merge_pairs(tables)
    targets = tables["targets"]
    for (measure, _, _), rows in targets.groupby(_SERIES):
        if measure != "hiv":
            slope = rng.normal(0, 0.1) * np.linspace(-1, 1, len(rows))
            shifts = rng.normal(0, 0.15) + slope + rng.normal(0, 0.05, len(rows))
            targets.loc[rows.index, "value"] *= np.exp(shifts)
    causes = targets["measure"] == "cause"
    targets.loc[causes, "value"] /= targets.loc[causes, "value"].sum()
    prevalences = targets["measure"] == "hpv"
    targets.loc[prevalences, "value"] = targets.loc[prevalences, "value"].clip(upper=70)
    tables["population"]["death"] *= rng.uniform(0.8, 1.2)
    for name, table in tables.items():
        table.sample(frac=1, random_state=seed).to_csv(folder / f"{name}.csv", index=False)
    return folder


def _drop_hiv(tables: dict[str, pd.DataFrame]) -> None:
    for name in ("targets", "curves"):
        rows = tables[name]
        tables[name] = rows[rows["hiv"] != "positive"].assign(hiv="all")
    tables["targets"] = tables["targets"].query("measure != 'hiv'").copy()
    tables["multipliers"] = tables["multipliers"].query("applies != 'hiv'")
    tables["population"]["hiv_incidence"] = 0.0


def _merge_pairs(tables: dict[str, pd.DataFrame]) -> None:
    """After the first age group of each series, join the groups two by two."""
    targets, curves = tables["targets"].set_index("name"), tables["curves"].set_index("target")
    for _, rows in targets.loc[curves.index].groupby(_SERIES):
        names = rows.sort_values("age_from").index
        for kept, gone in zip(names[1::2], names[2::2], strict=False):
            targets.loc[kept, "value"] = targets.loc[[kept, gone], "value"].mean()
            for table in (targets, curves):
                table.loc[kept, "age_to"] = table.loc[gone, "age_to"]
            targets, curves = targets.drop(gone), curves.drop(gone)
    tables["targets"], tables["curves"] = targets.reset_index(), curves.reset_index()
