"""Everything that a run of the population needs, checked and typed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from calib.arrays import Floats
from calib.models.demography.coefficients import BINARY, MULTINOMIAL, REGRESSION, Coefficients
from calib.models.demography.population import Population
from calib.priors.expressions import Expression
from calib.problem.structure import Calibration, Method, Rule

MODELS_OF: Mapping[str, tuple[str, ...]] = {
    "aging": (),
    "employment": ("enter_labor_force", "exit_labor_force"),
    "household_reorg": ("marriage", "cohabitation", "divorce"),
    "kids_moving": ("kids_move",),
    "fatality": ("mortality",),
    "birth": ("birth",),
}
"""The built-in modules in their usual order, with the models that each one draws from."""

OUTCOMES_OF = {"marriage": ("cohabitate", "married"), "cohabitation": ("breakup", "marriage")}
TEMPLATE_OF = {
    **{name: BINARY for names in MODELS_OF.values() for name in names},
    **dict.fromkeys(OUTCOMES_OF, MULTINOMIAL),
    "income": REGRESSION,
}

Intercept = tuple[str, str]
"""A model's name, and its outcome if it is multinomial."""

# For each built-in calibration: its totals, and the intercepts that each of its shifts moves.
_STEERING: Mapping[str, tuple[tuple[str, ...], Mapping[str, tuple[Intercept, ...]]]] = {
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
    """One calibration, repeated every year."""

    name: str
    totals: tuple[str, ...]
    shifts: Mapping[str, tuple[Intercept, ...]]
    observed: Mapping[int, Floats]
    rule: Rule
    shares: bool

    @classmethod
    def of(
        cls,
        name: str,
        observed: Mapping[int, Floats],
        rule: Rule,
        shares: bool = False,
        outcomes: Sequence[str] = ("",),
    ) -> "Goal":
        """A built-in calibration, or that of the outcomes of the user's model `name`."""
        own = {f"{name}_{each}" if each else name: ((name, each),) for each in outcomes}
        totals, shifts = _STEERING.get(name, (tuple(own), own))
        totals = tuple(f"{each}_share" if shares else each for each in totals)
        return cls(name, totals, shifts, observed, rule, shares)

    def in_year(self, year: int) -> Calibration:
        parameters = tuple(f"{each}_shift[{year}]" for each in self.shifts)
        targets = tuple(f"{each}[{year}]" for each in self.totals)
        return Calibration(self.name, year, parameters, targets, self.rule)


@dataclass(frozen=True)
class Attribute:
    """A module that writes one model's outcome to the column of the model's name."""

    households: bool = False
    eligible: Expression | None = None


@dataclass(frozen=True, eq=False)
class Scenario:
    population: Population
    years: range
    modules: tuple[str, ...]
    models: Mapping[str, Coefficients]
    goals: Mapping[str, Goal]
    method: Method
    seeds: tuple[int, ...]
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    variables: Mapping[str, Expression] = field(default_factory=dict)
    files: Sequence[Path] = ()
    notices: Sequence[str] = ()
