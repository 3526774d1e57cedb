"""What a prediction takes from a finished study: its model, its parameters and what it found.

A study that ran in this process still has its plan. For one that is opened from a folder, only the
main stage's model, parameters and targets are loaded again. Its strategy, its distance and its
priors have done their work, so it does not matter if those lived in a script.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from calib.config.components import FROM_PYTHON
from calib.config.parameters.declarations import FROM_KEY
from calib.config.plan import StageInputs
from calib.config.planner import load_main_stage
from calib.config.study import StudyConfig
from calib.engine.ledger.rows import parameter_heading
from calib.errors import InputError, listed
from calib.files import file_hash
from calib.records import read_relocated_config, stages_in, stages_of
from calib.settings import parse, resolve_path
from calib.study.record import changed_inputs
from calib.study.result import Result, internals_of

_ONLY_FOR_SEARCHING = ("strategy", "distance", "budget", "reuse", "skip_for", "predict")
"""The keys of a stored config, or of its main stage, that a prediction does not read."""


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


def written_config(result: Result) -> dict[str, Any]:
    """A study's config, as config.yaml has it."""
    if plan := internals_of(result).plan:
        return dict(plan.written)
    assert result.out
    return read_relocated_config(result.out)


def calibration_of(result: Result, model: Any, redeclared: Collection[str]) -> Calibration:
    """Load what a prediction needs of a study.

    Args:
        result: The study.
        model: Any model that the prediction gives in place of the study's.
        redeclared: The parameters that the prediction declares anew.
    """
    written, internals = written_config(result), internals_of(result)
    main: StageInputs
    if plan := internals.plan:
        config, main, records = plan.config, plan.main, list(internals.stages)
        hashes = ((resolve_path(path), digest) for path, digest in plan.inputs.items())
        changed = [file.name for file, then in hashes if file.is_file() and file_hash(file) != then]
    else:
        assert result.out
        config = parse(StudyConfig, _needed_keys(written, result, model, redeclared))
        main, inputs = load_main_stage(config)
        records = stages_in(result.out, result.summary)
        changed = changed_inputs(result.out, inputs, main.chosen_model.written)
    notices = []
    if changed and model is None:
        notices.append(
            f"{listed(changed)} changed after the calibration. The prediction is sound only if "
            "what is there now would have given the same fit."
        )
    values, derived = _found_by_stages(written, records, notices)
    if not result.summary["converged"]:
        notices.append(f"The calibration did not converge. {result.summary['reason']}")
    return Calibration(
        result=result, config=config, main=main, values=values, derived=derived, notices=notices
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


def _needed_keys(
    written: Mapping[str, Any], result: Result, model: Any, redeclared: Collection[str]
) -> dict[str, Any]:
    """Cut a stored config down to its top level and its main stage, without objects from Python."""

    def needed(level: Mapping[str, Any]) -> dict[str, Any]:
        kept = {key: value for key, value in level.items() if key not in _ONLY_FOR_SEARCHING}
        # No new observations can be drawn from a likelihood function in any case.
        if str((kept.get("likelihood") or {}).get("function")).startswith(FROM_PYTHON):
            del kept["likelihood"]
        kept["parameters"] = {}
        for name, declared in (level.get("parameters") or {}).items():
            if FROM_PYTHON not in repr(declared):
                kept["parameters"][name] = declared
            elif name not in redeclared:
                kept["parameters"] |= _declared_by_range(name, declared, result)
        return kept

    chosen = _model_to_load(written["model"], model)
    stages = [needed(stage) for stage in stages_of(written) if stage.get("main")]
    return needed(written) | {"model": chosen, "stages": stages}


def _model_to_load(stored: dict[str, Any], given: Any) -> Any:
    """The study's model, or the one that was passed again in its place."""
    if callable(given) and "function" in stored:
        return stored | {"function": given}
    if given is not None and not isinstance(given, Mapping) and "name" not in stored:
        return given
    if str(stored.get("function")).startswith(FROM_PYTHON):
        raise InputError(
            "The model lived in a script or notebook. Pass it again from Python, as in "
            "calib.predict(out, model)."
        )
    return stored


def _declared_by_range(name: str, declared: Any, result: Result) -> dict[str, dict[str, Any]]:
    """Declare a parameter whose prior was not stored, by the range of its calibrated values.

    Nothing is drawn from that range, since the values come from the study. It only says that the
    parameter was calibrated, and what sign it has. The name `FROM_KEY` gives all parameters.
    """
    elements: dict[str, dict[str, Any]] = {}
    for key, value in result.best.items():
        if name in (FROM_KEY, stem := key.partition("[")[0]):
            elements.setdefault(stem, {})[key] = value
    if not elements or any(isinstance(v, str) for own in elements.values() for v in own.values()):
        raise InputError(
            f"The parameter {name} held a Python object, which is not stored. Pass it again, as in "
            f"calib.predict(out, model, parameters={{{name!r}: ...}})."
        )
    index = declared.get("index") if isinstance(declared, dict) else None
    return {
        stem: _calibrated_range(best, result) | _vector_shape(best, index)
        for stem, best in elements.items()
    }


def _calibrated_range(best: Mapping[str, float], result: Result) -> dict[str, Any]:
    """The keys `low`, `high` and `integer` for one parameter, or for all of a vector's elements."""
    values = list(best.values())
    integer = isinstance(values[0], int)
    if (table := result.region if result.posterior is None else result.posterior) is not None:
        values += table.filter([parameter_heading(key) for key in best]).to_numpy().ravel().tolist()
    low, high = min(values), max(values)
    if low == high:
        # A range cannot be empty.
        high = high + 1 if integer else float(np.nextafter(high, np.inf))
    return {"low": low, "high": high, "integer": integer}


def _vector_shape(elements: Collection[str], index: list[Any] | None) -> dict[str, Any]:
    """The key `index` or `size` that gives these names to a vector's elements."""
    labels = [name.removesuffix("]").partition("[")[2] for name in elements if "[" in name]
    if index or not labels:
        return {"index": index} if index else {}
    if labels == [str(position) for position in range(len(labels))]:
        return {"size": len(labels)}
    return {"index": labels}
