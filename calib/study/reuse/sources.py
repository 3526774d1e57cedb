"""Reads the runs that `reuse` names, and tells what model and what priors made them.

A source is a table or an earlier study. Only a study has an `Origin`, and records of how its runs
were drawn.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from calib.arrays import Bools, Floats, Ints
from calib.config.parameters.building import build_parameters, free_names
from calib.config.parameters.pairing import paired_constraints
from calib.config.plan import MODEL_FUNCTION, Plan
from calib.config.study import StageConfig, StudyConfig, scales_in
from calib.engine.backends.contract import Simulated
from calib.engine.ledger.rows import RESERVED, parameter_heading
from calib.engine.ledger.storage import proposals_in, tables_in
from calib.errors import CalibError, InputError, listed
from calib.execution.folder import REUSED
from calib.execution.run_tables import outputs_in, read_runs, with_targets
from calib.files import file_hash, read_json, write_json
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.records import (
    STUDY,
    main_stage_folders,
    read_relocated_config,
    read_study_record,
    relocation_of,
    stages_of,
)
from calib.relocation import Relocation
from calib.settings import parse
from calib.study.result import Result, internals_of

RECORD = "reused.json"
"""The file, in a stage's `REUSED` folder, that says where its runs came from."""
_ROWS_AT_ONCE = 65_536
_HARMLESS_SETTINGS = ("noisy", "timeout", "folder", "files", "block", "jacobian")
"""A model may differ in these settings and still be the same model."""
_PRIOR_KEYS = ("parameters", "constraints", "free")
_PROBES = 4096
"""Two priors count as the same if they agree at this many random points."""


@dataclass(frozen=True)
class Origin:
    """The study that made some runs."""

    config: Mapping[str, Any]
    inputs: Mapping[str, str]
    """The hashes of its files and functions."""
    values: Mapping[str, float]
    """Every parameter after its main stage, and so also those that it held fixed."""

    @property
    def priors(self) -> dict[str, Any]:
        """Its priors as plain data, from which `earlier_space` can build them again."""
        stage = _main_stage(self.config)
        return {
            "top": {key: self.config.get(key) for key in _PRIOR_KEYS if self.config.get(key)},
            "stage": {key: stage[key] for key in _PRIOR_KEYS if stage.get(key)},
            "inputs": sorted(self.inputs.values()),
        }


@dataclass(frozen=True, eq=False)
class RunSource:
    """Earlier runs: either a `table`, or the `parts` of a study's ledger."""

    name: str
    table: Path | pd.DataFrame | None = None
    parts: Callable[[], Iterable[pa.Table]] = tuple
    origin: Origin | None = None
    draws: Sequence[ProposalRecord] = ()
    """How the runs were drawn, as far as that is known."""
    priors: Sequence[dict[str, Any]] = ()
    """For each of the `draws`, the `Origin.priors` that held at the time."""
    seeded: int | None = None
    """Of runs that a study itself reused, how many, from the first, their seeds reproduce."""


class EarlierRuns(NamedTuple):
    """A part of a source, in the terms of the present problem."""

    points: Floats
    seeds: Ints
    """-1 where the seed is unknown."""
    outputs: Simulated
    unusable: dict[str, Bools]
    """The rows that are of another model, by a clause that says why."""


class UnknownPriors(Exception):
    """Earlier priors cannot be built again, or are over other parameters."""


def sources_of(given: Path | pd.DataFrame | Result | str) -> list[RunSource]:
    """Open an entry of `reuse`. A study has a source for each round, and one for what it reused."""
    if isinstance(given, str):
        raise InputError(f"reuse: {given} lived in Python. Name a folder or a table instead.")
    if isinstance(given, Result):
        return list(internals_of(given).runs)
    if not isinstance(given, Path):
        return [RunSource("a DataFrame", given)]
    if not given.exists():
        raise InputError(f"reuse: there is no folder or table {given}.")
    if not given.is_dir():
        return [RunSource(str(given), given)]
    record, config = read_study_record(given), read_relocated_config(given)
    sources = []
    for name in main_stage_folders(config):
        file = given / name / "stage.json"
        stage = read_json(file) if file.exists() else {}
        # An interrupted stage has recorded only the values that it held.
        values = stage.get("values") or stage.get("held", {})
        origin = Origin(config, record["inputs"], values)
        for folder in (given / name / REUSED, given / name):
            draws, file = proposals_in(folder / "evaluations"), folder / RECORD
            reused = read_reused(folder) if file.exists() else {}
            priors = reused.get("priors", [None] * len(draws))
            parts = partial(tables_in, folder / "evaluations")
            source = study_source(str(given), parts, origin, draws, priors)
            sources.append(replace(source, seeded=reused.get("seeded")))
    return sources


