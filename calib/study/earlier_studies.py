"""Warns if a study builds on an earlier one whose model, or its data, has changed since.

An earlier study may give its posterior as a prior, or its result to a stage with `from`. Its model
is run only if the present study names the same one, so that no other code is run unasked.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from calib.config.plan import MODEL_FUNCTION, Plan
from calib.engine.backends.contract import Backend
from calib.engine.reproducibility import can_change_unseen
from calib.errors import CalibError, listed
from calib.study.fitted_stage import FittedStage, names_same_model, written_config
from calib.study.result import Result, internals_of


def stale_source_warnings(plan: Plan, backend: Backend) -> list[str]:
    """Warn of each earlier study whose result its model might no longer give."""
    warnings = []
    for source, is_prior in _earlier_studies(plan):
        # One that can no longer be loaded cannot be checked, and its stored result still stands.
        with suppress(CalibError):
            result = Result.load(source) if isinstance(source, Path) else source
            if change := _change(plan, result, backend, is_prior):
                title = f"the study in {result.out}" if result.out else "an earlier study"
                warnings.append(
                    f"{'The prior' if is_prior else 'A stage'} comes from {title}, whose model or "
                    f"data has changed since: {change}. Unless that is meant, run that study again."
                )
    return warnings


def _earlier_studies(plan: Plan) -> Iterator[tuple[Any, bool]]:
    """Give each folder or `Result` that the plan builds on, and whether it serves as a prior."""
    stages = [stage.config for stage in plan.stages]
    declared = (each for level in (plan.config, *stages) for each in level.parameters.values())
    for source in dict.fromkeys(each.source for each in declared if each.source is not None):
        if isinstance(source, Path) or source.out or internals_of(source).plan:
            yield source, True
    for source in dict.fromkeys(stage.source for stage in stages if stage.source):
        yield source, False


def _change(plan: Plan, result: Result, backend: Backend, is_prior: bool) -> str | None:
    present = plan.main.chosen_model.settings
    is_same = can_change_unseen(plan.main.model)
    is_same = is_same and names_same_model(written_config(result)["model"], present)
    # The planner has compared the files of a stage's source.
    if not (is_same or is_prior):
        return None
    function = getattr(present, "function", None)
    fitted = FittedStage.load(result, function if is_same and callable(function) else None)
    of_model = {file.name for file in fitted.main.blueprint.inputs}
    if files := [name for name in fitted.changed_inputs if name in of_model]:
        return listed(files) if is_prior else None
    # The stored outputs are known by the targets' names, so those must be as they were.
    if not is_same or set(fitted.changed_inputs) - {MODEL_FUNCTION}:
        return None
    return fitted.changed_output(backend, plan.config.resources)
