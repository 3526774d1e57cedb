"""A finished study, as far as a prediction needs it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calib.config.plan import Plan
from calib.config.planner import make_plan
from calib.errors import InputError, listed
from calib.files import file_hash
from calib.records import read_config, relocated, stages_in
from calib.settings import resolve_path
from calib.study import record as folders
from calib.study.result import Result, load

_FROM_PYTHON = "<"
"""Begins what a stored config has in place of an object that lived in a script."""


@dataclass(frozen=True, eq=False)
class Calibration:
    result: Result
    plan: Plan
    """Only its main stage counts."""
    values: Mapping[str, float]
    """Every parameter, as the stages left it."""
    derived: Mapping[str, str]
    notices: list[str]


def finished(source: Any) -> Result:
    if not isinstance(source, Result | str | Path) and not hasattr(source, "__fspath__"):
        kind = type(source).__name__
        raise InputError(f"A prediction starts from a Result or an output folder, not a {kind}.")
    result = source if isinstance(source, Result) else load(source)
    if result.summary.get("waiting"):
        raise InputError(f"The study has not finished. {result.summary['reason']}")
    if result.summary["advice"]:
        raise InputError(
            f"The strategy {result.summary['strategy']} fits nothing, so it has no sets to predict "
            "from."
        )
    if not (result.out or result._study):
        raise InputError("This Result was pickled without its study. Give its output folder.")
    return result


def config_of(result: Result) -> dict[str, Any]:
    """As it was written."""
    if result._study:
        return dict(result._study[0].written)
    assert result.out
    config = read_config(result.out / "config.yaml")
    return dict(relocated(config, result.out))


def calibration_of(result: Result, model: Any, given: Collection[str]) -> Calibration:
    """`model` is any that replaces the study's own, and `given` are parameters declared anew."""
    config, notices = config_of(result), []
    if result._study:
        plan, stages = result._study
        hashes = ((resolve_path(path), digest) for path, digest in plan.inputs.items())
        changed = [file.name for file, then in hashes if file.is_file() and file_hash(file) != then]
    else:
        assert result.out
        stages = stages_in(result.out, result.summary)
        plan = make_plan(_for_predicting(config, result, model, given))
        changed = folders.changed_inputs(result.out, plan)
    if changed and model is None:
        notices.append(
            f"{listed(changed)} changed after the calibration. The prediction is sound only if "
            "what is there now would have given the same fit."
        )
    values, derived = _found(config, stages, notices)
    if not result.summary["converged"]:
        notices.append(f"The calibration did not converge. {result.summary['reason']}")
    return Calibration(result, plan, values, derived, notices)


def _stages(config: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    groups = config.get("stages") or []
    return {each["name"]: each for group in groups for each in group.get("stages") or [group]}


def _found(
    config: Mapping[str, Any], records: list[dict[str, Any]], notices: list[str]
) -> tuple[dict[str, float], dict[str, str]]:
    """What the main stage left, and then each later one that ran the same model."""
    stages = _stages(config)
    own = [stages.get(e["name"]) or stages.get(e["name"].rpartition("_")[0], {}) for e in records]
    last = max(place for place, each in enumerate(own) if each.get("main") or not stages)
    values = dict(records[last]["values"])
    derived = {name: text for each in records[:last] for name, text in each["derived"].items()}
    for stage, record in zip(own[last + 1 :], records[last + 1 :], strict=True):
        if stage.get("model") == own[last].get("model"):
            values |= record["values"]
        elif any(values.get(name, value) != value for name, value in record["values"].items()):
            notices.append(
                f"Stage {record['name']} came after the main stage and had other model settings, "
                "so the prediction does not use what it found."
            )
    return values, derived


def _for_predicting(
    config: dict[str, Any], result: Result, model: Any, given: Collection[str]
) -> dict[str, Any]:
    """Without what only a search needs, which may have lived in a script or have moved."""
    config = config | {"strategy": "random", "budget": None, "reuse": [], "predict": None}
    config["stages"] = [dict(each) for each in _stages(config).values() if each.get("main")]
    stored = config["model"]
    if callable(model) and "function" in stored:
        config["model"] = stored | {"function": model}
    elif model is not None and not isinstance(model, Mapping) and "name" not in stored:
        config["model"] = model
    elif str(stored.get("function")).startswith(_FROM_PYTHON):
        raise InputError(
            "The model lived in a script or notebook. Pass it again from Python, as in "
            "calib.predict(out, model)."
        )
    for level in (config, *config["stages"]):
        level.pop("distance", None)
        level.pop("skip_for", None)
        if str((level.get("likelihood") or {}).get("function")).startswith(_FROM_PYTHON):
            level["likelihood"] = None
        declared = (level.get("parameters") or {}).items()
        pairs = (pair for name, each in declared for pair in _stand_ins(name, each, result, given))
        level["parameters"] = dict(pairs)
    return config


def _stand_ins(
    name: str, declared: Any, result: Result, given: Collection[str]
) -> list[tuple[str, Any]]:
    """The draws take the place of a prior, so any will do for one that was an object in Python."""
    if "<python " not in repr(declared):
        return [(name, declared)]
    if name in given:
        return []
    known = {
        key: value for key, value in result.best.items() if name in ("from", key.partition("[")[0])
    }
    if not known or any(isinstance(each, str) for each in known.values()):
        raise InputError(
            f"The parameter {name} held a Python object, which is not stored. Pass it again, as in "
            f"calib.predict(out, model, parameters={{{name!r}: ...}})."
        )
    stand_ins: dict[str, dict[str, Any]] = {}
    for key, value in known.items():
        stem, _, label = key.removesuffix("]").partition("[")
        # A scale of the likelihood must have a prior without negative values.
        prior = "expon()" if value > 0 else "norm()"
        own = stand_ins.setdefault(stem, {"prior": prior, "integer": isinstance(value, int)})
        if label:
            own["index"] = [*own.get("index", []), label]
    for own in stand_ins.values():
        if isinstance(declared, dict) and declared.get("index"):
            own["index"] = declared["index"]
        elif "index" in own and own["index"] == [*map(str, range(len(own["index"])))]:
            own["size"] = len(own.pop("index"))
    return list(stand_ins.items())
