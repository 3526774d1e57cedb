"""The `predict` key: what to run over the calibrated sets. See docs/reference/predictions.md."""

from collections.abc import Mapping
from typing import Annotated, Any

import pydantic
from pydantic import Field, NonNegativeFloat, PositiveInt

from calib.config.components import changed_model, dump
from calib.config.parameters.declarations import DeclaredParameters
from calib.config.parameters.shorthands import plain
from calib.problem.blueprint import ModelSettings
from calib.settings import Locate, Settings

MODEL = "model"
"""Among a scenario's changes, the key of those to the model's settings."""


def _scenarios(given: Any) -> Any:
    if given is None or (isinstance(given, Mapping) and not given):
        return {"baseline": {}}
    if not isinstance(given, Mapping):
        raise ValueError("give each scenario's changes by its name, as in {usual: {}, treat: {…}}")
    return {str(name): _changes(str(name), each) for name, each in given.items()}


def _changes(scenario: str, given: Any) -> dict[str, Any]:
    given = getattr(given, "to_dict", lambda: given)() or {}
    if not isinstance(given, Mapping) or not scenario.strip():
        raise ValueError(
            f"{scenario!r} needs a name, and new values by parameter, or {{}} for none"
        )
    changes: dict[str, Any] = {}
    for key, value in given.items():
        if (name := str(key)).startswith(f"{MODEL}."):
            changes.setdefault(MODEL, {})[name.removeprefix(f"{MODEL}.")] = value
        elif name == "parameters" and isinstance(value, Mapping):
            changes |= plain(dict(value))
        else:
            changes[name] = value if name == MODEL else plain(value)
    return changes


class PredictSettings(Settings):
    scenarios: Annotated[dict[str, dict[str, Any]], pydantic.BeforeValidator(_scenarios)] = Field(
        default_factory=lambda: _scenarios(None)
    )
    parameters: DeclaredParameters = Field(default_factory=dict)
    """Those that were not calibrated: new ones, or fixed ones that get a prior or another value."""
    model: Any = None
    """Another model, or changes to the settings of the study's, for every scenario."""
    draws: PositiveInt = 1000
    repeats: PositiveInt = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    cost: str | None = None
    effect: str | None = None
    """Outputs to compare for cost-effectiveness. By default, any that have just these names."""
    thresholds: Annotated[
        list[NonNegativeFloat],
        pydantic.BeforeValidator(
            lambda given: plain(given) if hasattr(given, "__len__") else [given]
        ),
    ] = Field(default_factory=list)
    """Of the willingness to pay for a unit of effect."""


def written_prediction(
    predict: PredictSettings, record: Mapping[str, Any], model: ModelSettings, locate: Locate | None
) -> dict[str, Any]:
    """The `predict` key with its models checked, and their files named wherever it is read."""

    def checked(changes: Any, where: str) -> tuple[Any, dict[str, Any], ModelSettings]:
        whole, settings = changed_model(record, model, changes, where, locate)
        keys = changes if isinstance(changes, Mapping) and "command" not in changes else whole
        return {key: whole[key] for key in keys if key in whole}, whole, settings

    written = dump(predict, defaults=False)
    if predict.model is not None:
        written[MODEL], record, model = checked(predict.model, "predict.model")
    for name, changes in predict.scenarios.items():
        if names_a_model(changes.get(MODEL)):
            where = f"predict.scenarios.{name}.model"
            written["scenarios"][name][MODEL] = checked(changes[MODEL], where)[0]
    return written


def names_a_model(given: Any) -> bool:
    """Otherwise it is the value of a parameter that is called `model`."""
    by_file = isinstance(given, str) and ":" in given
    return by_file or callable(given) or isinstance(given, Mapping | ModelSettings)
