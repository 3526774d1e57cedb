"""A posterior from an emulator, and the checks on whether it can be trusted."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib.arrays import Floats
from calib.inference.noise import SMALLER_NOISE, NoiseMeaning, meaning_matters
from calib.inference.particles import as_posterior
from calib.inference.prior import check_prior_tail
from calib.inference.replay import remember
from calib.inference.surrogate.loop import (
    LARGEST_SHIFT,
    MORE_RUNS,
    budget_check,
    check_confirmed,
    check_confirming_runs,
    check_movement,
    check_settled,
    sample_size,
    surrogate_outcome,
)
from calib.inference.tempering import TemperedSample, starting_density, tempered_smc
from calib.priors.scores import log_prior_for_ranking
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Outcome, Posterior
from calib.stats.weighted import effective_sample_size, normalised
from calib.strategies.surrogates.emulators import report
from calib.strategies.surrogates.emulators.acquisition import predicted_best
from calib.strategies.surrogates.emulators.fitted import FittedEmulator
from calib.strategies.surrogates.emulators.real_noise import check_real_noise
from calib.strategies.surrogates.emulators.waves import ValidationRuns, Waves
from calib.strategies.surrogates.sequential_design import SequentialDesign

_DRAWS = 3000
_LARGEST_ERROR = 0.3
"""The largest standard deviation of the log-likelihood's error over the posterior, for up to four
parameters. It bounds the error of any mean, in sds. With more parameters each usually bears less of
it, and `check_held_out_shift` finds one that bears too much.
"""
_FALSE_ALARMS = 0.05
"""The most often that chance alone fails `check_held_out_shift`."""
_SETTLED = 0.15
"""Errors that are this share of the largest allowed are not worth more runs."""
_LIKELIEST_ELSEWHERE = 0.1
_OPTIMISM_IF_POOR = 0.5


_CLOSE_MEANINGS = 0.5
"""Draws are reweighted to the noise's other meaning if this share of them would survive that."""
_FEWEST_CONFIRMING = 4
_MOST_SURPRISES = 0.2
"""The share of the confirming runs that may fail beyond what the earlier runs lead one to expect.
"""
_POINTS, _REALISATIONS = 300, 24
"""The posterior draws, and the draws of the emulator, from which its own error is estimated."""