def write_reused(folder: Path, record: Mapping[str, Any]) -> None:
    """Write the `RECORD` of a stage's reused runs, with its paths relative to the study."""
    move = _relocation_above(folder)
    counts = {move.relative_text(name): count for name, count in record["counts"].items()}
    write_json(
        folder / RECORD, {**record, "priors": move.relative(record["priors"]), "counts": counts}
    )


def read_reused(folder: Path) -> dict[str, Any]:
    """Read the `RECORD` of a stage's reused runs, with the paths that hold now."""
    move, record = _relocation_above(folder), read_json(folder / RECORD)
    # Release 2 stored this, and nothing needs it.
    record.pop("relabelled", None)
    counts = {move.absolute(name): count for name, count in record["counts"].items()}
    return {**record, "priors": move.absolute(record["priors"]), "counts": counts}


def _relocation_above(folder: Path) -> Relocation:
    return relocation_of(next(each for each in folder.parents if (each / STUDY).is_file()))


def study_source(
    name: str,
    parts: Callable[[], Iterable[pa.Table]],
    origin: Origin,
    draws: Sequence[ProposalRecord],
    priors: Sequence[dict[str, Any] | None],
) -> RunSource:
    """A ledger as a source. An entry of None among the `priors` stands for the study's own."""
    filled = [each or origin.priors for each in priors]
    return RunSource(name, parts=parts, origin=origin, draws=draws, priors=filled)


def read_source(source: RunSource, problem: Problem) -> Iterator[EarlierRuns]:
    """Read a source part by part, with its outputs aligned to the present targets."""
    space, origin, where = problem.space, source.origin, f"reuse: {source.name}"
    held = [each for each in space.parameters if each not in space.free + space.derived]
    values = origin.values if origin else {}
    inputs = {*RESERVED, *map(parameter_heading, (*space.all_names, *values))}
    for table in _frames(source, problem, held):
        columns = {each.name: _column(table, each, values) for each in (*space.free, *held)}
        if missing := [name for name in space.names if columns[name] is None]:
            raise InputError(f"{where} has no values of the parameter {missing[0]!r}.")
        unusable = {
            f"have another value of {each.name}": ~np.isclose(column, each.start, rtol=1e-8, atol=0)
            for each in held
            if (column := columns[each.name]) is not None
        }
        if origin:
            unusable |= _of_another_model(table, origin, problem)
        # In a user's table, a column that is named after a target is that output, whatever else has
        # the name. A ledger would have given it the prefix "output.".
        runs = outputs_in(table, inputs if origin else inputs - set(problem.targets.names))
        runs.names = tuple(_output_name(heading, inputs) for heading in runs.names)
        if origin:
            # A run that the earlier distance could not score may serve the present one.
            has_output = np.asarray(np.isfinite(runs.values).any(axis=1))
            runs.errors = {row: cause for row, cause in runs.errors.items() if not has_output[row]}
        if len(runs.errors) < len(table):
            runs = with_targets(runs, problem.targets, where, from_study=bool(origin))
        has_seeds = "seed" in table and table["seed"].dtype.kind in "fi"
        seeds = table["seed"].fillna(-1) if has_seeds else np.full(len(table), -1)
        points = np.column_stack([columns[name] for name in space.names])
        yield EarlierRuns(points, np.asarray(seeds, dtype=np.int64), runs, unusable)


def model_difference(origin: Origin, plan: Plan) -> str | None:
    """Say in a clause how the model that made some runs differs from the plan's, if it does."""
    if is_external(plan.main.model):
        return None
    # Outputs can be summed or interpolated anew, but not shifted or stretched anew.
    moves_in_time = any(row.timing for row in plan.main.targets.every_row)
    for key in ("repeats", "align") if moves_in_time else ("repeats",):
        was = _main_stage(origin.config).get(key) or origin.config.get(key)
        present = _main_stage(plan.written).get(key) or plan.written.get(key)
        if (was or 1) != (present or 1):
            return f"{key} was {was or 'not set'}, and is {present or 'not set'}"
    # Functions that were both passed from Python are compared by their fingerprints.
    fingerprinted = MODEL_FUNCTION in origin.inputs and MODEL_FUNCTION in plan.inputs
    if fingerprinted and origin.inputs[MODEL_FUNCTION] != plan.inputs[MODEL_FUNCTION]:
        return "its function, or data that the function refers to, differs"
    then, now = _main_model(origin.config), _main_model(plan.written)
    keys = (then.keys() & now.keys()) - set(_HARMLESS_SETTINGS)
    if fingerprinted:
        keys.discard("function")
    keys |= (then.keys() ^ now.keys()) & {"function", "command", "name", "external"}
    for key in sorted(keys):
        if without_folders(then.get(key)) != without_folders(now.get(key)):
            return f"model.{key} was {then.get(key)!r}, and is {now.get(key)!r}"
    # The rest of a fingerprinted function's file is free to change.
    own_file = str(now.get("function")).rpartition(":")[0] if fingerprinted else ""
    files = [file for file in plan.main.blueprint.inputs if str(file) != own_file]
    changed = [file.name for file in files if file_hash(file) not in origin.inputs.values()]
    return f"{listed(changed)} has changed" if changed else None


