"""Targets and distances as a config or a Python call declares them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pydantic

from calib.arrays import Floats
from calib.errors import InputError, listed, suggest
from calib.models.user.settings import UserFunction
from calib.models.user.sources import load_function
from calib.problem.distances import Distance, make_distance
from calib.problem.outputs import as_mapping, flatten
from calib.problem.tables import read_table
from calib.problem.targets import Targets
from calib.settings import Settings, portable_path, resolve_path

_DEFAULTS = {"weight": 1.0, "se": np.nan, "low": np.nan, "high": np.nan}


def _from_table(source: Any) -> Targets:
    optional = dict.fromkeys(_DEFAULTS, "number")
    table = read_table(source, {"name": "text", "value": "number"}, optional=optional)
    weights, se, low, high = (
        table[key].fillna(default) if key in table else default
        for key, default in _DEFAULTS.items()
    )
    where = str(source) if isinstance(source, Path) else "targets"
    return Targets.of(list(table["name"]), table["value"], weights, se, low, high, where)


def _from_mapping(given: Mapping[Any, Any]) -> Targets:
    names: list[str] = []
    columns: dict[str, list[Floats]] = {key: [np.empty(0)] for key in ("value", *_DEFAULTS)}
    for name, entry in given.items():
        details = entry if isinstance(entry, Mapping) and "value" in entry else {"value": entry}
        for key in details.keys() - columns.keys():
            raise InputError(f"targets.{name}: unknown key {key!r}. {suggest(str(key), columns)}")
        elements, values = flatten({name: details["value"]}, strict=True)
        names += elements
        columns["value"].append(values)
        for key, default in _DEFAULTS.items():
            detail = default if details.get(key) is None else details[key]
            labels, numbers = flatten({name: detail}, strict=True)
            labelled = as_mapping(detail) is not None
            if labelled and set(labels) == set(elements):
                by_label = dict(zip(labels, numbers, strict=True))
                numbers = np.array([by_label[element] for element in elements])
            elif labelled or len(numbers) not in (1, len(values)):
                raise InputError(f"targets.{name}.{key} must be one number, or match the values.")
            columns[key].append(np.broadcast_to(numbers, len(values)))
    return Targets.of(names, *map(np.concatenate, columns.values()))  # type: ignore[arg-type]


def _validate_targets(given: Any, info: pydantic.ValidationInfo) -> Path | Targets:
    if isinstance(given, str | Path):
        return resolve_path(given, info.context)
    if hasattr(given, "columns"):
        return _from_table(given)
    if hasattr(given, "items"):
        return _from_mapping(given)
    raise ValueError(f"expected values by name, or a table's path, but found {given!r:.60}")


def _serialise_targets(targets: Path | Targets) -> Any:
    if isinstance(targets, Path):
        return portable_path(targets)
    written = {}
    columns = np.column_stack([targets.weights, targets.se, targets.low, targets.high]).tolist()
    for name, value, row in zip(targets.names, targets.values.tolist(), columns, strict=True):
        details = {
            key: number
            for (key, default), number in zip(_DEFAULTS.items(), row, strict=True)
            if number != default and not np.isnan(number)
        }
        written[name] = {"value": value, **details} if details else value
    return written


DeclaredTargets = Annotated[
    Path | Targets,
    pydantic.PlainValidator(_validate_targets),
    pydantic.PlainSerializer(_serialise_targets),
]


def load_targets(declared: Path | Targets) -> Targets:
    return _from_table(declared) if isinstance(declared, Path) else declared


def _validate_covariance(given: Any, info: pydantic.ValidationInfo) -> Any:
    if isinstance(given, str | Path):
        return resolve_path(given, info.context)
    if hasattr(given, "columns") and all(isinstance(name, str) for name in given.columns):
        given = (
            given.set_index("name")
            if "name" in given
            else given.set_axis(given.index if given.index.dtype.kind == "O" else given.columns)
        )
        return given.astype(float).to_dict("index")
    return given if isinstance(given, dict) else np.asarray(given, dtype=float).tolist()


class DistanceSettings(Settings):
    """Written in short as a name, or as a function."""

    name: str = "function"
    function: UserFunction | None = None
    covariance: (
        Annotated[
            Any,
            pydantic.PlainValidator(_validate_covariance),
            pydantic.PlainSerializer(lambda c: portable_path(c) if isinstance(c, Path) else c),
        ]
        | None
    ) = None
    """Rows of numbers in the targets' order, or a table with `name` and a column per target."""
    pilot: Annotated[int, pydantic.Field(ge=2)] | None = None

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _from_shorthand(cls, given: Any, validate: Any) -> Any:
        if callable(given) or (isinstance(given, str) and (":" in given or "<" in given)):
            return validate({"function": given})
        return validate({"name": given} if isinstance(given, str) else given)

    def build(self, targets: Targets) -> Distance:
        if isinstance(self.function, str):
            return make_distance(load_function(self.function), targets)
        return make_distance(self.function or self.name, targets, self._matrix(targets))

    def _matrix(self, targets: Targets) -> Floats | None:
        if isinstance(rows := self.covariance, dict):
            try:
                return np.array([[rows[a][b] for b in targets.names] for a in targets.names], float)
            except KeyError as absent:
                raise InputError(f"distance.covariance lacks the target {absent}.") from None
        if not isinstance(self.covariance, Path):
            return None if self.covariance is None else np.array(self.covariance, dtype=float)
        columns = {"name": "text"} | dict.fromkeys(targets.names, "number")
        table = read_table(self.covariance, columns).set_index("name")
        if missing := [name for name in targets.names if name not in table.index]:
            raise InputError(f"{self.covariance}: no row for the target {listed(missing)}.")
        return np.asarray(table.loc[list(targets.names), list(targets.names)], dtype=float)
