"""Fits emulators to a search's runs, and validates them on each wave before they learn from it.

There are two emulators. The *local* one is exact near the data, and gives the results. The *global*
one is tuned on runs that are spread out, so that it knows which regions it has not seen.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Floats
from calib.inference.surrogate.loop import budget_check
from calib.inference.surrogate.training_runs import (
    FEWEST_IN_A_WAVE,
    FIRST_SHARE,
    SPARE_RUNS,
    TrainingRuns,
)
from calib.problem.checks import Check
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Search
from calib.stats.replicates import Replicates
from calib.strategies.surrogates.emulators.fitted import FittedEmulator
from calib.strategies.surrogates.emulators.fitting import EmulatorFitter
from calib.strategies.surrogates.emulators.misfit import Kind, Misfit, with_auxiliary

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


def fewest_runs(parameters: int) -> int:
    """The smallest budget with which an emulator can be both fitted and validated."""
    return parameters + SPARE_RUNS


def usual_budget(problem: Problem) -> int:
    """The default budget of a strategy with an emulator."""
    return min(max(200, 40 * len(problem.space)), 2000)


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
        size = len(search.problem.space)
        super().__init__(search, "An emulator", fewest=fewest_runs(size), usual=20 * size)
        self.kind, self._real_noise, self._remoteness = kind, real_noise, remoteness
        self.validations: list[ValidationRuns] = []
        self._auxiliary: tuple[str, ...] | None = None
        self._fitters = {local: EmulatorFitter(search.problem, local) for local in (True, False)}
        self._fits: dict[bool, FittedEmulator] = {}
        self._smoother: FittedEmulator | None = None
        """The last local emulator of a noisy model. See `_fit`."""

    def start(self, budget: int, limit: int) -> None:
        """Run the first design, if one is needed."""
        most = max(_FIRST_RUNS, _FIRST_RUNS_PER_PARAMETER * len(self.search.problem.space))
        self.first_design(budget, limit, most, begun=bool(self.validations))

    def wave_size(self, budget: int, available: int) -> int:
        """The size of the next wave, when `available` runs remain for all of them."""
        usual = min((1 - FIRST_SHARE) * budget / _WAVES, _GROWTH * len(self.all))
        return self.fit_within(max(usual, FEWEST_IN_A_WAVE), available)

    def emulator(self, local: bool = True) -> FittedEmulator:
        """The local or the global emulator of the runs so far. Each is fitted when first needed."""
        if local not in self._fits:
            if self._auxiliary is None:
                self._auxiliary, self.all = with_auxiliary(self.search, self.kind, self.all)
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

    def run(self, points: Floats) -> ValidationRuns:
        """Predict these runs, and then make them."""
        emulator, found = self.emulator(), self.search.evaluate(points)
        return self._validate(emulator, self._add(found[found.index != -1]))

    def ensure_validated(self) -> None:
        """If no wave was run, validate an emulator of most of the known runs on the rest."""
        if self.validations:
            return
        # This finds any auxiliary outputs.
        self.emulator()
        step = max(_HELD_OUT, len(self.all) // _MOST_HELD_OUT)
        held = np.zeros(len(self.all), dtype=bool)
        held[np.flatnonzero(self._has_outputs(self.all))[step - 1 :: step]] = True
        fitter, rest = EmulatorFitter(self.search.problem, local=True), self.all[~held]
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
        self.validations.append(ValidationRuns.of(emulator, found[good], found.points[~good]))
        return self.validations[-1]

    def _add(self, found: Evaluations) -> Evaluations:
        if self._auxiliary:
            found = with_auxiliary(self.search, self.kind, found, self._auxiliary)[1]
        if len(found):
            self._fits = {}
        return super()._add(found)

    def _fit(
        self, fitter: EmulatorFitter, runs: Evaluations, smoother: FittedEmulator | None
    ) -> FittedEmulator:
        """A `smoother` says how far off each run is, as its own noise would flatter some."""
        succeeded = self._has_outputs(runs)
        seen = good = runs[succeeded]
        if smoother:
            smooth = smoother.expected(good.points)
            seen = replace(good, outputs=np.where(np.isfinite(good.outputs), smooth, np.nan))
        misfit = Misfit(self.search.problem, self.kind, seen, self._auxiliary or ())
        remoteness, failed = self._remoteness(misfit, seen.outputs), runs.points[~succeeded]
        if smoother and smoother.real_noise:
            remoteness = -2 * smoother.log_likelihood(good.points)
        return fitter.fit(
            good, failed, misfit, remoteness, noisy=self.noisy, real_noise=self._real_noise
        )
