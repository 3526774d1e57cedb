"""The strategy of a study that names none."""

from collections.abc import Mapping
from typing import Any

from calib import catalog
from calib.config.study import StudyConfig, every_stage
from calib.config.targets.distance import DistanceSettings
from calib.problem.model import Model, UserModel
from calib.strategies.auto import Auto
from calib.targets.likelihood.whole import Likelihood


def named_strategy(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """Settings that are given to no strategy, or that `auto` does not have, are those of smc."""
    if settings.get("name") != "auto":
        return settings if "_target_" in settings else {"name": "smc", **settings}
    others = {*settings} - {"name", "_target_", *catalog.REMARKS, *Auto.model_fields}
    return {"name": "smc", **{key: settings[key] for key in sorted(others)}} if others else settings


def default_auto(
    config: StudyConfig, model: Model, likelihood: Likelihood, distance: DistanceSettings | None
) -> dict[str, str] | None:
    """The settings of `auto`, if a study names no strategy and smc would not do."""
    # Which stages run was settled under the name smc.
    skips = {name for stage in every_stage(config.stages) for name in stage.skip_for}
    if config.strategy or skips & {"smc", "auto"}:
        return None
    if likelihood.stated:
        return {"name": "auto"}
    if likelihood.lacking or (distance and distance.name != "standard_error"):
        return None
    # Only a run can show that a user's model has noise.
    unknown = isinstance(model, UserModel) or not model.noisy
    return {"name": "auto", "if_noisy": "smc"} if unknown else None
