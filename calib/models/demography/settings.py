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
from calib.models.demography.model import Microsimulation
from calib.models.demography.observed import by_year, read_series, read_totals
from calib.models.demography.persons import population_of, read_population
from calib.models.demography.population import TYPES
from calib.models.demography.report import describe
from calib.models.demography.scenario import (
    MODELS_OF,
    OUTCOMES_OF,
    TEMPLATE_OF,
    Attribute,
    Goal,
    Scenario,
)
from calib.models.demography.sources import Source
from calib.models.demography.synthetic import synthesise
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
# The columns of a table of totals, and the documented rule of each calibration without a TOML.
_TOTALS = {
    "employment": (("workers",), Simultaneous(tolerance=100).rule(0.5)),
    "household_reorg": (("married", "divorced"), Simultaneous(tolerance=100).rule(1.0)),
    "mortality": (("deaths",), Rule(0.5)),
    "birth": (("births",), Rule(0.5)),
}
_TAKEN = {*MODELS_OF, *TEMPLATE_OF, *TYPES, "person_id", "household_id", "persons"} - {"income"}

_Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]


class OwnModel(Settings):
    """A further model among the coefficients, drawn each year into the column of its name."""

    level: Literal["person", "household"] = "person"
    eligible: str | None = None
    observed: InputPath | None = None
    tolerance_type: Literal["absolute", "relative"] = "absolute"
    tolerance: NonNegativeFloat | None = None
    max_iter: NonNegativeInt = 20

    def goal(self, model: Coefficients, observed: Path, years: range) -> Goal:
        shares = self.tolerance_type == "relative"
        columns = (
            model.outcomes if model.template == MULTINOMIAL else ["share" if shares else "count"]
        )
        values = read_series(Source(observed), columns, years, shares)
        tolerance = (0.001 if shares else 0.5) if self.tolerance is None else self.tolerance
        return Goal.of(model.name, values, Rule(tolerance, self.max_iter), shares, model.outcomes)


