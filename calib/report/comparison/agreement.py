"""Finds the most trusted of one question's posteriors, and tests whether the converged ones agree.

Two runs differ if `stats/two_sample.py` finds so in their draws, or if their log evidences do. The
`agreement` benchmark measures the false alarms and the power.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from calib.arrays import Bools
from calib.errors import listed
from calib.report.comparison.runs import ComparedRun, is_choice, parameters_in
from calib.report.page import as_text
from calib.stats.resampling import thin
from calib.stats.two_sample import Difference, Sample, clearest_difference, kolmogorov_distance
from calib.stats.weighted import effective_sample_size, weighted_mean, weighted_sd

_LEVEL = 1e-3
"""The chance of a false alarm among all the runs of one question, were their errors exact."""
_NEGLIGIBLE_NATS = 0.1
"""Log evidences that differ by less are let pass. A missed mode would hold under a tenth."""
_MOST_DRAWS = 5000
"""A posterior is thinned to this many draws for the tests, which could not use more."""
_SURROGATES = ("emulator", "neural")
_LEAST_SURROGATE_ERROR = 0.05
"""In standard deviations. A surrogate's draws come from a sampler whose error they do not show."""
_USUAL_SURROGATE_ERROR = 0.15
"""Half of what passes the check, for a run of a release that did not store the figure."""


class Gap(NamedTuple):
    """How far a posterior lies from another, in the parameter for which each figure is worst."""

    posterior_distance: float = math.nan
    """The Kolmogorov distance: 0 if they are the same, and 1 if they do not overlap."""
    mean_shift: float = math.nan
    """In standard deviations of the other."""
    sd_ratio: float = math.nan


class Disagreement(NamedTuple):
    """Two converged runs that differ beyond their errors. The first is the more trusted."""

    first: ComparedRun
    second: ComparedRun
    finding: str
    """A clause on how they differ."""
    has_missed_mass: bool
    """Whether the second's evidence is clearly the lower."""

    @property
    def is_of_noise(self) -> bool:
        """Whether they took the model's noise to mean different things."""
        return len({self.first.noise, self.second.noise} - {None}) > 1


