"""Compares any outputs, simulated or emulated, with the data, as a deviance.

Outputs have a column for each target, and then for any *auxiliary* outputs: those that are no
targets, but must be emulated because a user's distance or likelihood reads them.
"""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import InputError, listed
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Search
from calib.targets.likelihood.families import Binomial, LogNormal, Multinomial

Kind = Literal["likelihood", "noise", "distance"]
"""What the data are judged by: their likelihood, the model's own noise, or only a distance."""

_UNSTATED = 0.01
"""A target without an error gets this share of its output's spread, beside the model's noise."""
_FOCUS = 4
"""Under a distance, the best run so far gets this deviance for each target or parameter."""
_PROBES = 14
"""The number of bisections by which a user's function is probed for each output's error."""
_LEAST_COUNT = 1e-4
"""An emulated count or median is taken to be at least this share of its target's error."""
_MOST_TRIED = 50


class Misfit:
    """Scores outputs by a `kind` of comparison.

    The `runs` give a scale to whatever has none of its own.
    """

    def __init__(
        self, problem: Problem, kind: Kind, runs: Evaluations, further: tuple[str, ...]
    ) -> None:
        self.problem, self.kind, self._auxiliary = problem, kind, further
        self.names = problem.targets.names + further
        self.by_terms = kind == "likelihood" and not problem.likelihood.function
        self._count = count = len(problem.targets)
        self.known: Bools = np.asarray(np.isfinite(runs.outputs).all(axis=0))
        """The outputs that every run has."""
        self.compared = self.known & np.append(
            problem.targets.weights > 0, np.ones(len(further), bool)
        )
        spread = np.where(self.known, runs.outputs, 0).std(axis=0)
        self._errors = spread = np.where(spread > 0, spread, 1)
        self.observed = np.append(problem.targets.values, np.zeros(len(further)))
        self._floor, self._best, self._degree = 0.0, 1.0, 1.0
        if kind == "noise":
            stated = np.append(problem.targets.standard_errors, [np.nan] * len(further))
            self._errors = np.where(np.isnan(stated), _UNSTATED * spread, stated)
        scores = self.score(runs.points, runs.outputs)
        best = runs[[int(scores.argmin())]]
        self.reference = best.points
        """The point at which any of the likelihood's own parameters are held for a comparison."""
        self.observed[count:] = best.outputs[0, count:]
        if self.by_terms:
            self._errors = np.nan_to_num(self.errors(best.points)[0], nan=1)
        elif kind != "noise":
            self._probe(best.outputs[0], float(scores.min()))
        self.typical_errors = self._errors

    @property
    def tops(self) -> Floats:
        """The most that each output can be; NaN where that is unknown."""
        tops = np.full(len(self.observed), np.nan)
        for term in self.problem.likelihood.terms:
            if isinstance(term.family, Binomial | Multinomial):
                tops[term.columns] = term.size
        return tops

    def score(self, points: Floats, outputs: Floats) -> Floats:
        """The deviance up to a constant, or else the distance. Either includes any penalty."""
        problem, values = self.problem, self.problem.space.complete(points)
        if self.kind == "noise":
            misses = ((outputs - self.observed) / self._errors)[:, self.compared]
            scores = np.square(misses).sum(axis=1)
        elif self.by_terms:
            scores = problem.likelihood.deviance(outputs, values)
        elif problem.distance.function:
            with np.errstate(all="ignore"):
                scores = problem.distance.by_function(outputs, self._auxiliary, values)[0]
        else:
            scores = problem.distance(outputs)
        return problem.penalised(points, scores)

    def deviance(self, points: Floats, outputs: Floats) -> Floats:
        """As `score`, but a distance is put on a scale that narrows as the fit improves."""
        scores = self.score(points, outputs)
        if self.kind != "distance":
            return scores
        size = _FOCUS * max(int(self.compared.sum()), len(self.problem.space))
        with np.errstate(over="ignore"):
            ratios = (scores - self._floor) / self._best
            return np.asarray(size * np.copysign(np.abs(ratios) ** (2 / self._degree), ratios))

    def size(self, scores: Floats) -> Floats:
        """Put distances on a scale that doubles when every residual does."""
        return np.asarray(np.maximum(scores - self._floor, 0) ** (1 / self._degree))

    def of_outputs(self, outputs: Floats) -> Floats:
        """The deviance that is due to these outputs alone, wherever they came from."""
        return self.deviance(np.repeat(self.reference, len(outputs), axis=0), outputs)

    def errors(self, points: Floats) -> Floats:
        """Each output's residual that gives a deviance of 1. One row may serve all points."""
        likelihood = self.problem.likelihood
        if not self.by_terms:
            return self._errors[None]
        values = self.problem.space.complete(points if likelihood.is_fitted else points[:1])
        observed = np.broadcast_to(self.observed, (len(values), self._count))
        weights = np.where(self.compared, self.problem.targets.weights, 1)
        return np.asarray(likelihood.spread(observed, values) / np.sqrt(weights))

    def residuals(self, points: Floats, outputs: Floats) -> Floats:
        """Each output's standardised residual, which is a deviance residual where it has one."""
        likelihood = self.problem.likelihood
        plain = (outputs - self.observed) / self.errors(points)
        if self.by_terms:
            values = self.problem.space.complete(points)
            with np.errstate(all="ignore"):
                for term in likelihood.terms:
                    if term.root is None and term.name != "normal":
                        plain[:, term.columns] = term.residuals(outputs[:, term.columns], values)
        return np.asarray(plain)

    def possible(self, outputs: Floats) -> Floats:
        """Clip emulated outputs, in place, to where the model's own could lie."""
        for term in self.problem.likelihood.terms if self.by_terms else ():
            if not (term.family.counts or isinstance(term.family, LogNormal)):
                continue
            least = _LEAST_COUNT * self._errors[term.columns]
            held = np.maximum(outputs[:, term.columns], least)
            if isinstance(term.family, Multinomial):
                held *= term.size / held.sum(axis=1, keepdims=True)
            elif isinstance(term.family, Binomial):
                held = np.minimum(held, np.maximum(term.size - least, least))
            outputs[:, term.columns] = held
        return outputs

    def _probe(self, outputs: Floats, score: float) -> None:
        """Find errors for a distance or a user's function, by moving one output at a time."""

        def at(tried: Floats) -> Floats:
            tried = np.where(self.known, tried, outputs)
            return self.score(np.repeat(self.reference, len(tried), axis=0), tried)

        floor = float(at(self.observed[None])[0])
        if not floor <= score:
            # The function does not reward outputs for being near the declared values.
            self.observed, floor = np.where(self.known, outputs, self.observed), score
        self._floor, self._best = floor, max(score - floor, 1e-9 * abs(score), 1e-150)
        wanted, places = (
            1.0 if self.kind == "likelihood" else self._best,
            self.compared.nonzero()[0],
        )
        low, high = np.full(len(places), -25.0), np.full(len(places), 10.0)
        for _ in range(_PROBES):
            middle, steps = (low + high) / 2, np.zeros((len(places), len(outputs)))
            steps[np.arange(len(places)), places] = self._errors[places] * np.exp(middle)
            rises = np.minimum(at(self.observed + steps), at(self.observed - steps)) - floor
            low, high = (
                np.where(rises < wanted, middle, low),
                np.where(rises < wanted, high, middle),
            )
        # An output that the function ignores has no say in how closely it is emulated.
        self.compared[places[high == 10]] = False
        self._errors[places] *= np.exp(np.where(high == 10, 0, high))
        if self.kind == "distance":
            self._scale_distance(
                at(self.observed + np.outer([0.5, 1], self._errors * self.compared))
            )

    def _scale_distance(self, scores: Floats) -> None:
        """Find the distance's degree, from its values at misses of half an error and of one."""
        half, whole = (scores - self._floor).tolist()
        if 0 < half < whole < np.inf:
            self._degree = min(max(math.log2(whole / half), 1), 2)
            share = (self._best / whole) ** (1 / self._degree)
            self._errors[self.compared] *= share / math.sqrt(_FOCUS)


