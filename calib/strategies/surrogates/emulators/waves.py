"""Fits emulators to a search's runs, and validates them on each wave before they learn from it.

There are two emulators. The *local* one is exact near the data, and gives the results. The *global*
one is tuned on runs that are spread out, so that it knows which regions it has not seen.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.budget import remaining_budget
from calib.inference.replay import remember
from calib.inference.surrogate.loop import budget_check
from calib.inference.surrogate.training_runs import (
    FEWEST_IN_A_WAVE,
    FIRST_SHARE,
    SPARE_RUNS,
    TrainingRuns,
)
from calib.problem.checks import Check
from calib.problem.model import is_external
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Search
from calib.stats.replicates import Replicates
from calib.strategies.surrogates.emulators.fitted import FittedEmulator
from calib.strategies.surrogates.emulators.fitting import EmulatorFitter
from calib.strategies.surrogates.emulators.misfit import Kind, Misfit, with_auxiliary
from calib.strategies.surrogates.emulators.screening import (
    Screening,
    probably_unread,
    slight_parameters,
)

_FIRST_RUNS, _FIRST_RUNS_PER_PARAMETER = 100, 25
"""The first design has at most the larger of these, after which an emulator does better."""
_WAVES = 10
"""The rest of the budget is usually spent in this many waves."""
_GROWTH = 0.4
"""A wave adds at most this share to the runs, so that a large budget need not all be spent."""
_REPEATED = 0.1
"""The share of a noisy model's runs that repeat another."""
_HELD_OUT, _MOST_HELD_OUT = 5, 200
"""Where no new run can validate an emulator, one known run in five does, up to 200 of them."""
_SURE_OF_SUCCESS = math.log(0.9)
_OVERCONFIDENT = 2.0
"""The largest root mean square of residuals, in the standard deviations predicted for them."""
_ROUGH = 4.0
"""An emulator may take this many times the variance between repeats for noise."""
_HIDDEN_BY_ERRORS = 0.3
"""Noise of this share of a target's standard error does not matter."""
_FEWEST_PAIRS = 6
_WORTH_A_PILOT = 1.5
"""A first design is screened part way if it is over this many times as large as it would be for one
parameter, and as that part.
"""
_SURPRISING = 4.0
"""A run that misses by this many predicted standard deviations may owe that to an unread parameter.
"""
_TRIAL_RUNS, _FEWEST_BESIDE_A_TRIAL = 2, 4
"""The most runs that a screening trial takes, and the fewest that it must leave of a wave."""


def fewest_runs(parameters: int) -> int:
    """The smallest budget with which an emulator can be both fitted and validated."""
    return parameters + SPARE_RUNS


def inputs_of(problem: Problem) -> int:
    """How many parameters the model is presumed to read, before any run has shown it."""
    return int(np.count_nonzero(~probably_unread(problem)))


def usual_budget(problem: Problem) -> int:
    """The default budget of a strategy with an emulator."""
    return _usual_runs(inputs_of(problem))


def _usual_runs(parameters: int) -> int:
    return min(max(200, 40 * parameters), 2000)


@dataclass(frozen=True, eq=False)
class ValidationRuns:
    """Runs, beside what an emulator that had not seen them predicted. Axes: run, output."""

    runs: Evaluations
    """Those that gave outputs."""
    emulated: Floats
    standardised_residuals: Floats
    """They are in predicted standard deviations, and 0 for an output that is not compared."""
    real: Floats
    """The `Misfit.score` of each run's real outputs."""
    predicted: Floats
    """The same for its emulated outputs."""
    surprises: int
    """The number of runs that failed where the emulator was sure of success."""

    @classmethod
    def of(cls, emulator: FittedEmulator, runs: Evaluations, failed: Floats) -> "ValidationRuns":
        """Compare an emulator with these runs, and with the points of those that `failed`."""
        misfit, (means, variances) = emulator.misfit, emulator.predict(runs.points)
        emulated, spreads = emulator.outputs(means), np.sqrt(variances + emulator.noise)
        residuals = np.where(
            misfit.compared, np.nan_to_num(emulator.links(runs.outputs) - means), 0
        )
        # An output that never varied before is held to its target's error.
        least = 1e-3 * misfit.typical_errors * emulator.slopes
        residuals /= np.maximum(spreads, np.where(emulator.nuggets > 0, 1e-300, least))
        real, predicted = (misfit.score(runs.points, each) for each in (runs.outputs, emulated))
        surprises = int(np.count_nonzero(emulator.log_success(failed) > _SURE_OF_SUCCESS))
        return cls(runs, emulated, residuals, real, predicted, surprises)


