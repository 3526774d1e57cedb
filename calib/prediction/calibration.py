"""What a prediction takes from a finished study: its model, its parameters and what it found."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from typing import Any

from calib.config.plan import MODEL_FUNCTION, StageInputs
from calib.config.study import Resources, StudyConfig
from calib.engine.backends.contract import Backend
from calib.errors import CalibError, InputError, listed
from calib.records import stages_of
from calib.study.fitted_stage import FittedStage, names_same_model, written_config
from calib.study.record import left_behind_notices
from calib.study.result import Result, internals_of

_IF_THE_SAME_FIT = (
    "The prediction is sound only if what is there now would have given the same fit."
)


@dataclass(frozen=True, eq=False)
class Calibration:
    """A finished study, as far as a prediction needs it."""

    result: Result
    config: StudyConfig
    main: StageInputs
    values: Mapping[str, float]
    """Every parameter, as the stages left it."""
    derived: Mapping[str, str]
    """The expressions that stages before the main one found for some parameters."""
    notices: list[str]
    """Warnings for the prediction's report."""
    unverified: FittedStage | None = None
    """The study's main stage, if its model is to run and no hash shows that it has changed."""

    def verify(self, backend: Backend, resources: Resources) -> None:
        """Run one of the study's evaluations again, and warn if the model gives another result."""
        # A model that cannot be loaded says so when the scenarios run.
        with suppress(CalibError):
            if self.unverified and (change := self.unverified.changed_output(backend, resources)):
                self.notices.append(
                    "The model or its data changed after the calibration: at a stored evaluation's "
                    f"parameters and seed, {change}. {_IF_THE_SAME_FIT}"
                )


def finished_study(source: Result | str | PathLike[str]) -> Result:
    """Take a `Result` or open its folder, and refuse one that cannot be predicted from."""
    if not isinstance(source, Result | str | PathLike):
        kind = type(source).__name__
        raise InputError(f"A prediction starts from a Result or an output folder, not a {kind}.")
    result = source if isinstance(source, Result) else Result.load(source)
    if result.summary.get("waiting"):
        raise InputError(f"The study has not finished. {result.summary['reason']}")
    if result.summary["advice"]:
        raise InputError(
            f"The strategy {result.summary['strategy']} fits nothing, so it has no sets to predict "
            "from."
        )
    if not (result.out or internals_of(result).plan):
        raise InputError("This Result was pickled without its study. Give its output folder.")
    return result


def calibration_of(result: Result, model: Any, redeclared: Collection[str]) -> Calibration:
    """Load what a prediction needs of a study.

    Args:
        result: The study.
        model: Any model that the prediction gives in place of the study's.
        redeclared: The parameters that the prediction declares anew.
    """
    written, fitted = written_config(result), FittedStage.load(result, model, redeclared)
    notices = left_behind_notices(result.out) if result.out else []
    is_own = names_same_model(written["model"], model)
    # A function that is passed again may have gained outputs or scenarios, so its runs decide.
    changed = [name for name in fitted.changed_inputs if model is None or name != MODEL_FUNCTION]
    if changed and is_own:
        notices.append(f"{listed(changed)} changed after the calibration. {_IF_THE_SAME_FIT}")
    values, derived = _found_by_stages(written, fitted.records, notices)
    if not result.summary["converged"]:
        notices.append(f"The calibration did not converge. {result.summary['reason']}")
    return Calibration(
        result=result,
        config=fitted.config,
        main=fitted.main,
        values=values,
        derived=derived,
        notices=notices,
        unverified=fitted if is_own and not changed else None,
    )


def _found_by_stages(
    config: Mapping[str, Any], records: list[dict[str, Any]], notices: list[str]
) -> tuple[dict[str, float], dict[str, str]]:
    """The values and the expressions that the stages left.

    A stage after the main one counts only if it ran the same model.
    """
    by_name = {stage["name"]: stage for stage in stages_of(config)}
    # The record of a stage that repeats has the number of its round after its name.
    stages = [
        by_name.get(record["name"]) or by_name.get(record["name"].rpartition("_")[0], {})
        for record in records
    ]
    main = max(place for place, stage in enumerate(stages) if stage.get("main") or not by_name)
    values = dict(records[main]["values"])
    derived = {name: text for each in records[:main] for name, text in each["derived"].items()}
    for stage, record in zip(stages[main + 1 :], records[main + 1 :], strict=True):
        if stage.get("model") == stages[main].get("model"):
            values |= record["values"]
        elif any(values.get(name, value) != value for name, value in record["values"].items()):
            notices.append(
                f"Stage {record['name']} came after the main stage and had other model settings, "
                "so the prediction does not use what it found."
            )
    return values, derived
