"""DEMOS's TOML config, with its defaults and its validation."""

import difflib
import tomllib
from collections.abc import Iterator, Mapping
from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import numpy as np
import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from calib.errors import InputError, listed, suggest
from calib.models.demography.observed import read_marital, read_series
from calib.models.demography.scenario import Goal
from calib.models.demography.sources import Source
from calib.problem.structure import Rule
from calib.settings import Settings, parse
from calib.tables import read_text

UNSUPPORTED_MODULES = ("education", "household_rebalancing", "income_adjustment")
_Year = Annotated[int, Field(ge=0, le=9999)]
_UNSUPPORTED_KEYS = ("geoid_col", "output_*", "aging_*", "education_*", "income_adjustment_*")


class TableEntry(Settings):
    file_type: Literal["csv", "h5", "parquet"]
    table_name: str
    filepath: str
    index_col: str | None = None
    delimiter: str | None = None
    custom_dtype_casting: dict[str, str] | None = None
    h5_key: str | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> "TableEntry":
        for kind, key in (("csv", "index_col"), ("h5", "h5_key")):
            if self.file_type == kind and getattr(self, key) is None:
                raise ValueError(f"the {kind} table {self.table_name} needs {key}")
        return self


class Procedure(Settings):
    procedure_type: Literal["rmse_error"]
    tolerance: NonNegativeFloat
    tolerance_type: Literal["absolute", "relative"] = "absolute"
    max_iter: NonNegativeInt = 20
    observed_values_table: TableEntry | str


class Simultaneous(Settings):
    tolerance: NonNegativeFloat
    max_iter: NonNegativeInt = 20
    learning_rate: PositiveFloat = 2.5
    momentum_weight: float = Field(0.3, ge=0, lt=1)

    def rule(self, weight: float) -> Rule:
        return Rule(self.tolerance, self.max_iter, self.learning_rate, self.momentum_weight, weight)


class SingleModule(Settings):
    calibration_procedure: Procedure | None = None


class ReorganisationModule(Settings):
    simultaneous_calibration_config: Simultaneous | None = None


class EmploymentModule(ReorganisationModule):
    enter_model_calibration_procedure: Procedure | None = None
    exit_model_calibration_procedure: Procedure | None = None

    @pydantic.model_validator(mode="after")
    def _check(self) -> "EmploymentModule":
        apart = self.enter_model_calibration_procedure or self.exit_model_calibration_procedure
        if apart and self.simultaneous_calibration_config:
            raise ValueError(
                "simultaneous and per-model calibration cannot be used together. Remove either "
                "simultaneous_calibration_config, or enter_model_calibration_procedure and "
                "exit_model_calibration_procedure"
            )
        return self


class KidsModule(Settings):
    calibration_target_share: float = Field(0.12, ge=0, le=1)
    calibration_tolerance: NonNegativeFloat = 0.001
    max_iter: NonNegativeInt = 100


class Config(Settings):
    random_seed: NonNegativeInt
    base_year: _Year
    forecast_year: _Year = 2020
    calibrated_models_dir: str | None = None
    modules: list[str] | None = None
    tables: list[TableEntry] = Field(default_factory=list)
    employment_module_config: EmploymentModule = Field(default_factory=EmploymentModule)
    hh_reorg_module_config: ReorganisationModule = Field(default_factory=ReorganisationModule)
    kids_moving_module_config: KidsModule = Field(default_factory=KidsModule)
    mortality_module_config: SingleModule = Field(default_factory=SingleModule)
    birth_module_config: SingleModule = Field(default_factory=SingleModule)
    income_module_config: SingleModule = Field(default_factory=SingleModule)

    @pydantic.model_validator(mode="after")
    def _check(self) -> "Config":
        if self.forecast_year <= self.base_year:
            raise ValueError(
                f"forecast_year {self.forecast_year} must be after base_year {self.base_year}"
            )
        names = [each.table_name for each in self.tables]
        for kind, given in (("table_name", names), ("module", self.modules or [])):
            if repeated := [each for each in given if given.count(each) > 1]:
                raise ValueError(f"the {kind} {repeated[0]!r} is listed twice. Keep only one")
        return self