class Demography(ModelSettings):
    """A DEMOS config; or else tables, each of which defaults to the shipped example's."""

    config: InputPath | None = None
    population: InputPath | None = None
    coefficients: InputPath | None = None
    totals: InputPath | None = None
    people: int = Field(_PEOPLE, ge=1, le=20_000_000)
    """The size of the synthetic population."""
    kids_share: float | None = Field(_KIDS_SHARE, ge=0, le=1)
    marital_growth: float | None = Field(None, ge=-0.5, le=0.5)
    """Replaces the shipped married and divorced totals: those of 2011 grow by this share a year."""
    variables: dict[_Name, str] = Field(default_factory=dict)
    models: dict[_Name, OwnModel] = Field(default_factory=dict)

    def load(self, seed: int) -> Blueprint:
        from scipy import stats

        for name in sorted(_TAKEN & self.models.keys()):
            raise InputError(f"model.models: {name!r} is built in. Give your model another name.")
        if self.people != _PEOPLE and (self.config or self.population):
            raise InputError("model.people sizes the synthetic population. Remove it to use yours.")
        begun = self._from_demos(self.config, seed) if self.config else self._from_tables(seed)
        scenario = self._with_own(begun)
        model = Microsimulation(scenario)
        if not model.outputs:
            raise InputError(
                f"{self.config or self.totals}: none of the modules that run is calibrated. "
                "Add a calibration with its observed totals."
            )
        if len(set(model.outputs)) < len(model.outputs):
            raise InputError("model.models: a model has the name of a total. Give it another.")
        model.check()
        observed = np.concatenate(
            [scenario.goals[each.name].observed[each.year] for each in model.calibrations]
        )
        # Only general strategies use the prior's shape. Its bounds keep every intercept finite.
        prior = Distribution(stats.truncnorm(-LARGEST_SHIFT, LARGEST_SHIFT))
        return Blueprint(
            model,
            [Parameter(name, prior, 0.0) for name in model.parameters],
            Targets.of(model.outputs, observed),
            distance="relative" if observed.all() else "euclidean",
            structure=model,
            inputs=[*scenario.files, *(each.source for each in scenario.models.values())],
            notices=scenario.notices,
            describe=partial(describe, model),
        )

    def _from_tables(self, seed: int) -> Scenario:
        source, notices = Source(self.totals or _SHIPPED / "totals.csv"), []
        columns = [name for names, _ in _TOTALS.values() for name in names]
        table = read_totals(source, ["year"], columns, optional=True)
        if not table["year"].between(0, 9999).all():
            raise InputError(f"{source}: a year must be from 0 to 9999.")
        years = range(table["year"].min(), table["year"].max() + 1)
        if self.population:
            population = read_population(Source(self.population))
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
        modules = (*MODELS_OF, *self.models)
        return Scenario(
            population,
            years,
            modules,
            _read_models(self.coefficients or _SHIPPED / "coefficients.csv", modules),
            goals,
            "newton",
            (seed,),
            files=[source.path, *filter(None, [self.population])],
            notices=notices,
        )

    def _from_demos(self, path: Path, seed: int) -> Scenario:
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
            population = read_population(Source(self.population))
        else:
            households = demos.source("households", "DEMOS") if demos.has("households") else None
            population = read_population(demos.source("persons", "DEMOS"), households)
        if unused := demos.unused_tables:
            demos.notices.append(f"{path.name}: these tables are not read: {listed(unused, 30)}.")
        return Scenario(
            population,
            demos.years,
            modules,
            models,
            goals,
            "documented",
            (seed, demos.config.random_seed),
            files=[*demos.files, *filter(None, [self.population])],
            notices=demos.notices,
        )

    def _modules(self, demos: DemosFile) -> tuple[str, ...]:
        named = demos.config.modules
        if named is None:
            income = demos.config.income_module_config.calibration_procedure
            named = [*MODELS_OF, *(["income"] if income else [])]
        known = [*MODELS_OF, "income", *self.models, *UNSUPPORTED_MODULES]
        for name in named:
            if name not in known:
                raise InputError(f"{demos.path}: unknown module {name!r}. {suggest(name, known)}")
        if skipped := [name for name in named if name in UNSUPPORTED_MODULES]:
            demos.notices.append(f"{demos.path.name}: calib does not run {listed(skipped)}.")
        return tuple(
            dict.fromkeys([*(name for name in named if name not in skipped), *self.models])
        )

    def _with_own(self, scenario: Scenario) -> Scenario:
        """The scenario with the user's own variables and models."""
        goals, files = dict(scenario.goals), list(scenario.files)
        attributes = {"income": Attribute(households=True)} if "income" in scenario.modules else {}
        for name, own in self.models.items():
            eligible = Expression(own.eligible) if own.eligible else None
            attributes[name] = Attribute(own.level == "household" or name == "income", eligible)
            if own.observed:
                goals[name] = own.goal(scenario.models[name], own.observed, scenario.years)
                files.append(own.observed)
        population, notices = scenario.population, list(scenario.notices)
        for name, attribute in attributes.items():
            records = population.households if attribute.households else population.people
            if name in records and records[name].dtype == object:
                raise InputError(f"The column {name} holds text, but its model gives numbers.")
        if weights := [name for name in population.people.given if "weight" in name.lower()]:
            notices.append(f"Each row counts as one person, whatever its {listed(weights)}.")
        return replace(
            scenario,
            goals=goals,
            attributes=attributes,
            variables={name: Expression(text) for name, text in self.variables.items()},
            files=files,
            notices=notices,
        )


def _read_models(source: Path, modules: tuple[str, ...]) -> Mapping[str, Coefficients]:
    names = [name for module in modules for name in MODELS_OF.get(module, (module,))]
    models = read_coefficients(source, names)
    for name, model in models.items():
        if model.template != TEMPLATE_OF.get(name, model.template):
            raise InputError(
                f"{model.source}: the model {name} must be a {TEMPLATE_OF[name]}, "
                f"but is a {model.template}."
            )
        if name in OUTCOMES_OF and set(model.outcomes) != set(OUTCOMES_OF[name]):
            raise InputError(
                f"{model.source}: the outcomes of {name} must be {listed(OUTCOMES_OF[name])}, "
                f"but are {listed(model.outcomes)}."
            )
    return models
