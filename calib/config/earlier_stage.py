"""A stage with the key `from`, which takes its result from an earlier study without searching."""

from pathlib import Path
from typing import Any

import numpy as np

from calib.config.plan import StageInputs
from calib.errors import InputError, listed
from calib.files import file_hash, read_json
from calib.priors.parameters import Parameter
from calib.problem.checks import Check
from calib.problem.search import Outcome, Search, Strategy
from calib.records import STUDY
from calib.tables import read_table


class EarlierResult(Strategy):
    """Stands in for a stage's strategy, and simulates the earlier best set once."""

    values: dict[str, float]
    derived: dict[str, str]
    converged: bool
    """Whether the earlier search had converged."""
    source: str
    """The folder that the result comes from."""

    def run(self, search: Search) -> Outcome:
        taken = search.evaluate(search.problem.space.point(self.values)[np.newaxis])
        if not taken.succeeded.all():
            raise InputError(
                f"The values in {self.source} are out of bounds here, or the model fails."
            )
        ending = f"Its result was taken from {self.source}."
        check = Check(
            "earlier_result",
            self.converged,
            f"That search {'had' if self.converged else 'had not'} converged.",
            remedy="Finish that study, or remove `from`.",
        )
        return Outcome.from_checks(ending, [check], best=taken, derived=self.derived)


def earlier_result(
    folder: Path, inputs: StageInputs
) -> tuple[EarlierResult, list[Path], list[str]]:
    """Read a stage's result from a folder. Also give the files that were read, and any warnings.

    The result is that of the stage with the same name, or else that of the whole earlier study.
    """
    stage = inputs.config.name
    place = folder / stage if (folder / stage / "best.csv").is_file() else folder
    file = place / "best.csv"
    if not file.is_file():
        raise InputError(f"stages.{stage}.from: {folder} holds no best.csv of a finished study.")
    table = read_table(file, {"name": "text"}, optional={"value": "auto"})
    if "value" not in table:
        raise InputError(f"{file} has no column 'value'.")
    found = dict(zip(table["name"], table["value"], strict=True))
    if missing := sorted(inputs.free - found.keys()):
        raise InputError(f"{file} lacks {listed(missing)}, which stage {stage} fits.")
    free = [each for each in inputs.parameters if each.name in inputs.free]
    record = read_json(place / "stage.json") if (place / "stage.json").is_file() else {}
    strategy = EarlierResult(
        values={each.name: _number(each, found[each.name]) for each in free},
        derived=record.get("derived", {}),
        converged=record.get("converged", True),
        source=str(place),
    )
    notices = []
    if (folder / STUDY).is_file():
        hashes = set(read_json(folder / STUDY)["inputs"].values())
        changed = [each.name for each in inputs.blueprint.inputs if file_hash(each) not in hashes]
        if changed:
            notices.append(
                f"Stage {stage} comes from {folder}, which had other inputs: {listed(changed)}."
            )
    return strategy, [file], notices


def _number(parameter: Parameter, cell: Any) -> float:
    """The number that stands for a cell of best.csv, which for a choice is its position."""
    try:
        if parameter.choices:
            by_text = [str(choice) for choice in parameter.choices]
            return float(by_text.index(cell) if cell in by_text else parameter.choices.index(cell))
        return float(cell)
    except ValueError:
        raise InputError(f"best.csv: {cell!r} is not a value of {parameter.name}.") from None