@dataclass(frozen=True, eq=False)
class Agreement:
    """The runs that gave a posterior for one question."""

    runs: Sequence[ComparedRun]

    @cached_property
    def by_trust(self) -> list[ComparedRun]:
        """The converged runs, with the most trusted first.

        Weights from the model's own likelihood come before a surrogate, and that before a
        tolerance. A run whose evidence is clearly below another's has missed some mass. Among
        equals, the smaller Monte Carlo error decides.
        """
        converged = [run for run in self.runs if run.converged]

        def distrust(run: ComparedRun) -> tuple[bool, int, bool, float]:
            beaten = sum(self._evidence_exceeds(other, run) for other in converged)
            inexact = math.isnan(run.metric("log_evidence"))
            by_tolerance = run.summary["strategy"] not in _SURROGATES
            return inexact, beaten, inexact and by_tolerance, _variance(run)

        return sorted(converged, key=distrust)

    @property
    def reference(self) -> ComparedRun | None:
        """The most trusted run, if any converged."""
        return next(iter(self.by_trust), None)

    @cached_property
    def disagreements(self) -> list[Disagreement]:
        """Every pair of converged runs that differ, with those of the most trusted first."""
        draws, found = {run: _thinned(run) for run in self.by_trust}, []
        for first, second in itertools.combinations(self.by_trust, 2):
            names, one, other, choices = _side_by_side(draws[first][0], draws[second][0])
            one = Sample(one.values, one.weights, draws[first][1])
            other = Sample(other.values, other.weights, draws[second][1])
            difference = clearest_difference(one, other, _categorical(names, choices), self._level)
            clauses = [_described(difference, names, one, other, choices)] if difference else []
            exceeds = self._evidence_exceeds(first, second)
            if exceeds or self._evidence_exceeds(second, first):
                clauses.append(f"the log evidence is {_evidences(first, second)}")
            if clauses:
                found.append(Disagreement(first, second, ", and ".join(clauses), exceeds))
        return found

    def differ(self, runs: Sequence[ComparedRun]) -> bool:
        """Whether any two of these runs disagree."""
        return any(each.first in runs and each.second in runs for each in self.disagreements)

    @property
    def warnings(self) -> list[str]:
        """Warn of runs that disagree, that took the noise differently, or that found more mass."""
        alike = [each for each in self.disagreements if not each.is_of_noise]
        return [*_on_disagreements(alike), *self._on_noise(), *self._on_higher_evidence()]

    def _on_higher_evidence(self) -> list[str]:
        """Warn if the most trusted run has clearly less evidence than one that did not converge.

        A run may fail its checks just because it met a thin mode, which the others missed.
        """
        if (trusted := self.reference) is None:
            return []
        for run in self.runs:
            is_rival = not run.converged and run.noise == trusted.noise
            if is_rival and self._evidence_exceeds(run, trusted):
                return [
                    f"{run.name} did not converge, but its log evidence is clearly above that of "
                    f"{trusted.name}: {_evidences(run, trusted)}. It may have found a mode that "
                    "the converged runs missed. Give it a larger budget."
                ]
        return []

    def _on_noise(self) -> list[str]:
        by_meaning: dict[str, list[str]] = {}
        for run in self.runs:
            if run.noise:
                by_meaning.setdefault(run.noise, []).append(run.label)
        if len(by_meaning) < 2:
            return []
        taken = (f"as {key} by {listed(dict.fromkeys(own), 3)}" for key, own in by_meaning.items())
        text = (
            f"The model's noise was taken {', and '.join(taken)}, so these answer different "
            "questions."
        )
        if found := next((each for each in self.disagreements if each.is_of_noise), None):
            text += (
                f" {found.first.name} and {found.second.name} disagree, and are not pooled: "
                f"{found.finding}."
            )
        return [f"{text} Say what the noise means, by noise=real or noise=sampling."]

    @property
    def _level(self) -> float:
        """Each pair has two tests: one of its draws, and one of its evidence."""
        return _LEVEL / (2 * max(math.comb(sum(run.converged for run in self.runs), 2), 1))

    def _evidence_exceeds(self, run: ComparedRun, other: ComparedRun) -> bool:
        error = math.hypot(run.metric("log_evidence_error"), other.metric("log_evidence_error"))
        lead = run.metric("log_evidence") - other.metric("log_evidence")
        return bool(lead > _NEGLIGIBLE_NATS and lead > -special.ndtri(self._level / 2) * error)


def agreements_among(runs: Sequence[ComparedRun]) -> dict[int, Agreement]:
    """Gather the runs that have a posterior by their question."""
    by_question: dict[int, list[ComparedRun]] = {}
    for run in runs:
        if run.posterior is not None:
            by_question.setdefault(run.question, []).append(run)
    return {question: Agreement(own) for question, own in by_question.items()}


def gap_between(posterior: pd.DataFrame | None, reference: pd.DataFrame | None) -> Gap:
    """Measure how far a posterior lies from another. Without both, the figures are NaN."""
    if posterior is None or reference is None:
        return Gap()
    names, own, other, choices = _side_by_side(posterior, reference)
    categorical = _categorical(names, choices)
    distance = kolmogorov_distance(own, other, categorical)
    spreads = weighted_sd(other.values, other.weights)
    if not (counted := ~categorical & (spreads > 0)).any():
        return Gap(distance)
    shifts = weighted_mean(own.values, own.weights) - weighted_mean(other.values, other.weights)
    ratios = weighted_sd(own.values, own.weights)[counted] / spreads[counted]
    worst = np.abs(np.log(np.maximum(ratios, 1e-300))).argmax()
    shift = np.abs(shifts[counted] / spreads[counted]).max()
    return Gap(*(round(float(each), 6) for each in (distance, shift, ratios[worst])))


