"""Builds a likelihood from what is said of each target, and refuses impossible data."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.errors import InputError, listed, suggest
from calib.priors.parameters import Parameter
from calib.targets.keyed.labels import heading, is_replicate, is_time
from calib.targets.likelihood.families import FAMILIES
from calib.targets.likelihood.likelihood import Likelihood
from calib.targets.likelihood.terms import ErrorScale, Term, family_of
from calib.targets.targets import Row, Statement, Targets

_DEFAULT_DF = 4.0
_OTHER_NAMES = {
    "gaussian": "normal",
    "log_normal": "lognormal",
    "t": "student_t",
    "student": "student_t",
    "betabinomial": "beta_binomial",
    "negbin": "negative_binomial",
    "nbinom": "negative_binomial",
}
_NEEDS = {
    "se": "an `se`, or `low` and `high`",
    "log_sd": "a `log_sd`, or `low` and `high` above 0",
    "dispersion": "a `dispersion`: a number, or the name of a parameter",
    "n": "`n`, the number of trials",
}


def family_name(given: Any) -> str:
    """The name of a family, however a user has spelled it.

    >>> family_name("Negative binomial")
    'negative_binomial'
    """
    name = re.sub(r"['’]s", "", str(given).strip().lower())
    name = re.sub(r"[\W_]+", "_", name)
    if (name := _OTHER_NAMES.get(name, name)) not in FAMILIES:
        raise ValueError(f"unknown likelihood {given!r}. {suggest(name, FAMILIES)}")
    return name


def _is_stated(statement: Statement) -> bool:
    fitted = isinstance(statement.get("discrepancy"), str)
    return fitted or bool(statement.keys() & {"likelihood", "covariance", "se"})


def build_likelihood(
    targets: Targets,
    parameters: Sequence[Parameter] = (),
    defaults: Mapping[str, Statement] | None = None,
) -> Likelihood:
    """Build the likelihood. `defaults` has, by target, what holds unless the target says."""
    said = {
        name: {**(defaults or {}).get(name, {}), **targets.statements.get(name, {})}
        for name in targets.names
    }
    stated = any(map(_is_stated, said.values()))
    stated |= any((defaults or {}).values())
    builder, groups = _Builder(targets, parameters, said), defaultdict(list)
    for place in np.flatnonzero(targets.weights).tolist():
        if key := builder.group_of(place, stated):
            groups[key].append(place)
    terms = tuple(builder.term(key[0], places) for key, places in groups.items())
    return Likelihood(targets, terms, stated, tuple(parameters))


class _Builder:
    """Reads the details of single targets, each of which is known by its `place` among them."""

    def __init__(
        self, targets: Targets, parameters: Sequence[Parameter], said: dict[str, dict[str, Any]]
    ) -> None:
        self._targets, self._said, self._errors = targets, said, targets.standard_errors
        self._parameters = {each.name: (column, each) for column, each in enumerate(parameters)}
        self._rows = {row.name: row for row in targets.every_row}
        self._shared = {
            self._rows[name].series
            for name, each in said.items()
            if str(each.get("likelihood")).strip().lower() == "multinomial"
        }

    def group_of(self, place: int, stated: bool) -> tuple[Any, ...] | None:
        """A key that is equal for the targets of one term, and begins with its family's name."""
        name = self._family(place, stated)
        if name == "multinomial":
            return name, self._counted_with(self._rows[self._targets.names[place]], place)
        if covariance := self._get(place, "covariance"):
            return name, frozenset(covariance)
        if name is None:
            return None
        scale, discrepancy = self._scale(place, name), self._get(place, "discrepancy")
        return name, bool(discrepancy), isinstance(scale, str) or isinstance(discrepancy, str)

    def term(self, name: str, places: list[int]) -> Term:
        """The term of this family for these targets."""
        targets, first = self._targets, places[0]
        observed, weights = targets.values[places], targets.weights[places]
        discrepancies = [self._get(place, "discrepancy") or 0.0 for place in places]
        discrepancy = self._resolved(places, "discrepancy", discrepancies)
        family, correlated = family_of(name, any(discrepancies)), self._get(first, "covariance")
        size = np.array([self._size(place, name) for place in places])
        for place, trials in zip(places, size.tolist(), strict=True):
            self._check_value(place, name, trials)
        if (correlated or name == "multinomial") and weights.min() != weights.max():
            raise self._error(first, "is in a group whose weights differ. Give them one weight")
        scales = [np.inf if correlated else self._scale(place, name) for place in places]
        scale = self._resolved(places, FAMILIES[name].scale or "", scales)
        observed = np.rint(observed) if family.counts else observed
        common = name, family, np.array(places), observed, weights, scale
        if correlated:
            return Term(*common, size, root=self._root(name, places, discrepancy))
        if name != "multinomial":
            return Term(*common, size, discrepancy if any(discrepancies) else None)
        if any(discrepancies):
            raise self._error(first, "is multinomial, which takes no discrepancy")
        if len(places) < 2 or not observed.any():
            raise self._error(first, "is multinomial, but its group has no other count above 0")
        group, names = self.group_of(first, True), {targets.names[place] for place in places}
        partial = any(
            row.series in self._shared and (name, self._counted_with(row, first)) == group
            for row in self._rows.values()
            if row.name not in names
            and self._said.get(row.name, {}).get("likelihood") in (None, name)
        )
        total = observed.sum()
        if not partial and (wrong := size[(size != total) & (size > 0)]).size:
            raise self._error(
                first, f"has n = {wrong[0]:g}, but its group's counts sum to {total:g}"
            )
        return Term(*common, np.full(len(places), total), partial=partial)

    def _get(self, place: int, detail: str) -> Any:
        value = self._said[self._targets.names[place]].get(detail)
        if isinstance(value, InputError):
            raise value
        return value

    def _error(self, place: int, problem: str) -> InputError:
        where = self._get(place, "origin") or "targets"
        return InputError(f"{where}: target {self._targets.names[place]!r} {problem.rstrip('.')}.")

    def _family(self, place: int, stated: bool) -> str | None:
        if (given := self._get(place, "likelihood")) is not None:
            try:
                return family_name(given)
            except ValueError as error:
                raise self._error(place, f"has an {error}") from None
        details = (self._get(place, each) for each in ("se", "covariance"))
        if not np.isnan(self._errors[place]) or any(details):
            return "normal"
        if stated:
            problem = "has no likelihood, though others do. Give it one, or an `se`, or weight 0"
            raise self._error(place, problem)
        return None

    def _scale(self, place: int, name: str) -> float | str:
        if not (detail := FAMILIES[name].scale):
            return np.inf
        own = self._targets.statements.get(self._targets.names[place], {})
        low, high = self._targets.low[place], self._targets.high[place]
        if detail not in own and detail == "se" and not np.isnan(self._errors[place]):
            return float(self._errors[place])
        if detail not in own and detail == "log_sd" and low > 0:
            return float(np.log(high / low) / (2 * 1.959964))
        if (given := self._get(place, detail)) is None:
            raise self._error(place, f"is {name}, which needs {_NEEDS[detail]}")
        if not isinstance(given, str) and not 0 < given < np.inf:
            raise self._error(place, f"needs a {detail} above 0, but has {given:g}")
        return given if isinstance(given, str) else float(given)

    def _size(self, place: int, name: str) -> float:
        if not (detail := "n" if name == "multinomial" else FAMILIES[name].size):
            return 0.0
        given = self._get(place, detail)
        if given is None and "binomial" in name:
            raise self._error(place, f"is {name}, which needs {_NEEDS[detail]}")
        if given is None:
            return _DEFAULT_DF if detail == "df" else 0.0
        kind = "number above 0" if detail == "df" else "whole number, 0 or more"
        if isinstance(given, str) or not (0 < given < np.inf if detail == "df" else _counts(given)):
            raise self._error(place, f"has {detail} = {given!r}, which must be a {kind}")
        return float(given if detail == "df" else round(given))

    def _check_value(self, place: int, name: str, trials: float) -> None:
        value = float(self._targets.values[place])
        if name == "lognormal" and value <= 0:
            raise self._error(place, f"is {value:g}, but a lognormal value is above 0")
        if not FAMILIES[name].counts:
            return
        if value < 0:
            raise self._error(place, f"is a negative count, {value:g}, which is impossible")
        if not _counts(value):
            advice = "Give the count, and not a rate or a share; or choose another likelihood"
            raise self._error(place, f"is {value:g}, but {name} counts are whole. {advice}")
        if FAMILIES[name].size and round(value) > trials:
            raise self._error(place, f"is a count of {value:g}, above its n of {trials:g}")

    def _resolved(self, places: list[int], detail: str, given: list[Any]) -> ErrorScale:
        """Check these numbers or names of parameters, and find the parameters' columns."""
        columns = np.full(len(places), -1)
        for at, (place, each) in enumerate(zip(places, given, strict=True)):
            if not isinstance(each, str):
                if each < 0:
                    raise self._error(place, f"has a negative {detail}, {each:g}")
                continue
            if each not in self._parameters:
                advice = suggest(each, self._parameters)
                problem = f"has {each!r} as its {detail}, which is not a number or a parameter"
                raise self._error(place, f"{problem}. {advice}")
            columns[at], parameter = self._parameters[each]
            least = parameter.prior.low if parameter.prior else parameter.start
            if parameter.choices or (least < 0 and not parameter.expression):
                problem = f"has {each} as its {detail}, which must be a number above 0"
                raise self._error(place, f"{problem}. Give it a prior without negative values")
        return ErrorScale(np.array([np.nan if isinstance(e, str) else e for e in given]), columns)

    def _root(self, name: str, places: list[int], discrepancy: ErrorScale) -> Floats:
        """The Cholesky factor of these targets' covariance, with any discrepancy added."""
        if name != "normal" or discrepancy.is_fitted:
            raise self._error(
                places[0], "has a covariance, so it must be normal, with no fitted error"
            )
        names = [self._targets.names[place] for place in places]
        rows = [self._get(place, "covariance") for place in places]
        weighted = set(self._targets.named(self._targets.weights > 0))
        if odd := (weighted & rows[0].keys()) ^ set(names):
            raise self._error(
                places[0], f"has a covariance that is not shared by {listed(sorted(odd))}"
            )
        matrix = np.array([[row[other] for other in names] for row in rows], dtype=float)
        try:
            if not np.allclose(matrix, matrix.T, atol=0):
                raise np.linalg.LinAlgError
            return np.asarray(np.linalg.cholesky(matrix + np.diag(discrepancy.numbers**2)), float)
        except np.linalg.LinAlgError:
            problem = "has a covariance that is not symmetric and positive definite"
            raise self._error(places[0], problem) from None

    def _counted_with(self, row: Row, place: int) -> tuple[Any, ...]:
        """A key that is equal for the categories of one multinomial."""
        over, keys = self._get(place, "over"), [heading(each) for each in row.columns or ()]
        if not row.labels or over == "name":
            return "", row.labels
        if over and heading(over) not in keys:
            raise self._error(place, f"has no key {over!r}. {suggest(over, [*keys, 'name'])}")
        if not over and not (keys and all(keys)) and not any(map(is_replicate, keys)):
            return row.series, row.labels[:-1]
        chosen = (
            [heading(over)]
            if over
            else [key for key in keys if not (is_time(key) or is_replicate(key))]
        )
        if not chosen and len(self._shared) > 1:
            return "", row.labels
        if len(chosen := chosen or keys) > 1:
            raise self._error(
                place,
                f"is multinomial, with the keys {listed(keys)}. Say which has the categories, as "
                f"in likelihood: {{name: multinomial, over: {chosen[-1]}}}",
            )
        return row.series, *(a for a, key in zip(row.labels, keys, strict=True) if key != chosen[0])


def _counts(value: float) -> bool:
    """Whether a value is a count, but for a spreadsheet's rounding error."""
    return bool(0 <= value < np.inf and abs(value - round(value)) <= 1e-9 * max(value, 1))
