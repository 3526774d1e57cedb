"""Takes a stage's result from an earlier output folder, in place of searching again."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calib.errors import InputError, listed
from calib.files import file_hash, read_json
from calib.priors.parameters import Parameter
from calib.problem.blueprint import Blueprint
from calib.problem.findings import Findings
from calib.problem.search import Outcome, Search, Strategy
from calib.tables import read_table


class EarlierResult(Strategy):
    """Simulates the given values once."""

    values: dict[str, float]
    derived: dict[str, str]
    converged: bool
    source: str

    def run(self, search: Search) -> Outcome:
        taken = search.evaluate(search.problem.space.point(self.values)[np.newaxis])
        if not taken.succeeded.all():
            raise InputError(
                f"The values in {self.source} are out of bounds here, or the model fails."
            )
        reason = f"Its result was taken from {self.source}."
        return Outcome(self.converged, reason, taken, findings=Findings(), derived=self.derived)


def earlier_result(
    folder: Path,
    stage: str,
    parameters: Sequence[Parameter],
    free: Collection[str],
    blueprint: Blueprint,
) -> tuple[EarlierResult, list[Path], list[str]]:
    """The stand-in strategy, the files that it read, and any warnings."""
    place = folder / stage if (folder / stage / "best.csv").is_file() else folder
    if not (place / "best.csv").is_file():
        raise InputError(f"stages.{stage}.from: {folder} holds no best.csv of a finished study.")
    table = read_table(place / "best.csv", {"name": "text"}, optional={"value": "auto"})
    if "value" not in table:
        raise InputError(f"{place / 'best.csv'} has no column 'value'.")
    found = dict(zip(table["name"], table["value"], strict=True))
    if missing := sorted(set(free) - found.keys()):
        raise InputError(f"{place / 'best.csv'} lacks {listed(missing)}, which stage {stage} fits.")
    values = {
        each.name: _number(each, found[each.name]) for each in parameters if each.name in free
    }
    record = read_json(place / "stage.json") if (place / "stage.json").is_file() else {}
    strategy = EarlierResult(
        values=values,
        derived=record.get("derived", {}),
        converged=record.get("converged", True),
        source=str(place),
    )
    notices = []
    if (folder / "study.json").is_file():
        then = set(read_json(folder / "study.json")["inputs"].values())
        if changed := [file.name for file in blueprint.inputs if file_hash(file) not in then]:
            notices = [
                f"Stage {stage} comes from {folder}, which had other inputs: {listed(changed)}."
            ]
    return strategy, [place / "best.csv"], notices


def _number(parameter: Parameter, cell: Any) -> float:
    try:
        if parameter.choices:
            by_text = [str(choice) for choice in parameter.choices]
            return float(by_text.index(cell) if cell in by_text else parameter.choices.index(cell))
        return float(cell)
    except ValueError:
        raise InputError(f"best.csv: {cell!r} is not a value of {parameter.name}.") from None
