"""The table of months in the home, by stratum."""

from dataclasses import dataclass
from pathlib import Path

from calib.arrays import Floats
from calib.errors import suggest
from calib.models.dementia.cohort import RACES, SEXES, Stratum
from calib.tables import cell_error, read_table
from calib.targets.targets import Targets

_LAST_MONTH = 1200
_PUBLISHED = ("uncalibrated", "rejection", "mcmc")


@dataclass(frozen=True, eq=False)
class StrataTable:
    strata: tuple[Stratum, ...]
    targets: Targets
    published: dict[str, Floats]
    """The paper's predictions by method, for the report alone."""


def read_strata(path: Path) -> StrataTable:
    """Read and check the table. Its rows are put in a fixed order."""
    columns = {"race": "label", "sex": "label", "months_from": "integer", "months_to": "integer"}
    optional = ["weight", "se", "low", "high", *(f"paper_{method}" for method in _PUBLISHED)]
    table = read_table(
        path,
        columns | {"target": "number"},
        optional=dict.fromkeys(optional, "number"),
        aliases={"target": ["value"]},
    )
    rows: dict[Stratum, int] = {}
    for row, race, sex, first, last, target in table[[*columns, "target"]].itertuples():
        stratum = Stratum(race, sex, int(first), int(last))
        _check(path, row, stratum, target)
        if stratum in rows:
            problem = f"{stratum.name} is also in row {rows[stratum]}. Delete one of them."
            raise cell_error(path, row, "race", problem)
        rows[stratum] = row
    strata = sorted(rows, key=_order)
    table = table.loc[[rows[each] for each in strata]]
    targets = Targets.of(
        [each.name for each in strata],
        table["target"],
        table["weight"].fillna(1.0) if "weight" in table else 1.0,
        **{column: table[column] for column in ("se", "low", "high") if column in table},
        source=str(path),
    )
    published = {
        method: table[column].to_numpy(float)
        for method in _PUBLISHED
        if (column := f"paper_{method}") in table and table[column].notna().all()
    }
    return StrataTable(tuple(strata), targets, published)


def _order(each: Stratum) -> tuple[int, ...]:
    return RACES.index(each.race), SEXES.index(each.sex), each.months_from, each.months_to


def _check(path: Path, row: int, stratum: Stratum, target: float) -> None:
    for column, found, known in (("race", stratum.race, RACES), ("sex", stratum.sex, SEXES)):
        if found not in known:
            raise cell_error(path, row, column, f"{found!r} is unknown. {suggest(found, known)}")
    first, last = stratum.months_from, stratum.months_to
    if first < 1:
        problem = f"found {first}, but months count from 1. Correct it."
        raise cell_error(path, row, "months_from", problem)
    if not first <= last <= _LAST_MONTH:
        problem = f"found {last}. Give a month from months_from ({first}) to {_LAST_MONTH}."
        raise cell_error(path, row, "months_to", problem)
    if not 0 <= target < last:
        problem = (
            f"found {target:g}, but people who die by month {last} spend 0 to {last - 1} months "
            "in the home. Give the mean in months."
        )
        raise cell_error(path, row, "target", problem)
