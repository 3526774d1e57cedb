"""The `model` key of a demography study."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt

from calib.errors import InputError, listed, suggest
from calib.locations import SHIPPED
from calib.models.demography.coefficients import MULTINOMIAL, Coefficients, read_coefficients
from calib.models.demography.demos import (
    UNSUPPORTED_MODULES,
    DemosFile,
    KidsModule,
    Simultaneous,
    kids_goal,
)
from calib.models.demography.inputs import (
    TableSource,
    by_year,
    population_of,
    read_population,
    read_series,
    read_totals,
)
from calib.models.demography.model import Microsimulation
from calib.models.demography.population import COLUMN_TYPES, synthesise
from calib.models.demography.report import describe
from calib.models.demography.specification import (
    MODEL_OUTCOMES,
    MODEL_TEMPLATES,
    MODULE_MODELS,
    AttributeModule,
    Goal,
    Specification,
)
from calib.priors.expressions import Expression
from calib.priors.parameters import Parameter
from calib.priors.univariate import Distribution
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.problem.structure import LARGEST_SHIFT, Rule
from calib.settings import InputPath, Settings
from calib.targets.targets import Targets

_SHIPPED = SHIPPED / "demography"
_SHIPPED_PEOPLE = 390_000
"""How many people the shipped totals describe."""
_PEOPLE, _KIDS_SHARE = 100_000, 0.10
"""The defaults of `people` and `kids_share`."""
# For a study without a DEMOS config, this gives each calibration's columns in the table of totals,
# and the settings of its documented rule.
_TOTALS = {
    "employment": (("workers",), Simultaneous(tolerance=100).rule(0.5)),
    "household_reorg": (("married", "divorced"), Simultaneous(tolerance=100).rule(1.0)),
    "mortality": (("deaths",), Rule(0.5)),
    "birth": (("births",), Rule(0.5)),
}
_RESERVED_NAMES = {
    *MODULE_MODELS,
    *MODEL_TEMPLATES,
    *COLUMN_TYPES,
    "person_id",
    "household_id",
    "persons",
} - {"income"}

_Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]


class OwnModel(Settings):
    """A further model among the coefficients, drawn each year into the column of its name."""

    level: Literal["person", "household"] = "person"
    """Whether the model is drawn for each person or for each household."""
    eligible: str | None = None
    """A condition for being drawn. The others keep their value. By default everyone is eligible."""
    observed: InputPath | None = None
    """A table of totals by year. Without one, the model is not calibrated."""
    tolerance_type: Literal["absolute", "relative"] = "absolute"
    """`absolute` reads observed counts, and `relative` reads shares of the eligible."""
    tolerance: NonNegativeFloat | None = None
    """The error at which the log-ratio rule stops. The default is 0.5, or 0.001 for a share."""
    max_iter: NonNegativeInt = 20
    """The most iterations of the log-ratio rule in one year."""

    def goal(self, model: Coefficients, observed: Path, years: range) -> Goal:
        """Read the observed totals, and return the model's calibration."""
        shares = self.tolerance_type == "relative"
        columns = (
            model.outcomes if model.template == MULTINOMIAL else ["share" if shares else "count"]
        )
        values = read_series(TableSource(observed), columns, years, shares)
        usual = 0.001 if shares else 0.5
        tolerance = usual if self.tolerance is None else self.tolerance
        return Goal.of(model.name, values, Rule(tolerance, self.max_iter), shares, model.outcomes)


