"""The checked inputs of a demography study: its people, modules, models and calibrations.

As in DEMOS, a *module* is one step of the year, and a *model* is a logit or regression from which
it draws.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from calib.arrays import Floats
from calib.models.demography.coefficients import BINARY, MULTINOMIAL, REGRESSION, Coefficients
from calib.models.demography.population import Population
from calib.priors.expressions import Expression
from calib.problem.structure import Calibration, Method, Rule

MODULE_MODELS: Mapping[str, tuple[str, ...]] = {
    "aging": (),
    "employment": ("enter_labor_force", "exit_labor_force"),
    "household_reorg": ("marriage", "cohabitation", "divorce"),
    "kids_moving": ("kids_move",),
    "fatality": ("mortality",),
    "birth": ("birth",),
}
"""The built-in modules in their usual order, with the models that each one draws from."""

MODEL_OUTCOMES = {"marriage": ("cohabitate", "married"), "cohabitation": ("breakup", "marriage")}
"""The outcomes of each built-in multinomial logit, other than its base. Marrying comes last."""
MODEL_TEMPLATES = {
    **{name: BINARY for names in MODULE_MODELS.values() for name in names},
    **dict.fromkeys(MODEL_OUTCOMES, MULTINOMIAL),
    "income": REGRESSION,
}
"""The kind of model that each built-in name must be."""

Intercept = tuple[str, str]
"""A model's name, and its outcome if it is multinomial."""

# This gives each built-in calibration's totals, and the intercepts that each of its shifts moves.
_BUILT_IN_GOALS: Mapping[str, tuple[tuple[str, ...], Mapping[str, tuple[Intercept, ...]]]] = {
    "employment": (
        ("workers",),
        {"employment": (("enter_labor_force", ""), ("exit_labor_force", ""))},
    ),
    "household_reorg": (
        ("married", "divorced"),
        {
            "marriage": (("marriage", "married"), ("cohabitation", "marriage")),
            "divorce": (("divorce", ""),),
        },
    ),
    **{
        model: ((total,), {model: ((model, ""),)})
        for model, total in (
            ("enter_labor_force", "staying_out_of_work"),
            ("exit_labor_force", "leaving_work"),
            ("kids_move", "kids"),
            ("mortality", "deaths"),
            ("birth", "births"),
        )
    },
}


@dataclass(frozen=True, eq=False)
class Goal:
    """A yearly calibration: the totals to meet, and the shifts that meet them."""

    name: str
    totals: tuple[str, ...]
    shifts: Mapping[str, tuple[Intercept, ...]]
    """The intercepts to which each shift is added, by the shift's name."""
    observed: Mapping[int, Floats]
    """The observed totals, by year."""
    rule: Rule
    shares: bool
    """Whether the totals are shares of the eligible, and not counts."""

    @classmethod
    def of(
        cls,
        name: str,
        observed: Mapping[int, Floats],
        rule: Rule,
        shares: bool = False,
        outcomes: Sequence[str] = ("",),
    ) -> "Goal":
        """Make a built-in calibration, or that of the outcomes of the user's model `name`."""
        own = {f"{name}_{each}" if each else name: ((name, each),) for each in outcomes}
        totals, shifts = _BUILT_IN_GOALS.get(name, (tuple(own), own))
        totals = tuple(f"{each}_share" if shares else each for each in totals)
        return cls(name, totals, shifts, observed, rule, shares)

    def in_year(self, year: int) -> Calibration:
        """Return one year's calibration, with the names of its parameters and targets."""
        parameters = tuple(f"{each}_shift[{year}]" for each in self.shifts)
        targets = tuple(f"{each}[{year}]" for each in self.totals)
        return Calibration(self.name, year, parameters, targets, self.rule)


@dataclass(frozen=True)
class AttributeModule:
    """A module that writes one model's outcome to the column of the model's name."""

    households: bool = False
    eligible: Expression | None = None


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything that a run of the population needs."""

    population: Population
    years: range
    modules: tuple[str, ...]
    models: Mapping[str, Coefficients]
    goals: Mapping[str, Goal]
    method: Method
    seeds: tuple[int, ...]
    """The study's seed, and that of a DEMOS config if there is one."""
    attributes: Mapping[str, AttributeModule] = field(default_factory=dict)
    variables: Mapping[str, Expression] = field(default_factory=dict)
    """The user's own variables, by name."""
    files: Sequence[Path] = ()
    """The files that were read, other than the models'."""
    notices: Sequence[str] = ()
