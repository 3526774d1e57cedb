"""Draws new observations of predicted outputs, by the likelihood of the targets."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from calib.arrays import Bools, Floats
from calib.targets.likelihood.families import Binomial, Multinomial
from calib.targets.likelihood.likelihood import Likelihood
from calib.targets.likelihood.terms import Term
from calib.targets.targets import Row


class ObservationModel:
    """Says how any output would be observed.

    One that is no target is observed as its series is, if that is the same throughout.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        names, self._terms = likelihood.targets.names, likelihood.terms
        self.together = [[names[at] for at in t.columns] for t in self._terms if t.is_joint]
        """The outputs that can only be observed as a group."""
        self._places = {
            names[column]: (number, place)
            for number, term in enumerate(self._terms)
            for place, column in enumerate(term.columns.tolist())
        }
        members = defaultdict(list)
        for name in names:
            members[Row.named(name).series].append(self._places.get(name))
        self._by_series = {
            series: first
            for series, (first, *others) in members.items()
            if first
            and all(each and each[0] == first[0] for each in others)
            and self._terms[first[0]].is_alike_at([each[1] for each in (first, *others) if each])
        }

    def draw(
        self, rng: np.random.Generator, names: Sequence[str], outputs: Floats, values: Floats
    ) -> tuple[Floats, Bools]:
        """The outputs with noise, on the scale of the data, and which of them got any."""
        drawn, noisy = outputs.copy(), np.zeros(len(names), dtype=bool)
        given = np.asarray(~np.isnan(outputs).all(axis=0))
        for term in self._terms_of(names, given):
            with np.errstate(all="ignore"):
                expected = term.expected(outputs[:, term.columns])
                # One output that is missing or impossible must not blank the others of its run.
                gaps = np.isnan(term.possible(expected)) & (not term.is_joint)
                each = term.draw(rng, np.where(gaps, term.observed, expected), values)
                drawn[:, term.columns] = np.where(gaps, np.nan, each)
            noisy[term.columns] = True
        return drawn, noisy

    def trials(self, names: Sequence[str]) -> Floats:
        """What each output is multiplied by to be on the scale of the data."""
        factors = np.ones(len(names))
        for term in self._terms_of(names, np.ones(len(names), dtype=bool)):
            if isinstance(term.family, Binomial | Multinomial):
                factors[term.columns] = term.size
        return factors

    def _terms_of(self, names: Sequence[str], given: Bools) -> list[Term]:
        found = defaultdict(list)
        for column in np.flatnonzero(given).tolist():
            row = Row.named(names[column])
            if at := self._places.get(row.name) or (row.labels and self._by_series.get(row.series)):
                found[at[0]].append((at[1], column))
        return [
            self._terms[number].moved(*np.transpose(sorted(pairs)))
            for number, pairs in found.items()
            if not self._terms[number].is_joint or len(pairs) == len(self._terms[number].columns)
        ]