class Demography(ModelSettings):
    """The demography model, from a DEMOS config or from tables that default to the example's."""

    config: InputPath | None = None
    """A DEMOS project's TOML config."""
    population: InputPath | None = None
    """A table of people. Without it or a config, the population is synthetic."""
    coefficients: InputPath | None = None
    """A folder of DEMOS's YAML files, or a table of coefficients."""
    totals: InputPath | None = None
    """A table of observed totals by year, for a study without a config."""
    people: int = Field(default=_PEOPLE, ge=1, le=20_000_000)
    """The size of the synthetic population."""
    kids_share: float | None = Field(default=_KIDS_SHARE, ge=0, le=1)
    """The share of adults who live with their parents. If it is null, that is not calibrated."""
    marital_growth: float | None = Field(default=None, ge=-0.5, le=0.5)
    """If it is given, the shipped married and divorced totals grow from 2011 by this share a year.
    """
    variables: dict[_Name, str] = Field(default_factory=dict)
    """Further variables for the models to use, as expressions by name."""
    models: dict[_Name, OwnModel] = Field(default_factory=dict)
    """Further models among the coefficients, which are drawn each year after the built-in ones."""

    def load(self, seed: int) -> Blueprint:
        """Read the inputs, and check that every model can be computed on these people."""
        from scipy import stats

        for name in sorted(_RESERVED_NAMES & self.models.keys()):
            raise InputError(f"model.models: {name!r} is built in. Give your model another name.")
        if self.people != _PEOPLE and (self.config or self.population):
            raise InputError("model.people sizes the synthetic population. Remove it to use yours.")
        built_in = self._from_demos(self.config, seed) if self.config else self._from_tables(seed)
        specification = self._with_user_models(built_in)
        model = Microsimulation(specification)
        if not model.outputs:
            raise InputError(
                f"{self.config or self.totals}: none of the modules that run is calibrated. "
                "Add a calibration with its observed totals."
            )
        if len(set(model.outputs)) < len(model.outputs):
            raise InputError("model.models: a model has the name of a total. Give it another.")
        model.check()
        observed = np.concatenate(
            [specification.goals[each.name].observed[each.year] for each in model.calibrations]
        )
        # Only general strategies use the prior's shape. Its bounds keep every intercept finite.
        prior = Distribution(stats.truncnorm(-LARGEST_SHIFT, LARGEST_SHIFT))
        return Blueprint(
            model,
            [Parameter(name, prior, 0.0) for name in model.parameters],
            Targets.of(model.outputs, observed),
            distance="relative" if observed.all() else "euclidean",
            structure=model,
            inputs=[*specification.files, *(each.source for each in specification.models.values())],
            notices=specification.notices,
            describe=partial(describe, model),
        )

    def _from_tables(self, seed: int) -> Specification:
        """Specify the built-in modules from this config's own tables."""
        source, notices = TableSource(self.totals or _SHIPPED / "totals.csv"), []
        columns = [name for names, _ in _TOTALS.values() for name in names]
        table = read_totals(source, ["year"], columns, optional=True)
        if not table["year"].between(0, 9999).all():
            raise InputError(f"{source}: a year must be from 0 to 9999.")
        years = range(table["year"].min(), table["year"].max() + 1)
        if self.population:
            population = read_population(TableSource(self.population))
        else:
            population = population_of(synthesise(self.people, np.random.default_rng(seed)))
        if not self.totals:
            table[columns] *= len(population.people) / _SHIPPED_PEOPLE
        if not self.totals and self.marital_growth is not None:
            for name in ("married", "divorced"):
                growth = (1 + self.marital_growth) ** (table["year"] - years[0])
                table[name] = table[name].iloc[0] * growth
        if self.population and not self.totals:
            notices.append(
                "The totals are the shipped example's, scaled to your population's size. "
                "Give your own with model.totals."
            )
        if self.population and not self.coefficients:
            notices.append(
                "The coefficients are the example's. Give yours with model.coefficients."
            )
        if self.population and "kids_share" not in self.model_fields_set:
            notices.append(
                "The share of adults with their parents is the example's model.kids_share."
            )
        goals = {}
        for name, (names, rule) in _TOTALS.items():
            if (given := sum(each in table for each in names)) == len(names):
                goals[name] = Goal.of(name, by_year(source, table, names, years), rule)
            elif given:
                raise InputError(f"{source} needs both {' and '.join(names)}, or neither.")
        if not goals and not self.models:
            raise InputError(f"{source} has no totals. Add a column among: {listed(columns)}.")
        if self.kids_share is not None:
            kids = KidsModule(calibration_target_share=self.kids_share)
            goals["kids_move"] = kids_goal(kids, years)
        modules = (*MODULE_MODELS, *self.models)
        return Specification(
            population=population,
            years=years,
            modules=modules,
            models=_read_models(self.coefficients or _SHIPPED / "coefficients.csv", modules),
            goals=goals,
            method="newton",
            seeds=(seed,),
            files=[source.path, *filter(None, [self.population])],
            notices=notices,
        )

    def _from_demos(self, path: Path, seed: int) -> Specification:
        """Specify the built-in modules from a DEMOS config."""
        if self.totals or self.kids_share != _KIDS_SHARE:
            key = "totals" if self.totals else "kids_share"
            raise InputError(f"model.{key} cannot be used with model.config. Set it in {path}.")
        demos = DemosFile(path)
        modules = self._modules(demos)
        goals = demos.goals(modules)
        folder = self.coefficients
        if not folder and demos.config.calibrated_models_dir is not None:
            folder = demos.resolve(demos.config.calibrated_models_dir)
        if not folder:
            demos.notices.append(
                f"{path.name} has no calibrated_models_dir, so the shipped coefficients are used."
            )
        models = _read_models(folder or _SHIPPED / "coefficients.csv", modules)
        if self.population:
            population = read_population(TableSource(self.population))
        else:
            households = demos.source("households", "DEMOS") if demos.has("households") else None
            population = read_population(demos.source("persons", "DEMOS"), households)
        if unused := demos.unused_tables:
            demos.notices.append(f"{path.name}: these tables are not read: {listed(unused, 30)}.")
        return Specification(
            population=population,
            years=demos.years,
            modules=modules,
            models=models,
            goals=goals,
            method="documented",
            seeds=(seed, demos.config.random_seed),
            files=[*demos.files, *filter(None, [self.population])],
            notices=demos.notices,
        )

    def _modules(self, demos: DemosFile) -> tuple[str, ...]:
        """Return the config's modules that calib can run, and then the user's own models."""
        named = demos.config.modules
        if named is None:
            income = demos.config.income_module_config.calibration_procedure
            named = [*MODULE_MODELS, *(["income"] if income else [])]
        known = [*MODULE_MODELS, "income", *self.models, *UNSUPPORTED_MODULES]
        for name in named:
            if name not in known:
                raise InputError(f"{demos.path}: unknown module {name!r}. {suggest(name, known)}")
        if skipped := [name for name in named if name in UNSUPPORTED_MODULES]:
            demos.notices.append(f"{demos.path.name}: calib does not run {listed(skipped)}.")
        return tuple(
            dict.fromkeys([*(name for name in named if name not in skipped), *self.models])
        )

    def _with_user_models(self, specification: Specification) -> Specification:
        """Add the user's own variables and models to a specification."""
        goals, files = dict(specification.goals), list(specification.files)
        attributes = (
            {"income": AttributeModule(households=True)}
            if "income" in specification.modules
            else {}
        )
        for name, own in self.models.items():
            eligible = Expression(own.eligible) if own.eligible else None
            attributes[name] = AttributeModule(
                own.level == "household" or name == "income", eligible
            )
            if own.observed:
                goals[name] = own.goal(
                    specification.models[name], own.observed, specification.years
                )
                files.append(own.observed)
        population, notices = specification.population, list(specification.notices)
        for name, attribute in attributes.items():
            records = population.households if attribute.households else population.people
            if name in records and records[name].dtype == object:
                raise InputError(f"The column {name} holds text, but its model gives numbers.")
        if weights := [name for name in population.people.given if "weight" in name.lower()]:
            notices.append(f"Each row counts as one person, whatever its {listed(weights)}.")
        return replace(
            specification,
            goals=goals,
            attributes=attributes,
            variables={name: Expression(text) for name, text in self.variables.items()},
            files=files,
            notices=notices,
        )


def _read_models(source: Path, modules: tuple[str, ...]) -> Mapping[str, Coefficients]:
    """Read these modules' models, and check that the built-in ones are of the right kind."""
    names = [name for module in modules for name in MODULE_MODELS.get(module, (module,))]
    models = read_coefficients(source, names)
    for name, model in models.items():
        if model.template != MODEL_TEMPLATES.get(name, model.template):
            raise InputError(
                f"{model.source}: the model {name} must be a {MODEL_TEMPLATES[name]}, "
                f"but is a {model.template}."
            )
        if name in MODEL_OUTCOMES and set(model.outcomes) != set(MODEL_OUTCOMES[name]):
            raise InputError(
                f"{model.source}: the outcomes of {name} must be {listed(MODEL_OUTCOMES[name])}, "
                f"but are {listed(model.outcomes)}."
            )
    return models