def with_auxiliary(
    search: Search, kind: Kind, runs: Evaluations, names: tuple[str, ...] | None = None
) -> tuple[tuple[str, ...], Evaluations]:
    """The auxiliary outputs' names, and the runs with those outputs after the targets.

    Unless the `names` are given, they are found from what the user's function has read.
    """
    problem = search.problem
    if not (problem.likelihood.function or (kind == "distance" and problem.distance.function)):
        return (), runs
    every, values = search.further(runs.index)
    if names is None:
        names = _names_read(search, runs, every, values)
    places = {name: place for place, name in enumerate(every)}
    kept = values[:, [places[name] for name in names]]
    return names, replace(runs, outputs=np.hstack([runs.outputs, kept]))


def _names_read(
    search: Search, runs: Evaluations, names: tuple[str, ...], values: Floats
) -> tuple[str, ...]:
    """The outputs that the user's function reads, once it is shown that they suffice for it."""
    problem, rows = search.problem, np.flatnonzero(runs.succeeded)[:_MOST_TRIED]
    distance, outputs, values = problem.distance, runs.outputs[rows], values[rows]
    parameters = problem.space.complete(runs.points[rows])
    whole = distance.by_function(np.hstack([outputs, values]), names, parameters)[0]
    series = tuple(f"{name}[" for name in distance.further)
    read = np.array([name in distance.further or name.startswith(series) for name in names], bool)
    read &= np.isfinite(values).all(axis=0)
    kept = tuple(name for name, each in zip(names, read, strict=True) if each)
    part = distance.by_function(np.hstack([outputs, values[:, read]]), kept, parameters)[0]
    if not np.allclose(part, whole, equal_nan=True):
        raise InputError(
            f"Your function reads {listed(sorted(distance.further))}, whose keys or length differ "
            "between runs, and so cannot be emulated. Return the same summaries from every run, or "
            "choose a strategy without an emulator. `reuse` can take the runs so far."
        )
    return kept
