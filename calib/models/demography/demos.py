"""Reads DEMOS's TOML config. The keys, their defaults and their validation are DEMOS's own."""

import difflib
import tomllib
from collections.abc import Iterator, Mapping
from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import numpy as np
import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from calib import limits
from calib.errors import InputError, listed, suggest
from calib.models.demography.inputs import TableSource, read_marital, read_series
from calib.models.demography.specification import Goal
from calib.problem.structure import Rule
from calib.settings import Settings, parse
from calib.tables import read_text

UNSUPPORTED_MODULES = ("education", "household_rebalancing", "income_adjustment")
"""The modules of DEMOS that calib skips, with a notice."""
_Year = Annotated[int, Field(ge=0, le=9999)]
_UNSUPPORTED_KEYS = ("geoid_col", "output_*", "aging_*", "education_*", "income_adjustment_*")
"""Keys of DEMOS that calib does not use, and must not take for misspellings of those that it does.
"""


class TableEntry(Settings):
    """An entry of `[[tables]]`, which says where a table is stored."""

    file_type: Literal["csv", "h5", "parquet"]
    """The format of the file."""
    table_name: str
    """The name by which the rest of the config refers to the table."""
    filepath: str
    """The file's path, relative to the config."""
    index_col: str | None = None
    """The column that identifies a row of a CSV file."""
    delimiter: str | None = None
    """The separator of a CSV file's cells."""
    custom_dtype_casting: dict[str, str] | None = None
    """Types by column. calib heeds only those that keep a column as text."""
    h5_key: str | None = None
    """The table's key in an HDF5 file."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> "TableEntry":
        for kind, key in (("csv", "index_col"), ("h5", "h5_key")):
            if self.file_type == kind and getattr(self, key) is None:
                raise ValueError(f"the {kind} table {self.table_name} needs {key}")
        return self


class Procedure(Settings):
    """The calibration of one model on its own, by the log-ratio rule."""

    procedure_type: Literal["rmse_error"]
    """DEMOS's name for the rule."""
    tolerance: NonNegativeFloat
    """The error at which the rule stops, in the target's unit."""
    tolerance_type: Literal["absolute", "relative"] = "absolute"
    """`absolute` reads observed counts, and `relative` reads shares of the eligible."""
    max_iter: NonNegativeInt = 20
    """The most iterations in one year."""
    observed_values_table: TableEntry | str
    """The table of observed totals by year, or its name."""


class Simultaneous(Settings):
    """The calibration of several models together, by gradient steps with momentum."""

    tolerance: NonNegativeFloat
    """The error at which the rule stops, in people."""
    max_iter: NonNegativeInt = 20
    """The most iterations in one year."""
    learning_rate: PositiveFloat = 2.5
    """The size of a step."""
    momentum_weight: float = Field(default=0.3, ge=0, lt=1)
    """The weight of the earlier steps in the next one."""

    def rule(self, weight: float) -> Rule:
        """Return these settings as a rule that gives the log ratio this weight."""
        return Rule(self.tolerance, self.max_iter, self.learning_rate, self.momentum_weight, weight)


class SingleModule(Settings):
    """The settings of a module that has one model."""

    calibration_procedure: Procedure | None = None
    """How the model is calibrated, if it is."""


class ReorganisationModule(Settings):
    """The settings of the module that forms and ends couples."""

    simultaneous_calibration_config: Simultaneous | None = None
    """How the module's models are calibrated together, if they are."""


class EmploymentModule(ReorganisationModule):
    """The settings of employment, whose two models are calibrated either together or apart."""

    enter_model_calibration_procedure: Procedure | None = None
    """How the model of entering work is calibrated on its own."""
    exit_model_calibration_procedure: Procedure | None = None
    """How the model of leaving work is calibrated on its own."""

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
    """The settings of the module in which children leave home, which is always calibrated."""

    calibration_target_share: float = Field(default=0.12, ge=0, le=1)
    """The share of all adults who live with their parents."""
    calibration_tolerance: NonNegativeFloat = 0.001
    """The error in that share at which the rule stops."""
    max_iter: NonNegativeInt = 100
    """The most iterations in one year."""


