"""The things that `reuse` may name, each as parts of parameter sets and their outputs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from calib.arrays import Bools, Floats, Ints
from calib.engine.ledger import drawn_in, tables_in
from calib.engine.rows import RESERVED, parameter_heading
from calib.engine.work import Simulated
from calib.errors import InputError
from calib.files import read_json
from calib.priors.parameters import Parameter
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.study.folder import read_config, read_record, relocated
from calib.study.origins import Origin
from calib.study.run_tables import outputs_in, read_runs, with_targets

REUSED, RECORD = "_reused", "reused.json"
"""In a stage's folder: the runs that it took in, and their record."""
_ROWS_AT_ONCE = 65_536


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    table: Path | pd.DataFrame | None = None
    parts: Callable[[], Iterable[pa.Table]] = tuple
    """For a study: its ledger."""
    origin: Origin | None = None
    draws: Sequence[ProposalRecord] = ()
    priors: Sequence[dict[str, Any]] = ()
    """For each of `draws`."""


def sources_of(given: Any) -> list[Source]:
    """A study is several sources if it reused runs itself, or repeated its main stage."""
    if isinstance(given, str):
        raise InputError(f"reuse: {given} lived in Python. Name a folder or a table instead.")
    if isinstance(given, pd.DataFrame):
        return [Source("a DataFrame", given)]
    if not isinstance(given, Path):
        return list(given._origin or ())
    if not given.exists():
        raise InputError(f"reuse: there is no folder or table {given}.")
    if not given.is_dir():
        return [Source(str(given), given)]
    record, config = read_record(given), relocated(read_config(given / "config.yaml"), given)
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
) -> Source:
    """A prior of None is the study's own."""
    return Source(name, None, parts, origin, draws, [each or origin.priors for each in priors])


def unpacked(
    source: Source, problem: Problem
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


def _frames(source: Source, problem: Problem, held: list[Parameter]) -> Iterator[pd.DataFrame]:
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
