"""What made a study's runs: whether it was the present model, and under which priors."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from calib.arrays import Bools, Floats, Ints
from calib.config.parameters.building import build_parameters, free_names
from calib.config.plan import MODEL_FUNCTION, Plan
from calib.config.study import StageConfig, StudyConfig, scales_in
from calib.engine.ledger import drawn_in, tables_in
from calib.engine.rows import RESERVED, parameter_heading
from calib.engine.work import Simulated
from calib.errors import CalibError, InputError, listed
from calib.execution.run_tables import outputs_in, read_runs, with_targets
from calib.files import file_hash, read_json
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.records import read_config, read_study_record, relocated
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


REUSED, RECORD = "_reused", "reused.json"
"""In a stage's folder: the runs that it took in, and their record."""
_ROWS_AT_ONCE = 65_536


@dataclass(frozen=True, eq=False)
class RunSource:
    name: str
    table: Path | pd.DataFrame | None = None
    parts: Callable[[], Iterable[pa.Table]] = tuple
    """For a study: its ledger."""
    origin: Origin | None = None
    draws: Sequence[ProposalRecord] = ()
    priors: Sequence[dict[str, Any]] = ()
    """For each of `draws`."""


def sources_of(given: Any) -> list[RunSource]:
    """A study is several sources if it reused runs itself, or repeated its main stage."""
    if isinstance(given, str):
        raise InputError(f"reuse: {given} lived in Python. Name a folder or a table instead.")
    if isinstance(given, pd.DataFrame):
        return [RunSource("a DataFrame", given)]
    if not isinstance(given, Path):
        return list(given._origin or ())
    if not given.exists():
        raise InputError(f"reuse: there is no folder or table {given}.")
    if not given.is_dir():
        return [RunSource(str(given), given)]
    record, config = read_study_record(given), relocated(read_config(given / "config.yaml"), given)
    groups = [(g, s) for g in config.get("stages", []) for s in g.get("stages") or [g]]
    places = [
        given / (f"{stage['name']}_{turn}" if group.get("repeat", 1) > 1 else stage["name"])
        for group, stage in groups
        if stage.get("main")
        for turn in range(1, group.get("repeat", 1) + 1)
    ]
    sources = []
    for place in places or [given]:
        stage = read_json(place / "stage.json") if (place / "stage.json").exists() else {}
        values = stage.get("values") or stage.get("held", {})
        origin = Origin(config, record["inputs"], values, record.get("keys", {}))
        for home in (place / REUSED, place):
            draws, file = drawn_in(folder := home / "evaluations"), home / RECORD
            priors = read_json(file)["priors"] if file.exists() else [None] * len(draws)
            sources.append(of_study(str(given), partial(tables_in, folder), origin, draws, priors))
    return sources


def of_study(
    name: str,
    parts: Callable[[], Iterable[pa.Table]],
    origin: Origin,
    draws: Sequence[ProposalRecord],
    priors: Sequence[dict[str, Any] | None],
) -> RunSource:
    """A prior of None is the study's own."""
    return RunSource(name, None, parts, origin, draws, [each or origin.priors for each in priors])


def unpacked(
    source: RunSource, problem: Problem
) -> Iterator[tuple[Floats, Ints, Simulated, dict[str, Bools]]]:
    """Points, seeds (-1 if unknown), outputs, and by the reason, the rows of another model."""
    space, where = problem.space, f"reuse: {source.name}"
    held = [each for each in space.parameters if each not in space.free + space.derived]
    values = source.origin.values if source.origin else {}
    for table in _frames(source, problem, held):
        columns = {each.name: _numbers(table, each, values) for each in (*space.free, *held)}
        if missing := [name for name in space.names if columns[name] is None]:
            raise InputError(f"{where} has no values of the parameter {missing[0]!r}.")
        unlike = {
            f"have another value of {each.name}": ~np.isclose(given, each.start, 1e-8, 0)
            for each in held
            if (given := columns[each.name]) is not None
        }
        if source.origin:
            gone = [name for name in values if name not in space.all_names and name in table]
            unlike |= {
                f"vary {name}, which is no parameter here": table[name].notna().to_numpy()
                for name in gone
                if name not in _derived(source.origin)
            }
        if source.origin and "size" in table:
            unlike["have another size"] = table["size"].to_numpy() != problem.model.size
        apart = {*RESERVED, *map(parameter_heading, (*space.all_names, *values))}
        runs = outputs_in(table, [*(apart - {*(() if source.origin else problem.targets.names)})])
        runs.names = tuple(_output_name(name, apart) for name in runs.names)
        if source.origin:
            # A run that the earlier distance could not score may serve the present one.
            gave = np.asarray(np.isfinite(runs.values).any(axis=1))
            runs.errors = {row: cause for row, cause in runs.errors.items() if not gave[row]}
        if len(runs.errors) < len(table):
            runs = with_targets(runs, problem.targets, where, afresh=bool(source.origin))
        numbered = "seed" in table and table["seed"].dtype.kind in "fi"
        seeds = table["seed"].fillna(-1) if numbered else np.full(len(table), -1)
        points = np.column_stack([columns[name] for name in space.names])
        yield points, np.asarray(seeds, dtype=np.int64), runs, unlike


def _derived(origin: Origin) -> set[str]:
    declared = origin.config.get("parameters") or {}
    declared = declared if isinstance(declared, dict) else {}
    return {
        name for name, each in declared.items() if isinstance(each, dict) and each.get("derive")
    }


def _output_name(heading: str, taken: set[str]) -> str:
    return plain if (plain := heading.removeprefix("output.")) in taken else heading


def _frames(source: RunSource, problem: Problem, held: list[Parameter]) -> Iterator[pd.DataFrame]:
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


def _numbers(table: pd.DataFrame, parameter: Parameter, values: Mapping[str, float]) -> Any:
    """A parameter's values in each run: NaN for one that it cannot take, and None if unknown."""
    names = (name for name in (parameter_heading(parameter.name), parameter.name) if name in table)
    if (heading := next(names, None)) is None:
        return np.full(len(table), values[parameter.name]) if parameter.name in values else None
    if not parameter.choices:
        return pd.to_numeric(table[heading], errors="coerce").to_numpy(dtype=float)
    return parameter.encode(table[heading].tolist())