def _on_disagreements(found: Sequence[Disagreement]) -> list[str]:
    """Write one warning for all these pairs, with the figures of the first."""
    if not found:
        return []
    (first, second, finding, has_missed_mass), *others = found
    text = (
        f"{first.name} and {second.name} both converged, but disagree beyond their Monte Carlo "
        f"errors, and are not pooled: {finding}."
    )
    if others:
        pairs = [f"{each.first.name} with {each.second.name}" for each in others]
        text += f" Others that differ: {listed(pairs, 3)}."
    if has_missed_mass:
        return [f"{text} The lower evidence is the sign of a missed mode. Run more seeds."]
    return [f"{text} Trust {first.name} more, and try larger budgets and more seeds."]


def _evidences(first: ComparedRun, second: ComparedRun) -> str:
    return " against ".join(f"{run.metric('log_evidence'):,.2f}" for run in (first, second))


def _variance(run: ComparedRun) -> float:
    """The variance of a run's posterior means, in units of the posterior's own."""
    assert run.posterior is not None
    of_weights = effective_sample_size(run.posterior["weight"].to_numpy())
    variance = 1 / float(np.fmin(of_weights, max(run.effective_samples, 1)))
    if run.summary["strategy"] not in _SURROGATES:
        return variance
    stated = (each["value"] for each in run.summary["checks"] if each["code"] == "surrogate_error")
    error = next(filter(None, stated), _USUAL_SURROGATE_ERROR)
    return variance + float(max(error, _LEAST_SURROGATE_ERROR)) ** 2


def _thinned(run: ComparedRun) -> tuple[pd.DataFrame, float]:
    """A run's draws for the tests, and the part of its variance that their weights do not show."""
    assert run.posterior is not None
    draws, weights = run.posterior, run.posterior["weight"].to_numpy()
    further = _variance(run) - 1 / effective_sample_size(weights)
    if np.count_nonzero(weights) > _MOST_DRAWS:
        rows, chances = thin(np.random.default_rng(0), weights, _MOST_DRAWS)
        draws = draws.iloc[rows].assign(weight=weights[rows] / chances)
    return draws, further


def _side_by_side(
    first: pd.DataFrame, second: pd.DataFrame
) -> tuple[list[str], Sample, Sample, dict[str, list[str]]]:
    """The parameters that two posteriors share, both as numbers, and the choices by parameter."""
    frames = [each[each["weight"] > 0] for each in (first, second)]
    both = pd.concat([each.drop(columns="weight") for each in frames], join="inner")
    names, choices = [], {}
    for name in parameters_in(both):
        if is_choice(both[name]):
            both[name], labels = pd.factorize(both[name].astype(str))
            choices[name] = labels.tolist()
        # A derived parameter may be undefined at some draws.
        if np.isfinite(both[name]).all():
            names.append(name)
    values = np.split(both[names].to_numpy(dtype=float), [len(frames[0])])
    shares = [(each["weight"] / each["weight"].sum()).to_numpy() for each in frames]
    return names, Sample(values[0], shares[0]), Sample(values[1], shares[1]), choices


def _categorical(names: list[str], choices: dict[str, list[str]]) -> Bools:
    return np.array([name in choices for name in names], dtype=bool)


def _described(
    difference: Difference,
    names: list[str],
    first: Sample,
    second: Sample,
    choices: dict[str, list[str]],
) -> str:
    """Say in a clause how two samples differ, on the parameters' own scales."""
    column, name = difference.columns[0], names[difference.columns[0]]
    if difference.kind == "dependence":
        return f"{name} and {names[difference.columns[1]]} vary together in other ways"
    if difference.kind == "mass":
        event = f"{name} <= {as_text(difference.threshold)}"
        if name in choices:
            event = f"{name} = {choices[name][int(difference.threshold)]}"
        return f"P({event}) is {difference.means[0]:.2f} against {difference.means[1]:.2f}"
    figure, measure = (
        ("mean", weighted_mean) if difference.kind == "location" else ("sd", weighted_sd)
    )
    one, other = (float(measure(each.values[:, column], each.weights)) for each in (first, second))
    return f"the {figure} of {name} is {as_text(one)} against {as_text(other)}"
