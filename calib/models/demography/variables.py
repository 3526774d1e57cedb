"""Computes the models' covariates, which are built in, defined by the user, or columns.

The built-in names are those of DEMOS's coefficient files. docs/studies/demography.md lists them.
"""

import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import InputError, suggest
from calib.models.demography.coefficients import Coefficients
from calib.models.demography.population import (
    FEMALE,
    HEAD,
    PARTNER,
    SPOUSE,
    ColumnArray,
    Population,
)
from calib.priors.expressions import Expression

_BUILT_IN = {
    "sex_female": "sex == 2",
    "emp_idle_under60": "worker == 0 and age < 60",
    "emp_idle_over60": "worker == 0 and age >= 60",
    "edu_hs_ged": "16 <= edu <= 17",
    "edu_college_plus": "edu > 17",
    "race_white": "race_id == 1",
    "race_black": "race_id == 2",
    "race_asian_pi": "6 <= race_id <= 7",
    "race_other": "3 <= race_id <= 5 or race_id >= 8",
    "mar_div_or_sep": "3 <= MAR <= 4",
    "mar_widowed_or_never": "MAR == 2 or MAR == 5",
    "hh_income": "hh_sum_earning",
    "hh_income_bin1": "hh_income < 25000",
    "hh_income_bin2": "25000 <= hh_income < 50000",
    "hh_income_bin3": "50000 <= hh_income < 75000",
    "hh_income_bin4": "75000 <= hh_income < 150000",
    "hh_income_bin5": "hh_income >= 150000",
    **{
        f"{age}_bin{number}": test.format(age)
        for age in ("hh_age_avg", "hh_age_min")
        for number, test in ((2, "22 < {} <= 35"), (3, "35 < {} <= 60"), (4, "{} > 60"))
    },
    "hh_edu_top_bin2": "16 <= hh_edu_top <= 17",
    "hh_edu_top_bin3": "hh_edu_top > 17",
    "hh_head_race_white": "head_race_id == 1",
    "hh_fsize_bin23": "2 <= true_hh_size <= 3",
    "hh_fsize_bingt3": "true_hh_size > 3",
    "hh_birth_age_lt27": "hh_birth_age <= 27",
    "hh_birth_age_27_35": "27 < hh_birth_age <= 35",
    "hh_age_head": "head_age",
    "income_model_edu_bin1": "15 <= head_edu <= 17",
    "income_model_edu_bin2": "head_edu == 18",
    "income_model_edu_bin3": "head_edu >= 19",
    "head_race_blk": "head_race_id == 2",
    "head_race3": "3 <= head_race_id <= 5",
    "head_race_asian": "head_race_id == 6",
    "head_race_hawaiian": "head_race_id == 7",
    "head_race5": "head_race_id == 8",
}
# These give way to a column of the same name, since only the user can know them.
_UNLESS_GIVEN = {
    "not_met_area": "1",
    **{
        f"{prefix}{number}": f"{column} == {number}"
        for prefix, column in (
            ("job_industry_bin", "job_industry"),
            ("job_occupation_bin", "job_occupation"),
            ("state_quart_", "state_quart"),
        )
        for number in range(1, 5)
    },
}
_OF_HOUSEHOLDS = ("job_industry", "job_occupation", "state_quart")
"""These columns are taken from the household table even if the person table has them too."""
_AGES = re.compile(r"(?:(\w+)_(?=age_km_))?age_(?:emp_|mort_|km_)?(\d+)(?:_(\d+)|plus)")
"""This matches the name of an age band, such as `age_emp_20_40` or `age_70plus`."""
_OF_MEMBERS = re.compile(r"(head|hh_sum|hh_mean|hh_min|hh_max)_(\w+)")
"""This matches the name of a summary of a household's members, such as `hh_sum_earning`."""

_parsed = cache(Expression)


@dataclass(frozen=True, eq=False)
class _Values:
    """A variable's values, for each person or for each household."""

    values: ColumnArray
    of_households: bool