class PosteriorMethod(SequentialDesign):
    """Implements `SurrogateMethod`. It confirms with real runs at draws from the posterior."""

    def __init__(self, waves: Waves, meaning: NoiseMeaning) -> None:
        super().__init__(waves)
        self._meaning = meaning
        self._errors: list[float] = []
        """The error of the log-likelihood over the better half of each wave."""
        self._confirmation: tuple[ValidationRuns, TemperedSample] | None = None
        """The confirming runs and the posterior that they came from, if no wave followed."""

    @property
    def _largest_error(self) -> float:
        return _LARGEST_ERROR * math.sqrt(min(max(self.runs.dimension / 4, 1), 10))

    def refit(self, budget: int, available: int) -> bool:
        self.update(self.runs.wave_size(budget, available))
        return bool(available) and not remember(self.runs.search, bool, self._has_settled)

    def run_wave(self, budget: int, available: int) -> None:
        wave = self.next_wave(self.runs.wave_size(budget, available))
        deviances = np.minimum(wave.real, wave.predicted)
        better = deviances <= (np.median(deviances) if len(deviances) else 0)
        self._errors.append(_log_likelihood_error(wave.real[better], wave.predicted[better]))
        self._confirmation = None

    def confirm(self, count: int) -> bool:
        self.runs.keep_means()
        # A quick sample of a hierarchy can lie well off its posterior.
        size, thorough = max(2 * sample_size(self._space), count), self._space.conditional.any()
        sample = self.posterior(size, bool(thorough))
        points = self._rng.permutation(sample.points)[:count]
        if self.runs.noisy:
            # Reused runs may never have shown the noise, and roughness would then pass for it.
            points = self.runs.with_repeats(points)
        self._confirmation = self.runs.run(points, is_last=True), sample
        return not failed(self._check_runs(self._confirmation[0]))

    def conclude(self) -> Outcome:
        waves, targets = self.runs, len(self.runs.search.problem.targets)
        waves.keep_means()
        waves.ensure_validated()
        if not self.states:
            self.update()
        emulator, sample = waves.emulator(), self.posterior(_DRAWS, thorough=True)
        shifts = emulator_error(self._rng, emulator, self._rng.permutation(sample.points))
        poor = self.misfit(sample) > 1
        elsewhere = self.chance_elsewhere(sample, _OPTIMISM_IF_POOR if poor else 0.0)
        widening = self._widening(sample)
        checks = self._check_premises(sample, widening)
        if not failed(checks):
            checks += self._check_accuracy(sample, shifts, elsewhere, poor)
        if not failed(checks):
            # A poor emulator can be hard to sample, and then more runs are the remedy.
            checks += check_settled(sample)
        best, outputs = self._best(sample), emulator.expected(sample.points)
        confirming = self._confirmation[0] if self._confirmation else None
        runs = confirming.runs if confirming and len(confirming.runs) else best
        posterior = Posterior(
            points=sample.points,
            weights=np.full(_DRAWS, 1 / _DRAWS),
            outputs=outputs[:, :targets],
            distances=self._distances(sample.points, outputs),
            simulations=as_posterior(waves.targets_only(runs)),
        )
        metrics = {"emulator_error": float(shifts.max()), "unexplored_chance": elsewhere}
        if confirming and not emulator.noisy:
            metrics["held_out_error"] = _log_likelihood_error(confirming.real, confirming.predicted)
        near, count = [each.near.points for each in self.states], len(runs) if confirming else 0
        findings = Findings(metrics) + report.describe_posterior(waves, near, sample, shifts, count)
        return surrogate_outcome(
            waves.search,
            checks,
            best=waves.targets_only(best),
            posterior=posterior,
            findings=findings + report.describe_noise(emulator, self._meaning, widening),
            noise=self._meaning.kind if emulator.noisy else None,
            emulated=posterior.outputs.mean(axis=0),
        )

    def _has_settled(self) -> bool:
        """Whether the last two waves taught nothing, and nowhere is left to look."""
        searching = any(each.unexplored or each.misfit > 1 for each in self.states[-2:])
        if self._confirmation or len(self._errors) < 2 or searching:
            return False
        if (emulator := self.runs.emulator()).success is not None:
            return False
        if not emulator.noisy:
            return max(self._errors[-2:]) < _SETTLED * self._largest_error
        points = self.posterior(sample_size(self._space)).points
        return bool(emulator_error(self._rng, emulator, points).max() < _SETTLED * LARGEST_SHIFT)

    def _widening(self, sample: TemperedSample) -> float:
        """The largest ratio of a parameter's spread under real noise to that under sampling noise.

        It is infinite where the noise is the only uncertainty, as the targets have no errors.
        """
        emulator = self.runs.emulator()
        if not emulator.noisy or self.runs.kind == "noise":
            return math.inf if emulator.noisy else 1.0
        other = replace(emulator, real_noise=not emulator.real_noise).log_likelihood
        points = sample.points
        weights = normalised(other(points) - emulator.log_likelihood(points))
        if not effective_sample_size(weights) > _CLOSE_MEANINGS * len(points):
            start, count = starting_density([sample.mixture], 0.1), 3 * sample_size(self._space)
            points = tempered_smc(self._rng, self._space, other, count, start=start).points
            weights = np.full(count, 1 / count)
        own, others = sample.points.var(axis=0), weights @ np.square(points - weights @ points)
        varies = (np.ptp(sample.points, axis=0) > 0) & (np.ptp(points, axis=0) > 0)
        real, sampling = (own, others) if emulator.real_noise else (others, own)
        return math.sqrt((real[varies] / sampling[varies]).max(initial=1))

    def _check_premises(self, sample: TemperedSample, widening: float) -> list[Check]:
        """Check what no larger budget could mend."""
        emulator, checks = self.runs.emulator(), [check_prior_tail(self._space, sample.scores)]
        if emulator.real_noise and meaning_matters(widening):
            checks += check_real_noise(self._rng, emulator, self.runs.candidates, sample.points)
        if self.runs.kind == "noise" and not emulator.noisy:
            message = "The model has no noise and the targets no errors, so there is no posterior."
            remedy = "Give each target an `se` or a likelihood."
            checks.append(Check("uncertainty_stated", False, message, remedy=remedy))
        return checks

    def _check_accuracy(
        self, sample: TemperedSample, shifts: Floats, elsewhere: float, poor: bool
    ) -> list[Check]:
        emulator, name = self.runs.emulator(), self._space.names[int(shifts.argmax())]
        start = "The fit is poorer than the errors explain, and a better" if poor else "Another"
        explored = budget_check(
            "explored",
            elsewhere <= _LIKELIEST_ELSEWHERE,
            if_passed="No other fit is likely in the regions that have had few runs.",
            if_failed=f"{start} fit may lie in a region that has had too few runs.",
            value=elsewhere,
            limit=_LIKELIEST_ELSEWHERE,
        )
        precise = budget_check(
            "surrogate_error",
            shifts.max() <= LARGEST_SHIFT,
            if_passed="The emulator's own error is small beside the posterior's spread.",
            if_failed=f"The emulator's own error could move the mean of {name} by "
            f"{shifts.max():.2f} standard deviations or more.",
            value=shifts.max(),
            limit=LARGEST_SHIFT,
        )
        checks = [explored, precise]
        if self._confirmation:
            checks = self._check_runs(self._confirmation[0]) + checks
            if precise.passed:
                checks.append(check_movement(self._confirmation[1], sample, 2 * LARGEST_SHIFT))
        if emulator.noisy and not emulator.real_noise:
            checks.append(self._check_noise_left(sample))
            checks = [replace(each, remedy=f"{MORE_RUNS} Or {SMALLER_NOISE}.") for each in checks]
        return [*checks, check_confirmed(self._confirmation is not None)]

    def _check_noise_left(self, sample: TemperedSample) -> Check:
        """Check that there were enough runs to average the sampling noise away.

        No emulator knows an output better than the mean of all the runs would. With too few it
        takes a chance pattern for the model's, and underrates its own error.
        """
        emulator, good = self.runs.emulator(), self.runs.good
        ratio, count, misfit = float(emulator.noise_to_errors.max()), len(good), emulator.misfit
        # The fit plays down a rare wild run, but such runs move the model's mean.
        amid = good[emulator.log_likelihood(good.points) >= sample.log_likelihoods.min()]
        if len(amid):
            misses = (amid.outputs - emulator.expected(amid.points)) / misfit.typical_errors
            ratio = max(ratio, float(np.sqrt(np.square(misses[:, misfit.compared]).mean(0).max())))
        left, needed = ratio / math.sqrt(count), (ratio / LARGEST_SHIFT) ** 2
        return budget_check(
            "noise_averaged",
            left <= LARGEST_SHIFT,
            if_passed="There were enough runs to average the model's sampling noise away.",
            if_failed=f"The model's sampling noise is {ratio:,.0f} times a target's error. It "
            f"takes at least {needed:,.0f} runs to average that away.",
            value=left,
            limit=LARGEST_SHIFT,
        )

    def _check_runs(self, confirming: ValidationRuns) -> list[Check]:
        """Check that the confirming runs gave what the emulator predicted."""
        waves, count = self.runs, len(confirming.runs)
        # Failures that follow no pattern go on at the rate seen so far.
        rate = 0.0 if waves.emulator().success else 1 - len(waves.good) / len(waves.all)
        tried = count + confirming.surprises
        allowed = tried * (rate + _MOST_SURPRISES) + 2 * math.sqrt(tried * rate)
        failures = budget_check(
            "unexpected_failures",
            confirming.surprises <= allowed,
            if_passed="The last runs failed no more often than expected.",
            if_failed=f"{confirming.surprises} of the last runs failed where the emulator expected "
            "none to.",
            value=confirming.surprises,
            limit=allowed,
        )
        checks = [failures, check_confirming_runs(count, _FEWEST_CONFIRMING)]
        if waves.noisy:
            return checks + waves.check_noise(confirming)
        if count < 2:
            return checks
        error = _log_likelihood_error(confirming.real, confirming.predicted)
        size = f"by {error:.2g}" if math.isfinite(error) else "altogether"
        message = (
            f"At {count} draws from the posterior, real runs showed that the emulator misjudged "
            f"the log-likelihood {size}. Up to {self._largest_error:.2g} would pass."
        )
        accurate = budget_check(
            "held_out_error",
            error <= self._largest_error,
            if_passed=f"At {count} draws from the posterior, real runs bore the emulator out.",
            if_failed=message,
            value=error,
            limit=self._largest_error,
        )
        if _LARGEST_ERROR < error <= self._largest_error and count >= _FEWEST_CONFIRMING:
            errors = (confirming.predicted - confirming.real) / 2
            checks.append(check_held_out_shift(self._space.names, confirming.runs.points, errors))
        return [*checks, accurate]

    def _best(self, sample: TemperedSample) -> Evaluations:
        """The real run of highest posterior density; or the emulator's mode, if no run was new."""
        waves, emulator, good = self.runs, self.runs.emulator(), self.runs.candidates
        if not waves.search.used or not len(good):
            return waves.not_run(predicted_best(self._rng, emulator, sample.points))
        if emulator.noisy:
            logs = emulator.log_likelihood(good.points)
        else:
            logs = emulator.misfit.score(good.points, good.outputs) / -2
        heights = logs + log_prior_for_ranking(self._space, good.points)
        return good[
            [int(np.where(good.succeeded & np.isfinite(heights), heights, -np.inf).argmax())]
        ]

    def _distances(self, points: Floats, outputs: Floats) -> Floats:
        problem = self.runs.search.problem
        if problem.distance.function:
            return self.runs.emulator().misfit.score(points, outputs)
        return problem.score(points, outputs)