class DemosConfig(Settings):
    """The keys of a DEMOS config that calib uses."""

    random_seed: NonNegativeInt
    """This seeds the draws, together with the study's seed."""
    base_year: _Year
    """The year of the starting population."""
    forecast_year: _Year = 2020
    """The last year that is simulated."""
    calibrated_models_dir: str | None = None
    """The folder of the models' YAML files."""
    modules: list[str] | None = None
    """The modules to run in each year, in order."""
    tables: list[TableEntry] = Field(default_factory=list)
    """The tables of people, households and observed totals."""
    employment_module_config: EmploymentModule = Field(default_factory=EmploymentModule)
    """The calibration of employment."""
    hh_reorg_module_config: ReorganisationModule = Field(default_factory=ReorganisationModule)
    """The calibration of marriage and divorce."""
    kids_moving_module_config: KidsModule = Field(default_factory=KidsModule)
    """The calibration of leaving home."""
    mortality_module_config: SingleModule = Field(default_factory=SingleModule)
    """The calibration of deaths."""
    birth_module_config: SingleModule = Field(default_factory=SingleModule)
    """The calibration of births."""
    income_module_config: SingleModule = Field(default_factory=SingleModule)
    """The calibration of income."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> "DemosConfig":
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
        text = read_text(path)
        limits.check(path, text.count(",") + text.count("="), limits.DOCUMENT_VALUES, "values")
        try:
            written = tomllib.loads(text)
        except ValueError as error:
            raise InputError(f"{path} is not valid TOML: {error}.") from None
        except RecursionError:
            raise limits.too_deep(path) from None
        limits.check_nested(str(path), written, limits.DOCUMENT_VALUES)
        ignored: list[str] = []
        try:
            self.config = parse(
                DemosConfig, _without_unused_keys(DemosConfig, written, "", ignored)
            )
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
        """Resolve a path that is relative to the config, and may have been written on Windows."""
        return (self.path.parent / Path(written.replace("\\", "/")).expanduser()).resolve()

    def has(self, table: str) -> bool:
        """Say whether the config lists a table of this name."""
        return table in self._tables

    @property
    def unused_tables(self) -> list[str]:
        """The names of the listed tables that nothing has asked for."""
        return [each.table_name for each in self.config.tables if each.table_name not in self._used]

    def source(self, table: TableEntry | str, purpose: str) -> TableSource:
        """Return where a table is, and record that it is used. `purpose` goes into any error."""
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
        return TableSource(
            path=self.files[-1],
            table=table.table_name,
            key=table.h5_key if table.file_type == "h5" else None,
            index=table.index_col,
            delimiter=table.delimiter,
            text=[name for name, kind in casts.items() if kind in ("object", "str", "string")],
        )

    def goals(self, modules: tuple[str, ...]) -> dict[str, Goal]:
        """Return the calibrations of the modules that run, with their observed totals."""
        config, years, goals = self.config, self.years, []

        def runs(module: str) -> bool:
            if module not in modules:
                self.notices.append(
                    f"{self.path.name}: {module} is not among the modules, so it is not calibrated."
                )
            return module in modules

        simultaneous = config.employment_module_config.simultaneous_calibration_config
        if simultaneous and runs("employment"):
            source = self._observed("observed_employment", "simultaneous calibration of employment")
            goals.append(
                Goal.of("employment", read_series(source, ["count"], years), simultaneous.rule(0.5))
            )
        simultaneous = config.hh_reorg_module_config.simultaneous_calibration_config
        if simultaneous and runs("household_reorg"):
            # The table's name is spelled as DEMOS spells it.
            source = self._observed("observed_marrital_data", "calibration of household_reorg")
            goals.append(
                Goal.of("household_reorg", read_marital(source, years), simultaneous.rule(1.0))
            )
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

    def _observed(self, table: TableEntry | str, purpose: str) -> TableSource:
        source = self.source(table, purpose)
        if source.key is None and (source.index or "year").strip().lower() != "year":
            raise InputError(
                f"{self.path}: the table {source.table} has index_col = {source.index!r}. "
                'Observed values need index_col = "year".'
            )
        return source

    def _procedures(self) -> Iterator[tuple[str, str, Procedure]]:
        """Yield the module, name and procedure of each model that is calibrated on its own."""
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
    """Return the calibration of leaving home, whose target is the same share in every year."""
    observed = {year: np.array([settings.calibration_target_share]) for year in years}
    rule = Rule(settings.calibration_tolerance, settings.max_iter)
    return Goal.of("kids_move", observed, rule, shares=True)


def _without_unused_keys(kind: type[Settings], given: Any, where: str, ignored: list[str]) -> Any:
    """Drop the keys that calib has no use for into `ignored`, but refuse a likely misspelling."""
    if isinstance(given, list):
        return [_without_unused_keys(kind, each, where, ignored) for each in given]
    if not isinstance(given, Mapping):
        return given
    kept = {}
    for key, value in given.items():
        if key in kind.model_fields:
            hint: Any = kind.model_fields[key].annotation
            parts = [each for each in (hint, *get_args(hint)) if _is_settings(each)]
            kept[key] = (
                _without_unused_keys(parts[0], value, f"{where}{key}.", ignored) if parts else value
            )
            continue
        near = difflib.get_close_matches(key.lower(), kind.model_fields, n=1, cutoff=0.85)
        if near and not any(fnmatch(key, pattern) for pattern in _UNSUPPORTED_KEYS):
            raise InputError(f"unknown key {where}{key}. Did you mean {near[0]!r}?")
        ignored.append(where + key)
    return kept


def _is_settings(hint: Any) -> bool:
    return isinstance(hint, type) and not get_args(hint) and issubclass(hint, Settings)
