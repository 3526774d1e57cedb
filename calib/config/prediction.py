"""The `predict` key: what to run over the calibrated sets. See docs/reference/predictions.md."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any

import pydantic
from pydantic import Field, NonNegativeFloat, PositiveInt

from calib import limits
from calib.config.components import ChosenModel, changed_model, dump
from calib.config.parameters.declarations import DeclaredParameters
from calib.config.parameters.shorthands import plain
from calib.problem.blueprint import ModelSettings
from calib.settings import Locate, Settings

MODEL = "model"
"""The key, among a scenario's changes, of those to the model's settings."""


def _read_scenarios(given: Any) -> Any:
    if given is None or (isinstance(given, Mapping) and not given):
        return {"baseline": {}}
    if not isinstance(given, Mapping):
        raise ValueError("give each scenario's changes by its name, as in {usual: {}, treat: {…}}")
    limits.check("the prediction", len(given), limits.SCENARIOS, "scenarios", "Give fewer.")
    return {str(name): _read_changes(str(name), each) for name, each in given.items()}


def _read_changes(scenario: str, given: Any) -> dict[str, Any]:
    """One scenario's changes, by parameter, with any to the model's settings under `MODEL`."""
    if hasattr(given, "to_dict"):
        given = given.to_dict()
    given = given or {}
    if not isinstance(given, Mapping) or not scenario.strip():
        raise ValueError(
            f"{scenario!r} needs a name, and new values by parameter, or {{}} for none"
        )
    changes: dict[str, Any] = {}
    for key, value in given.items():
        name = str(key)
        if name.startswith(f"{MODEL}."):
            changes.setdefault(MODEL, {})[name.removeprefix(f"{MODEL}.")] = value
        elif name == "parameters" and isinstance(value, Mapping):
            changes |= plain(dict(value))
        else:
            changes[name] = value if name == MODEL else plain(value)
    return changes


def _as_list(given: Any) -> Any:
    if not hasattr(given, "__len__"):
        return [given]
    limits.check("the list", len(given), limits.THRESHOLDS, "thresholds", "Give fewer.")
    return plain(given)


class PredictSettings(Settings):
    """What `calib predict` runs over the study's calibrated sets."""

    scenarios: Annotated[dict[str, dict[str, Any]], pydantic.BeforeValidator(_read_scenarios)] = (
        Field(default_factory=lambda: _read_scenarios(None))
    )
    """What each scenario changes, by its name. The others are compared with the first."""
    parameters: DeclaredParameters = Field(default_factory=dict)
    """Parameters that were not calibrated: new ones, or fixed ones that get a prior or a value."""
    model: Any = None
    """Another model, or changes to the settings of the study's, for every scenario."""
    draws: PositiveInt = 1000
    """How many parameter sets each scenario runs."""
    repeats: PositiveInt = 1
    """Runs of each set. Several tell the model's noise from the parameters' uncertainty."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The seed of the draws and of the model's runs."""
    cost: str | None = None
    """The output that is a cost. By default, any that is named `cost`."""
    effect: str | None = None
    """The output that is the benefit. By default, any that is named `effect`."""
    thresholds: Annotated[list[NonNegativeFloat], pydantic.BeforeValidator(_as_list)] = Field(
        default_factory=list
    )
    """Values of the willingness to pay for a unit of effect."""

    @cached_property
    def used_in_scenarios(self) -> set[str]:
        """The names of those of `parameters` that a scenario mentions."""
        text = repr(self.scenarios)
        return {name for name in self.parameters if name in text}


def written_prediction(
    predict: PredictSettings, model: ChosenModel, locate: Locate | None
) -> dict[str, Any]:
    """The `predict` key for config.yaml, with its models validated and their paths absolute."""
    written = dump(predict, defaults=False)
    if predict.model is not None:
        model = changed_model(model, predict.model, "predict.model", locate)
        written[MODEL] = _written_changes(predict.model, model)
    for name, changes in predict.scenarios.items():
        if names_a_model(changes.get(MODEL)):
            own = changed_model(model, changes[MODEL], f"predict.scenarios.{name}.model", locate)
            written["scenarios"][name][MODEL] = _written_changes(changes[MODEL], own)
    return written


def _written_changes(changes: Any, changed: ChosenModel) -> dict[str, Any]:
    """Only the settings that changed; or all, for a new model or for a command with its folder."""
    if isinstance(changes, Mapping) and "command" not in changes:
        return {key: changed.written[key] for key in changes if key in changed.written}
    return dict(changed.written)


def names_a_model(given: Any) -> bool:
    """Whether a scenario's `model` means the model, and not a parameter that has this name."""
    by_file = isinstance(given, str) and ":" in given
    return by_file or callable(given) or isinstance(given, Mapping | ModelSettings)