def without_folders(value: Any) -> Any:
    """Cut each absolute path in a config down to its file's name, so that a project may move."""
    if isinstance(value, dict):
        return {key: without_folders(each) for key, each in value.items()}
    if isinstance(value, list):
        return [without_folders(each) for each in value]
    return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else value


def earlier_space(priors: Mapping[str, Any], plan: Plan, present: Space) -> Space | None:
    """Build an `Origin.priors` over the present parameters. None means that they are the present.

    Raises:
        UnknownPriors: If they cannot be built, so that the runs' density is unknown.
    """
    blueprint = plan.main.blueprint
    try:
        top = parse(StudyConfig, priors["top"])
        stage = parse(StageConfig, {"name": "main", **priors["stage"]})
        scales = scales_in(plan.config)
        built = build_parameters(blueprint, top.parameters, stage.parameters, scales=scales)
    except CalibError:
        # A prior that was an object in Python is known only by its fingerprint.
        now = Origin(plan.written, plan.inputs, {}).priors
        if all(priors[level] == now[level] for level in ("top", "stage")):
            return None
        raise UnknownPriors from None
    if any(file_hash(file) not in priors["inputs"] for file in built.files):
        raise UnknownPriors
    free = free_names(stage.free or top.free, built.parameters, blueprint.groups)
    held = {each.name: each for each in present.parameters if each.name not in present.names}
    parameters = [
        each if each.name in free or each.expression else held.get(each.name, each)
        for each in built.parameters
    ]
    space = Space(parameters, free, paired_constraints(top.constraints, parameters))
    if _kinds(space) != _kinds(present):
        raise UnknownPriors
    unit = np.random.default_rng(0).random((_PROBES, len(space)))
    points = present.from_unit(unit)
    same_quantiles = np.allclose(space.from_unit(unit), points, rtol=1e-12, atol=0)
    if same_quantiles and (space.allowed(points) == present.allowed(points)).all():
        return None
    return space


def _kinds(space: Space) -> list[tuple[Any, ...]]:
    return [(each.name, each.discrete, each.choices) for each in space.free]


def _main_stage(config: Mapping[str, Any]) -> Mapping[str, Any]:
    return next((stage for stage in stages_of(config) if stage.get("main")), {})


def _main_model(config: Mapping[str, Any]) -> dict[str, Any]:
    return {**config["model"], **(_main_stage(config).get("model") or {})}


def _frames(source: RunSource, problem: Problem, held: list[Parameter]) -> Iterator[pd.DataFrame]:
    """A source's rows in parts, each with its causes of failure in `attrs["errors"]`."""
    if source.table is None:
        for part in filter(len, source.parts()):
            frame = part.to_pandas()
            frame.attrs["errors"] = part["error"].to_pylist()
            yield frame
        return
    kinds = {each.name: "auto" if each.choices else "number" for each in problem.space.free}
    optional = dict.fromkeys([each.name for each in held], "auto")
    table = read_runs(source.table, kinds, optional, problem.targets)
    errors = table.attrs.pop("errors")
    for start in range(0, len(table), _ROWS_AT_ONCE):
        frame = table[start : start + _ROWS_AT_ONCE]
        frame.attrs["errors"] = errors[start : start + _ROWS_AT_ONCE]
        yield frame


def _column(table: pd.DataFrame, parameter: Parameter, held: Mapping[str, float]) -> Any:
    """A parameter's value in each run, with NaN for one that it cannot take. None if unknown."""
    headings = (parameter_heading(parameter.name), parameter.name)
    if (heading := next((each for each in headings if each in table), None)) is None:
        return np.full(len(table), held[parameter.name]) if parameter.name in held else None
    if not parameter.choices:
        return pd.to_numeric(table[heading], errors="coerce").to_numpy(dtype=float)
    return parameter.encode(table[heading].tolist())


def _of_another_model(table: pd.DataFrame, origin: Origin, problem: Problem) -> dict[str, Bools]:
    """Mark the rows of a ledger that vary a parameter which is gone, or have another size."""
    declared = origin.config.get("parameters")
    declared = declared if isinstance(declared, dict) else {}
    derived = {
        name for name, each in declared.items() if isinstance(each, dict) and each.get("derive")
    }
    unusable = {
        f"vary {name}, which is no parameter here": table[name].notna().to_numpy()
        for name in origin.values
        if name in table
        and name not in problem.space.all_names
        and derived.isdisjoint((name, name.partition("[")[0]))
    }
    if "size" in table:
        unusable["have another size"] = table["size"].to_numpy() != problem.model.size
    return unusable


def _output_name(heading: str, inputs: set[str]) -> str:
    """Undo the prefix that a ledger gives to an output whose name an input has too."""
    name = heading.removeprefix("output.")
    return name if name in inputs else heading
