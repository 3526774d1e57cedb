"""The `likelihood` key."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pydantic

from calib.config.targets.distance import Covariance
from calib.errors import InputError, listed, suggest
from calib.priors.parameters import Parameter
from calib.settings import Settings
from calib.tables import read_table
from calib.targets.likelihood.building import build_likelihood, family_name
from calib.targets.likelihood.likelihood import Likelihood
from calib.targets.targets import Statement, Targets
from calib.user_models.settings import UserFunction
from calib.user_models.sources import load_function

_Scale = Annotated[float | str, pydantic.Field(union_mode="left_to_right")]


class LikelihoodSettings(Settings):
    """Written in short as a family's name, as a function, or as likelihoods by series."""

    name: Annotated[str, pydantic.AfterValidator(family_name)] | None = None
    function: UserFunction | None = None
    se: _Scale | None = None
    log_sd: _Scale | None = None
    dispersion: _Scale | None = None
    discrepancy: _Scale | None = None
    df: float | None = None
    n: float | None = None
    over: str | None = None
    covariance: Covariance | None = None
    series: dict[str, "LikelihoodSettings"] = pydantic.Field(default_factory=dict)

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _from_shorthand(cls, given: Any, validate: Any) -> Any:
        if callable(given) or (isinstance(given, str) and (":" in given or "<" in given)):
            return validate({"function": given})
        if isinstance(given, Mapping) and not given.keys() & cls.model_fields.keys():
            return validate({"series": given})
        return validate({"name": given} if isinstance(given, str) else given)

    @pydantic.model_validator(mode="after")
    def _function_stands_alone(self) -> "LikelihoodSettings":
        if (self.function and (self._statement or self.series or self.covariance)) or any(
            each.function or each.series for each in self.series.values()
        ):
            raise ValueError("a function is the whole likelihood, and takes no other setting")
        return self

    @property
    def files(self) -> list[Path]:
        tables = (each.covariance for each in (self, *self.series.values()))
        return [each for each in tables if isinstance(each, Path)]

    @property
    def scales(self) -> set[str]:
        parts = (self, *self.series.values())
        given = (scale for e in parts for scale in (e.se, e.log_sd, e.dispersion, e.discrepancy))
        return {each for each in given if isinstance(each, str)}

    def build(self, targets: Targets, parameters: Sequence[Parameter]) -> Likelihood:
        if not self.function:
            return build_likelihood(targets, parameters, self._by_target(targets))
        if own := [name for name, each in targets.statements.items() if "likelihood" in each]:
            raise InputError(
                f"likelihood: a function is the whole likelihood, but {listed(own, 3)} also "
                "names one. Remove either."
            )
        function = self.function if callable(self.function) else load_function(self.function)
        return Likelihood(targets, (), True, tuple(parameters), function)

    @property
    def _statement(self) -> Statement:
        keys = ("se", "log_sd", "dispersion", "discrepancy", "df", "n", "over")
        given = {"likelihood": self.name} | {key: getattr(self, key) for key in keys}
        return {key: value for key, value in given.items() if value is not None}

    def _by_target(self, targets: Targets) -> dict[str, Statement]:
        rows = targets.every_row
        said = self._said_of([row.name for row in rows])
        for key, settings in self.series.items():
            if not (names := [row.name for row in rows if key in (row.series, row.name)]):
                known = dict.fromkeys([*(row.series for row in rows), *type(self).model_fields])
                raise InputError(f"likelihood: no target is named {key!r}. {suggest(key, known)}")
            said |= {name: {**said[name], **own} for name, own in settings._said_of(names).items()}
        return said

    def _said_of(self, names: list[str]) -> dict[str, Statement]:
        statement = self._statement
        rows = {} if self.covariance is None else covariance_rows(self.covariance, names)
        return {
            name: {**statement, "covariance": rows[name]} if name in rows else statement
            for name in names
        }


def covariance_rows(given: Any, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """A covariance by pairs of names. A bare matrix has a row for each of `names`."""
    if isinstance(given, Path):
        given = read_table(given, {"name": "text"}, others="number").set_index("name")
        given = given.to_dict("index")
    if not isinstance(given, dict):
        matrix = np.array(given, dtype=float)
        if matrix.shape != (len(names), len(names)):
            raise InputError(
                f"The covariance of {listed(names, 3)} has shape {matrix.shape}, but needs "
                f"{len(names)} rows and columns."
            )
        pairs = zip(names, matrix.tolist(), strict=True)
        return {name: dict(zip(names, row, strict=True)) for name, row in pairs}
    for name, row in given.items():
        if name not in names:
            raise InputError(f"The covariance names {name!r}, no target. {suggest(name, names)}")
        if row.keys() != given.keys():
            odd = listed(sorted(row.keys() ^ given.keys()))
            raise InputError(f"The covariance needs both a row and a column for {odd}.")
    return given