def emulator_error(rng: np.random.Generator, emulator: FittedEmulator, points: Floats) -> Floats:
    """How far each posterior mean varies among the functions that the runs allow.

    Each function is a draw from the Gaussian processes, under which the posterior draws in `points`
    are reweighted. The result is in posterior standard deviations.
    """
    points = points[:_POINTS]
    means, variances = emulator.predict(points)
    inputs, roots = emulator.inputs(points), []
    for group in emulator.groups:
        covariance = group.process.covariance(inputs)
        if not emulator.noisy:
            covariance += group.process.noise * np.eye(len(points))
        values, vectors = np.linalg.eigh(covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        roots.append(root / (np.linalg.norm(root, axis=1, keepdims=True) + 1e-300))
    before, shifts = emulator.log_likelihood(points, given=(means, variances)), []
    for _ in range(_REALISATIONS):
        errors = emulator.correlated_errors(rng, len(points))
        for group, root in zip(emulator.groups, roots, strict=True):
            errors[:, group.columns] = root @ errors[:, group.columns]
        realisation, other = (means + np.sqrt(variances) * errors, 0 * variances), emulator
        if emulator.real_noise:
            # The noise's own covariance is an estimate too, so it is bootstrapped.
            other = replace(emulator, near=rng.choice(emulator.near, len(emulator.near)))
        gains = other.log_likelihood(points, given=realisation) - before
        weights = normalised(np.where(np.isfinite(gains), gains, -1e300))
        shifts.append(weights @ points - points.mean(axis=0))
    spreads = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
    return np.asarray(np.sqrt(np.square(shifts).mean(axis=0)) / spreads)


def check_held_out_shift(names: Sequence[str], points: Floats, errors: Floats) -> Check:
    """Check that the log-likelihood's `errors` at posterior draws do not follow one parameter.

    Correcting them would move a mean by their slope along that parameter, in standard deviations.
    The check takes a lower confidence bound of each slope, with Bonferroni's correction.
    """
    from scipy.stats import t

    count, spreads = len(points), np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
    slopes = np.abs(errors @ (points - points.mean(axis=0))) / spreads / count
    standard_errors = np.sqrt(np.maximum(errors.var() - slopes**2, 0) / (count - 2))
    shifts = slopes - t.isf(_FALSE_ALARMS / (2 * len(names)), count - 2) * standard_errors
    shift = max(float(shifts.max()), 0)
    return budget_check(
        "held_out_shift",
        shift <= LARGEST_SHIFT,
        if_passed="The emulator's errors in the last runs followed no one parameter.",
        if_failed=f"Real runs showed that the emulator's error moves the mean of "
        f"{names[int(shifts.argmax())]} by {shift:.2f} standard deviations or more.",
        value=shift,
        limit=LARGEST_SHIFT,
    )


def _log_likelihood_error(real: Floats, predicted: Floats) -> float:
    """The standard deviation of a log-likelihood's error, from real and predicted deviances."""
    if len(real) < 2 or not np.isfinite(real + predicted).all():
        return math.inf
    return float(np.std(real - predicted, ddof=1)) / 2
