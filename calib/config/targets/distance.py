"""Distances as a config or a Python call declares them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pydantic

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.settings import Settings, portable_path, resolve_path
from calib.tables import read_table
from calib.targets.distances import Distance, make_distance
from calib.targets.targets import Targets
from calib.user_models.settings import UserFunction
from calib.user_models.sources import load_function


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


Covariance = Annotated[
    Any,
    pydantic.PlainValidator(_validate_covariance),
    pydantic.PlainSerializer(lambda c: portable_path(c) if isinstance(c, Path) else c),
]


class DistanceSettings(Settings):
    """Written in short as a name, or as a function."""

    name: str = "function"
    function: UserFunction | None = None
    covariance: Covariance | None = None
    """Rows of numbers in the targets' order, or a table with `name` and a column per target."""
    pilot: Annotated[int, pydantic.Field(ge=2)] | None = None
    by: str | None = None
    """A key of the targets, whose groups are to count alike."""

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _from_shorthand(cls, given: Any, validate: Any) -> Any:
        if callable(given) or (isinstance(given, str) and (":" in given or "<" in given)):
            return validate({"function": given})
        if isinstance(given, Mapping) and given.get("by") and "function" not in given:
            return validate({"name": "sum_of_squares", **given})
        return validate({"name": given} if isinstance(given, str) else given)

    def build(self, targets: Targets) -> Distance:
        function = load_function(self.function) if isinstance(self.function, str) else self.function
        distance = make_distance(function or self.name, targets, self._matrix(targets))
        return distance.by(self.by) if self.by else distance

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
