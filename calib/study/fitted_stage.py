"""Loads a finished study's main stage again, and tells whether its model has changed since.

A study that ran in this process still has its plan. For one that is opened from a folder, only the
main stage's model, parameters and targets are loaded again. Its strategy, its distance and its
priors have done their work, so it does not matter if those lived in a script.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calib.config.components import FROM_PYTHON, changed_model
from calib.config.parameters.building import carried_over
from calib.config.parameters.declarations import FROM_KEY
from calib.config.plan import StageInputs, sized
from calib.config.planner import load_main_stage
from calib.config.study import Resources, StudyConfig
from calib.engine.backends.contract import Backend
from calib.engine.ledger.rows import parameter_heading
from calib.engine.reproducibility import can_change_unseen, changed_output, stored_rows
from calib.errors import InputError
from calib.execution.workers import job_of
from calib.files import file_hash
from calib.priors.space import Space
from calib.problem.problem import Problem
from calib.records import read_relocated_config, stages_in, stages_of
from calib.settings import parse, resolve_path
from calib.study.record import changed_inputs, runnable_config
from calib.study.result import Result, internals_of
from calib.study.reuse.sources import sources_of
from calib.targets.distances import Distance
from calib.user_models.settings import Command, Function
from calib.user_models.sources import function_name, reference_to

_ONLY_FOR_SEARCHING = ("strategy", "distance", "budget", "reuse", "skip_for", "predict")
"""The keys of a stored config, or of its main stage, that are not loaded again."""


@dataclass(frozen=True, eq=False)
class FittedStage:
    """A finished study's main stage, with the model as it is now."""

    result: Result
    config: StudyConfig
    main: StageInputs
    changed_inputs: Sequence[str] = ()
    """The names of the files, or of the function, whose hashes are no longer the study's."""

    @classmethod
    def load(
        cls, result: Result, model: Any = None, redeclared: Collection[str] = ()
    ) -> "FittedStage":
        """Load a study's main stage.

        Args:
            result: The study.
            model: Any model that is given in place of the study's.
            redeclared: The parameters that the caller declares anew.
        """
        if plan := internals_of(result).plan:
            hashes = ((resolve_path(path), digest) for path, digest in plan.inputs.items())
            changed = [f.name for f, then in hashes if f.is_file() and file_hash(f) != then]
            main = _with_function(plan.main, model, plan.config.seed)
            return cls(result, plan.config, main, changed)
        assert result.out
        written = runnable_config(result.out)
        config = parse(StudyConfig, _needed_keys(written, result, model, redeclared))
        main, inputs = load_main_stage(config)
        changed = changed_inputs(result.out, inputs, main.chosen_model.written)
        return cls(result, config, main, changed)

    @cached_property
    def records(self) -> list[dict[str, Any]]:
        """What each stage found, in order."""
        if (internals := internals_of(self.result)).plan:
            return list(internals.stages)
        assert self.result.out
        return stages_in(self.result.out, self.result.summary)

    def changed_output(self, backend: Backend, resources: Resources) -> str | None:
        """Run a stored evaluation again, and describe an output that the model no longer gives."""
        if not can_change_unseen(self.main.model):
            return None
        sources = sources_of(self.result.out or self.result)
        # The last round's own runs come first, and then any that it reused.
        own = [each for each in reversed(sources) if each.seeded is None]
        for source in (*own, *(each for each in sources if each.seeded)):
            if not any(map(len, source.parts())):
                continue
            assert source.origin
            problem = self._problem(source.origin.values)
            stored = stored_rows(problem, source.parts(), source.seeded)
            return changed_output(problem, stored, backend, job_of(problem, resources))
        return None

    def _problem(self, values: Mapping[str, float]) -> Problem:
        """The problem of a round that held these values. It has no distance."""
        main, name = self.main, self.main.config.name
        before = itertools.takewhile(lambda each: each["name"] != name, self.records)
        derived = {key: text for each in before for key, text in each["derived"].items()}
        parameters = []
        for each in carried_over(main.parameters, main.declared, {}, derived):
            if each.is_constant:
                each = replace(each, choices=(self.result.best.get(each.name, each.choices[0]),))
            elif not each.expression and each.name in values:
                each = replace(each, value=values[each.name])
            parameters.append(each)
        repeats = main.config.repeats or self.config.repeats or 1
        return Problem(
            main.model,
            Space(parameters, main.free),
            main.targets,
            Distance("none", main.targets, np.ones(len(main.targets))),
            repeats=repeats if main.model.noisy else 1,
        )


def written_config(result: Result) -> dict[str, Any]:
    """A study's config, as config.yaml has it but with absolute paths."""
    if plan := internals_of(result).plan:
        return dict(plan.written)
    assert result.out
    return read_relocated_config(result.out)


def names_same_model(written: Mapping[str, Any], given: Any) -> bool:
    """Whether a model that is passed again goes by the name of the one that a config records."""
    if isinstance(given, Function):
        given = given.function
    elif isinstance(given, Command):
        given = {"command": given.command}
    if isinstance(given, Mapping):
        naming = {key: given[key] for key in ("name", "command") if key in given}
        same = all(written.get(key) == value for key, value in naming.items())
        return same and names_same_model(written, given.get("function"))
    if given is None:
        return True
    reference = reference_to(given) if callable(given) else str(given)
    return function_name(reference) == function_name(str(written.get("function")))


def _with_function(main: StageInputs, given: Any, seed: int) -> StageInputs:
    """Have a stage run any function that is passed again, since a notebook may have edited it."""
    if not isinstance(main.chosen_model.settings, Function):
        return main
    if isinstance(given, Function):
        given = given.function
    if not callable(given):
        return main
    blueprint = changed_model(main.chosen_model, given, "model", None).settings.load(seed)
    return replace(main, model=sized(blueprint.model, list(main.parameters)))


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