class Variables:
    """Computes and caches the variables of a population. Make a new one after any change to it."""

    def __init__(self, population: Population, defined: Mapping[str, Expression]) -> None:
        self._population, self._defined = population, defined
        self._known: dict[str, _Values] = {}
        self._pending: list[str] = []

    def utilities(self, model: Coefficients, rows: Ints, households: bool) -> Floats:
        """Return the linear predictor of these people or households. Axes: outcome, row."""
        utilities = np.repeat(model.values[:, :1], len(rows), axis=1)
        for term, slopes in zip(model.terms, model.values.T[1:], strict=True):
            try:
                values = self._at_level(self._numbers(term), households)[rows]
            except InputError as error:
                raise InputError(f"{model.source}, model {model.name}: {error}") from None
            if values.dtype.kind == "f" and not np.isfinite(values).all():
                raise InputError(
                    f"{model.source}, model {model.name}: {term} is empty or infinite for "
                    f"{(~np.isfinite(values)).sum():,} of the eligible. Give each a number."
                )
            for outcome, slope in enumerate(slopes):
                utilities[outcome] += slope * values
        return utilities

    def where(self, condition: Expression, households: bool) -> Ints:
        """Return the rows of the people or households that meet a condition."""
        return np.flatnonzero(self._at_level(self._evaluate(condition), households))

    @cached_property
    def heads(self) -> Ints:
        """The row of each household's head."""
        return self._population.heads()

    def _at_level(self, found: _Values, households: bool) -> ColumnArray:
        """Give a household its head's value, or a person their household's."""
        if found.of_households == households:
            return found.values
        return found.values[self.heads if households else self._population.home]

    def _numbers(self, name: str) -> _Values:
        found = self._get(name)
        if found.values.dtype.kind not in "biuf":
            raise InputError(
                f"{name} holds text. Make its cells numbers, or define a variable such as "
                f"\"{name} == 'yes'\" in model.variables."
            )
        return found

    def _get(self, name: str) -> _Values:
        if name in self._pending:
            circle = " -> ".join([*self._pending, name])
            raise InputError(f"these variables are defined by each other: {circle}.")
        if name not in self._known:
            self._pending.append(name)
            self._known[name] = self._compute(name)
            self._pending.pop()
        return self._known[name]

    def _compute(self, name: str) -> _Values:
        """Find what a name means. The user's definitions come before the built-in ones."""
        people, households = self._population.people, self._population.households
        if name in self._defined:
            return self._evaluate(self._defined[name])
        if name in _BUILT_IN:
            return self._evaluate(_parsed(_BUILT_IN[name]))
        if name in _SUMMARIES:
            return _Values(_SUMMARIES[name](self), True)
        if ages := _AGES.fullmatch(name):
            other, low, high = ages.groups()
            test = f"{int(low)} <= age <= {int(high)}" if high else f"age > {int(low)}"
            return self._evaluate(_parsed(f"{other} and {test}" if other else test))
        theirs = name in households.live or name in _OF_HOUSEHOLDS or name not in people
        if theirs and name in households:
            return _Values(households[name], True)
        if name in people:
            return _Values(people[name], False)
        if name in _UNLESS_GIVEN:
            return self._evaluate(_parsed(_UNLESS_GIVEN[name]))
        if members := _OF_MEMBERS.fullmatch(name):
            return _Values(self._of_members(*members.groups()), True)
        known = [*self._defined, *_BUILT_IN, *people.live, *people.given, *households.given]
        needed = f", which {self._pending[-2]} needs," if len(self._pending) > 1 else ""
        raise InputError(
            f"{name!r}{needed} is not a variable or a column. Add the column, or define it in "
            f"model.variables. {suggest(name, known)}"
        )

    def _evaluate(self, expression: Expression) -> _Values:
        found = {name: self._get(name) for name in sorted(expression.names)}
        households = all(each.of_households for each in found.values())
        values = {name: self._at_level(each, households) for name, each in found.items()}
        if not expression.is_condition or re.search(r"[-+*(]", expression.text):
            # Arithmetic would overflow the narrow types, and add truth values as `or`.
            values = {
                name: each.astype(float) if each.dtype.kind in "biu" else each
                for name, each in values.items()
            }
        size = len(self._population.households if households else self._population.people)
        return _Values(np.broadcast_to(expression(values), size), households)

    def _of_members(self, how: str, name: str) -> ColumnArray:
        if how == "head":
            return self._at_level(self._get(name), True)
        values = self._at_level(self._numbers(name), False).astype(float)
        if how in ("hh_min", "hh_max"):
            return self._extreme(np.minimum if how == "hh_min" else np.maximum, values, slice(None))
        sums = np.bincount(self._population.home, values, len(self.heads))
        return sums if how == "hh_sum" else sums / self._get("true_hh_size").values

    def _extreme(self, pick: np.ufunc, values: ColumnArray, rows: Ints | slice) -> ColumnArray:
        """Return the least or greatest value in each household, among these rows and the head."""
        extreme = values[self.heads]
        pick.at(extreme, self._population.home[rows], values[rows])
        return extreme

    def _related(self, *codes: int) -> Ints:
        relate = self._population.people["relate"]
        return np.flatnonzero(reduce(operator.or_, (relate == code for code in codes)))

    def _size(self) -> ColumnArray:
        return np.bincount(self._population.home, minlength=len(self.heads))

    def _couple_mean_age(self) -> ColumnArray:
        rows, count = self._related(HEAD, SPOUSE), len(self.heads)
        homes, ages = self._population.home[rows], self._population.people["age"][rows]
        return np.asarray(np.bincount(homes, ages, count) / np.bincount(homes, minlength=count))

    def _couple_least_age(self) -> ColumnArray:
        return self._extreme(np.minimum, self._population.people["age"], self._related(SPOUSE))

    def _couple_top_education(self) -> ColumnArray:
        return self._extreme(np.maximum, self._population.people["edu"], self._related(SPOUSE))

    def _couple_works(self) -> ColumnArray:
        people = self._population.people
        works = people["worker"] == 1
        spouse_works = self._population.first_member(works & (people["relate"] == SPOUSE)) >= 0
        return np.asarray(works[self.heads] & spouse_works)

    def _birth_age(self) -> ColumnArray:
        """Return the age of the youngest woman in each household's couple, or else of its head."""
        people, rows = self._population.people, self._related(HEAD, SPOUSE, PARTNER)
        women = rows[people["sex"][rows] == FEMALE]
        youngest = np.full(len(self.heads), np.inf)
        np.minimum.at(youngest, self._population.home[women], people["age"][women].astype(float))
        return np.where(np.isinf(youngest), people["age"][self.heads], youngest)


_SUMMARIES: Mapping[str, Callable[[Variables], ColumnArray]] = {
    "true_hh_size": Variables._size,
    "hh_age_avg": Variables._couple_mean_age,
    "hh_age_min": Variables._couple_least_age,
    "hh_edu_top": Variables._couple_top_education,
    "hh_fam_work2": Variables._couple_works,
    "hh_birth_age": Variables._birth_age,
}
"""The built-in variables of households that no expression can give."""