class Waves(TrainingRuns):
    """The runs, and the emulators of them.

    Args:
        search: Where the runs are made.
        kind: What outputs are judged by.
        real_noise: Whether the data have the model's noise too.
        remoteness: How far some outputs are from those that the local emulator must get right.
    """

    def __init__(
        self,
        search: Search,
        kind: Kind,
        real_noise: bool = False,
        remoteness: Callable[[Misfit, Floats], Floats] = Misfit.of_outputs,
    ) -> None:
        size = inputs_of(search.problem)
        super().__init__(search, "An emulator", fewest=fewest_runs(size), usual=20 * size)
        self.kind, self._real_noise, self._remoteness = kind, real_noise, remoteness
        self.validations: list[ValidationRuns] = []
        self._auxiliary: tuple[str, ...] | None = None
        self.screening = Screening(search, self._with_auxiliary)
        self._unread = self.screening.unread.copy()
        """The parameters that the fitters leave out."""
        self._fitters = {
            local: EmulatorFitter(search, local, self._unread) for local in (True, False)
        }
        self._fits: dict[bool, FittedEmulator] = {}
        self._smoother: FittedEmulator | None = None
        """The last local emulator of a noisy model. See `_fit`."""

    @property
    def dimension(self) -> int:
        return self.screening.dimension

    def scaled_budget(self, budget: int) -> int:
        """The budget to size designs by. A default one has no share for parameters found unread."""
        if budget > usual_budget(self.search.problem):
            return budget
        return min(budget, max(_usual_runs(self.dimension), len(self.all)))

    def start(self, budget: int, limit: int) -> None:
        """Run the first design, if one is needed, and screen the parameters.

        Where runs are made many at a time, trials would leave workers idle, so they join the waves.
        """
        search, begun = self.search, bool(self.validations)
        if begun or search.parallel > 1 or is_external(search.problem.model):
            self.first_design(budget, limit, self._largest_design(budget), begun)
            return
        is_first, whole = not len(self.all), self.design_size(budget, self._largest_design(budget))
        least = max(self.design_size(budget, 0), FIRST_SHARE * _usual_runs(1))
        in_parts = is_first and whole > _WORTH_A_PILOT * least
        self.first_design(budget, limit, least if in_parts else self._largest_design(budget), begun)
        self._screen(limit)
        if is_first and self.ready:
            lacking = self.design_size(budget, self._largest_design(budget)) - len(self.all)
            self.spread(lacking if lacking >= FEWEST_IN_A_WAVE else 0, budget, limit)

    def _largest_design(self, budget: int) -> float:
        most = max(_FIRST_RUNS, _FIRST_RUNS_PER_PARAMETER * self.dimension)
        scaled = self.scaled_budget(budget)
        return most if scaled == budget else min(most, FIRST_SHARE * scaled)

    def _screen(self, limit: int) -> None:
        """Make the trials that are due, one by one, and then those that the emulator suggests."""
        while self.ready and len(self.candidates):
            # The waves must be left enough to learn from.
            if remaining_budget(self.search, limit) < _TRIAL_RUNS + 2 * FEWEST_IN_A_WAVE:
                return
            self._find_auxiliary()
            if not self.screening.is_due:
                self._seek_suspects()
            if not self.screening.is_due:
                return
            self._end_trial(self.screening.submit(self.candidates, self.noisy))

    def _seek_suspects(self) -> None:
        if self.screening.takes_suspects:
            seek = partial(slight_parameters, self.emulator(), self.good.points)
            self.screening.suspect(remember(self.search, Ints, seek))

    def _end_trial(self, wait: Callable[[], Evaluations]) -> None:
        """Take in a trial's runs, and begin the emulators afresh if their inputs have changed."""
        self._add(wait())
        if np.array_equal(self._unread, self.screening.unread):
            return
        self._unread, self._fits = self.screening.unread.copy(), {}
        for local, old in self._fitters.items():
            self._fitters[local] = EmulatorFitter(self.search, local, self._unread)
            self._fitters[local].keeps_means = old.keeps_means

    def wave_size(self, budget: int, available: int) -> int:
        """The size of the next wave, when `available` runs remain for all of them."""
        usual = min(
            (1 - FIRST_SHARE) * self.scaled_budget(budget) / _WAVES, _GROWTH * len(self.all)
        )
        return self.fit_within(max(usual, FEWEST_IN_A_WAVE), available)

    def emulator(self, local: bool = True) -> FittedEmulator:
        """The local or the global emulator of the runs so far. Each is fitted when first needed."""
        if local not in self._fits:
            self._find_auxiliary()
            if self._smoother is None and self.noisy:
                self._smoother = self._fit(self._fitters[True], self.all, None)
            smoother = self._smoother if self.noisy else None
            self._fits[local] = self._fit(self._fitters[local], self.all, smoother)
            if local and self.noisy:
                self._smoother = self._fits[local]
        return self._fits[local]

    def keep_means(self) -> None:
        """From now on, emulate the mean of sampling noise rightly, whatever its distribution.

        Early emulators could not tell their own errors from noise, and need the curved links more.
        """
        fitter = self._fitters[True]
        if self.noisy and not self._real_noise and not fitter.keeps_means:
            fitter.keeps_means = True
            self._fits.pop(True, None)

    def run(self, points: Floats, is_last: bool = False) -> ValidationRuns:
        """Predict these runs, and then make them. A screening trial may take the place of a few."""
        emulator, search, screening, trial = self.emulator(), self.search, self.screening, None
        if is_last:
            screening.doubt()
        elif not screening.is_due:
            self._seek_suspects()
        has_room = len(points) >= _FEWEST_BESIDE_A_TRIAL + (_TRIAL_RUNS if self.noisy else 1)
        if screening.is_due and has_room and len(self.candidates):
            before, middle = search.used, len(points) // 2
            trial = screening.submit(self.candidates, self.noisy)
            points = np.delete(points, slice(middle, middle + search.used - before), axis=0)
        found = search.evaluate(points)
        validation = self._validate(emulator, self._add(found[found.index != -1]))
        if trial:
            self._end_trial(trial)
        misses = np.abs(validation.standardised_residuals).max(axis=1, initial=0)
        if misses.max(initial=0) > _SURPRISING:
            screening.doubt(validation.runs[[int(misses.argmax())]])
        return validation

    def ensure_validated(self) -> None:
        """If no wave was run, validate an emulator of most of the known runs on the rest."""
        if self.validations:
            return
        self._find_auxiliary()
        step = max(_HELD_OUT, len(self.all) // _MOST_HELD_OUT)
        held = np.zeros(len(self.all), dtype=bool)
        held[np.flatnonzero(self._has_outputs(self.all))[step - 1 :: step]] = True
        fitter, rest = EmulatorFitter(self.search, True, self._unread), self.all[~held]
        emulator = self._fit(fitter, rest, None)
        if self.noisy:
            emulator = self._fit(fitter, rest, emulator)
        self._validate(emulator, self.all[held])

    def with_repeats(self, points: Floats) -> Floats:
        """Put copies of the first few points in place of the last, to measure any noise.

        A model that has shown none is tried again in two waves, as it may have it only in places.
        """
        count = math.ceil(_REPEATED * len(points))
        if not self.noisy:
            count = int(self.search.problem.model.noisy and len(self.validations) in (0, 2))
        if len(points) < FEWEST_IN_A_WAVE:
            count = 0
        return np.vstack([points[: len(points) - count], points[:count]])

    def targets_only(self, runs: Evaluations) -> Evaluations:
        """These runs without their auxiliary outputs."""
        return replace(runs, outputs=runs.outputs[:, : len(self.search.problem.targets)])

    def not_run(self, point: Floats) -> Evaluations:
        """A proposed best set. It has no outputs, and its distance is the least of the runs'."""
        proposal = Evaluations.none(point, len(self.search.problem.targets))
        proposal.distances[:] = self.all.distances.min()
        return proposal

    def check_noise(self, validation: ValidationRuns) -> list[Check]:
        """Check a noisy model's emulator by the size of its residuals.

        No emulator can predict such a model's single runs.
        """
        emulator, (first, again) = self.emulator(), self.repeats()
        compared = emulator.misfit.compared & (emulator.noise > 0)
        if not compared.any() or not len(validation.runs):
            return []
        size = float(np.sqrt(np.square(validation.standardised_residuals[:, compared]).mean()))
        message = (
            f"The last runs missed the emulator by {size:.1f} times the noise that it expected."
        )
        calibrated = budget_check(
            "residual_size",
            size <= _OVERCONFIDENT,
            if_passed=message,
            if_failed=message,
            value=size,
            limit=_OVERCONFIDENT,
        )
        if len(first) < _FEWEST_PAIRS or not calibrated.passed:
            return [calibrated]
        # Noise differs from place to place, so only the repeats that fit better count.
        pairs = np.argsort(emulator.misfit.of_outputs(emulator.expected(first.points)))
        pairs = pairs[: max(3 * len(pairs) // 4, _FEWEST_PAIRS)]
        linked = (emulator.links(each.outputs[pairs]) for each in (first, again))
        hidden = np.square(_HIDDEN_BY_ERRORS * emulator.misfit.typical_errors * emulator.slopes)
        seen = Replicates.paired(*linked).variance + hidden
        ratio = float(np.mean(emulator.noise[compared] / seen[compared]))
        limit = _ROUGH * (1 + _FEWEST_PAIRS / len(pairs))
        smooth = budget_check(
            "nugget_size",
            ratio <= limit,
            if_passed="The emulator's noise agrees with what repeated runs show.",
            if_failed=f"The emulator takes {ratio:.0f} times as much variance for noise as "
            "repeated "
            "runs show, so it smooths over detail of the model.",
            value=ratio,
            limit=limit,
        )
        return [calibrated, smooth]

    def _validate(self, emulator: FittedEmulator, found: Evaluations) -> ValidationRuns:
        good = self._has_outputs(found)
        compare = partial(ValidationRuns.of, emulator, found[good], found.points[~good])
        self.validations.append(remember(self.search, ValidationRuns, compare))
        return self.validations[-1]

    def _find_auxiliary(self) -> None:
        if self._auxiliary is None:
            self._auxiliary, self.all = with_auxiliary(self.search, self.kind, self.all)

    def _with_auxiliary(self, runs: Evaluations) -> Evaluations:
        if not self._auxiliary:
            return runs
        return with_auxiliary(self.search, self.kind, runs, self._auxiliary)[1]

    def _add(self, found: Evaluations) -> Evaluations:
        if len(found):
            self._fits = {}
        return super()._add(self._with_auxiliary(found))

    def _fit(
        self, fitter: EmulatorFitter, runs: Evaluations, smoother: FittedEmulator | None
    ) -> FittedEmulator:
        """A `smoother` says how far off each run is, as its own noise would flatter some."""
        succeeded = self._has_outputs(runs)
        seen = good = runs[succeeded]
        if smoother:
            smooth = remember(self.search, Floats, partial(smoother.expected, good.points))
            seen = replace(good, outputs=np.where(np.isfinite(good.outputs), smooth, np.nan))
        misfit = Misfit(self.search.problem, self.kind, seen, self._auxiliary or ())
        remoteness, failed = self._remoteness(misfit, seen.outputs), runs.points[~succeeded]
        if smoother and smoother.real_noise:
            judge = partial(smoother.log_likelihood, good.points)
            remoteness = -2 * remember(self.search, Floats, judge)
        return fitter.fit(
            good, failed, misfit, remoteness, noisy=self.noisy, real_noise=self._real_noise
        )
