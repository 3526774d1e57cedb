"""What made a study's runs: whether it was the present model, and under which priors."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calib.config.parameters.building import build_parameters, free_names
from calib.config.plan import MODEL_FUNCTION, Plan
from calib.config.study import StageConfig, StudyConfig, scales_in
from calib.errors import CalibError, listed
from calib.files import file_hash
from calib.priors.expressions import Expression
from calib.priors.space import Space
from calib.problem.model import is_external
from calib.settings import parse
from calib.targets.targets import Targets

_INCIDENTAL = ("noisy", "timeout", "folder", "files", "block", "jacobian")
_OF_PRIORS = ("parameters", "constraints", "free")


@dataclass(frozen=True)
class Origin:
    config: Mapping[str, Any]
    inputs: Mapping[str, str]
    values: Mapping[str, float]
    """Every parameter after the main stage, and so also those that it held."""
    keys: Mapping[str, list[str] | None] = field(default_factory=dict)
    """See `keys_of`."""

    @property
    def priors(self) -> dict[str, Any]:
        """All that `space_of` needs, as plain data."""
        stage = _main_stage(self.config)
        return {
            "top": {key: self.config.get(key) for key in _OF_PRIORS if self.config.get(key)},
            "stage": {key: stage[key] for key in _OF_PRIORS if stage.get(key)},
            "inputs": sorted(self.inputs.values()),
        }


def keys_of(targets: Targets) -> dict[str, list[str] | None]:
    """The keys by which each series of targets names its outputs; None for positions."""
    rows = (row for row in targets.every_row if row.labels)
    return {row.series: None if row.columns is None else list(row.columns) for row in rows}


def _main_stage(config: Mapping[str, Any]) -> Mapping[str, Any]:
    stages = [each for group in config.get("stages", []) for each in group.get("stages") or [group]]
    return next((each for each in stages if each.get("main")), {})


def model_difference(origin: Origin, plan: Plan) -> str | None:
    """How the model that made these runs differs from the plan's, as a clause."""
    if is_external(plan.main.model):
        return None
    then, now = (
        {**each["model"], **(_main_stage(each).get("model") or {})}
        for each in (origin.config, plan.written)
    )
    for key in ("repeats", "align"):
        was, it = (_main_stage(e).get(key) or e.get(key) for e in (origin.config, plan.written))
        # Outputs can be aligned anew, but not moved anew in time.
        counts = key == "repeats" or any(row.timing for row in plan.main.targets.every_row)
        if counts and (was or 1) != (it or 1):
            return f"{key} was {was or 'not set'}, and is {it or 'not set'}"
    by_value = MODEL_FUNCTION in origin.inputs and MODEL_FUNCTION in plan.inputs
    if by_value and origin.inputs[MODEL_FUNCTION] != plan.inputs[MODEL_FUNCTION]:
        return "its function, or data that the function refers to, differs"
    keys = {key for key in then.keys() & now.keys() if key not in _INCIDENTAL}
    keys -= {"function"} if by_value else set()
    keys |= (then.keys() ^ now.keys()) & {"function", "command", "name", "external"}
    if changed := sorted(
        key for key in keys if without_folders(then.get(key)) != without_folders(now.get(key))
    ):
        return f"model.{changed[0]} was {then.get(changed[0])!r}, and is {now.get(changed[0])!r}"
    # A function that is known by its value may share its file with other things.
    home = str(now.get("function")).rpartition(":")[0] if by_value else ""
    files = [file for file in plan.main.blueprint.inputs if str(file) != home]
    changed = [file.name for file in files if file_hash(file) not in origin.inputs.values()]
    return f"{listed(changed)} has changed" if changed else None


def without_folders(value: Any) -> Any:
    """Files count by their content, and not by where they lie."""
    if isinstance(value, dict):
        return {key: without_folders(each) for key, each in value.items()}
    if isinstance(value, list):
        return [without_folders(each) for each in value]
    return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else value


class UnknownPriors(Exception):
    """Earlier priors cannot be built again, or are over other parameters."""


def space_of(priors: Mapping[str, Any], plan: Plan, present: Space) -> Space | None:
    """Earlier `Origin.priors` over the present parameters; None if they are the present ones."""
    now = Origin(plan.written, plan.inputs, {}).priors
    try:
        top = parse(StudyConfig, priors["top"])
        own = parse(StageConfig, {"name": "main", **priors["stage"]})
        levels, scales = (top.parameters, own.parameters), scales_in(plan.config)
        built = build_parameters(plan.main.blueprint, *levels, scales=scales)
    except CalibError:
        # A prior that was an object in Python is known only by its fingerprint.
        if all(priors[key] == now[key] for key in ("top", "stage")):
            return None
        raise UnknownPriors from None
    if any(file_hash(file) not in priors["inputs"] for file in built.files):
        raise UnknownPriors
    free = free_names(own.free or top.free, built.parameters, plan.main.blueprint.groups)
    held = {each.name: each for each in present.parameters if each.name not in present.names}
    parameters = [
        each if each.name in free or each.expression else held.get(each.name, each)
        for each in built.parameters
    ]
    space = Space(parameters, free, tuple(map(Expression, top.constraints)))
    kinds = (
        [(each.name, each.discrete, each.choices) for each in s.free] for s in (space, present)
    )
    if next(kinds) != next(kinds):
        raise UnknownPriors
    unit = np.random.default_rng(0).random((4096, len(space)))
    points = present.from_unit(unit)
    same = np.allclose(space.from_unit(unit), points, rtol=1e-12, atol=0)
    return None if same and (space.allowed(points) == present.allowed(points)).all() else space