class DemosFile:
    """A config that has been read. `files` and `notices` grow as its tables are asked for."""

    def __init__(self, path: Path) -> None:
        self.path, self.files, self.notices = path, [path], list[str]()
        try:
            written = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path} is not valid TOML: {error}.") from None
        ignored: list[str] = []
        try:
            self.config = parse(Config, _known(Config, written, "", ignored))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if ignored:
            self.notices.append(f"{path.name}: calib does not use {listed(ignored, 30)}.")
        self.years = range(self.config.base_year + 1, self.config.forecast_year + 1)
        self._used: set[str] = set()
        self._tables = {each.table_name: each for each in self.config.tables}
        for _, _, procedure in self._procedures():
            if isinstance(entry := procedure.observed_values_table, TableEntry):
                self._tables.setdefault(entry.table_name, entry)

    def resolve(self, written: str) -> Path:
        """A path relative to the config, which may have been written on Windows."""
        return (self.path.parent / Path(written.replace("\\", "/")).expanduser()).resolve()

    def has(self, table: str) -> bool:
        return table in self._tables

    @property
    def unused_tables(self) -> list[str]:
        return [each.table_name for each in self.config.tables if each.table_name not in self._used]

    def source(self, table: TableEntry | str, purpose: str) -> Source:
        if isinstance(table, str):
            if table not in self._tables:
                raise InputError(
                    f"{self.path}: {purpose} needs a table named {table!r}. Add it under "
                    f"[[tables]]. {suggest(table, self._tables)}"
                )
            table = self._tables[table]
        self._used.add(table.table_name)
        self.files.append(self.resolve(table.filepath))
        casts = table.custom_dtype_casting or {}
        return Source(
            self.files[-1],
            table.table_name,
            table.h5_key if table.file_type == "h5" else None,
            table.index_col,
            table.delimiter,
            [name for name, kind in casts.items() if kind in ("object", "str", "string")],
        )

    def goals(self, modules: tuple[str, ...]) -> dict[str, Goal]:
        """The calibrations of the modules that run, with their observed totals."""
        config, years, goals = self.config, self.years, []

        def runs(module: str) -> bool:
            if module not in modules:
                self.notices.append(
                    f"{self.path.name}: {module} is not among the modules, so it is not calibrated."
                )
            return module in modules

        both = config.employment_module_config.simultaneous_calibration_config
        if both and runs("employment"):
            source = self._observed("observed_employment", "simultaneous calibration of employment")
            goals.append(
                Goal.of("employment", read_series(source, ["count"], years), both.rule(0.5))
            )
        both = config.hh_reorg_module_config.simultaneous_calibration_config
        if both and runs("household_reorg"):
            source = self._observed("observed_marrital_data", "calibration of household_reorg")
            goals.append(Goal.of("household_reorg", read_marital(source, years), both.rule(1.0)))
        for module, model, procedure in self._procedures():
            if runs(module):
                shares = procedure.tolerance_type == "relative"
                source = self._observed(procedure.observed_values_table, f"calibration of {model}")
                observed = read_series(source, ["share" if shares else "count"], years, shares)
                rule = Rule(procedure.tolerance, procedure.max_iter)
                goals.append(Goal.of(model, observed, rule, shares))
        if "kids_moving" in modules:
            goals.append(kids_goal(config.kids_moving_module_config, years))
        return {each.name: each for each in goals}

    def _observed(self, table: TableEntry | str, purpose: str) -> Source:
        source = self.source(table, purpose)
        if source.key is None and (source.index or "year").strip().lower() != "year":
            raise InputError(
                f"{self.path}: the table {source.table} has index_col = {source.index!r}. "
                'Observed values need index_col = "year".'
            )
        return source

    def _procedures(self) -> Iterator[tuple[str, str, Procedure]]:
        """Each model that is calibrated on its own, after its module."""
        config, employment = self.config, self.config.employment_module_config
        for module, model, procedure in (
            ("employment", "enter_labor_force", employment.enter_model_calibration_procedure),
            ("employment", "exit_labor_force", employment.exit_model_calibration_procedure),
            ("fatality", "mortality", config.mortality_module_config.calibration_procedure),
            ("birth", "birth", config.birth_module_config.calibration_procedure),
            ("income", "income", config.income_module_config.calibration_procedure),
        ):
            if procedure:
                yield module, model, procedure


def kids_goal(settings: KidsModule, years: range) -> Goal:
    observed = {year: np.array([settings.calibration_target_share]) for year in years}
    rule = Rule(settings.calibration_tolerance, settings.max_iter)
    return Goal.of("kids_move", observed, rule, shares=True)


def _known(kind: type[Settings], given: Any, where: str, ignored: list[str]) -> Any:
    """`given` without the keys that calib has no use for. A likely misspelling is refused."""
    if isinstance(given, list):
        return [_known(kind, each, where, ignored) for each in given]
    if not isinstance(given, Mapping):
        return given
    kept = {}
    for key, value in given.items():
        if key in kind.model_fields:
            hint: Any = kind.model_fields[key].annotation
            parts = [each for each in (hint, *get_args(hint)) if _is_settings(each)]
            kept[key] = _known(parts[0], value, f"{where}{key}.", ignored) if parts else value
            continue
        near = difflib.get_close_matches(key.lower(), kind.model_fields, n=1, cutoff=0.85)
        if near and not any(fnmatch(key, pattern) for pattern in _UNSUPPORTED_KEYS):
            raise InputError(f"unknown key {where}{key}. Did you mean {near[0]!r}?")
        ignored.append(where + key)
    return kept


def _is_settings(hint: Any) -> bool:
    return isinstance(hint, type) and not get_args(hint) and issubclass(hint, Settings)
