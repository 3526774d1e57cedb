"""Checks that an emulator describes noise which the data share.

Such noise shapes the posterior, and an emulator takes it to be normal, and alike everywhere. An
outbreak that may die out is neither. So runs are simulated from the emulator, at the points of the
real ones, and those that fit the data must lie where the real runs that fit do.
"""

from functools import partial

import numpy as np

from calib.arrays import Floats
from calib.inference.surrogate.loop import LARGEST_SHIFT
from calib.inference.tempering import next_temperature
from calib.problem.checks import Check
from calib.problem.search import Evaluations
from calib.stats.weighted import effective_sample_size, normalised, weighted_mean, weighted_sd
from calib.strategies.surrogates.emulators.fitted import FittedEmulator

_HEAVIEST_TAILS = 3.0
"""The excess kurtosis up to which a model's noise passes for normal."""
_MOST_RUNS, _REPLICATES = 1500, 60
_FEWEST_CLOSE, _SHARE_CLOSE = 12, 0.03
"""The likelihood is tempered until the runs are worth this many, and this share of their number."""
_RARE = 4.0
"""A difference is no chance if it is this many times the spread of the simulated ones."""
_LARGEST_STRETCH = 1.25
"""The factor on a standard deviation up to which a difference does not matter."""
_MOST_EXCESS, _DEEPEST = 15.0, 8.0
"""Runs outside the posterior may have this many times the likelihood that the emulator expects, on
average. A place counts as no more than this far below the posterior in log-likelihood.
"""
_REMEDY = "Use strategy=neural, or strategy=bayes with a larger budget."


def check_real_noise(
    rng: np.random.Generator, emulator: FittedEmulator, runs: Evaluations, posterior: Floats
) -> list[Check]:
    """Check the tails of the noise, and where the runs that fit lie. `posterior` has draws."""
    tails = _excess_kurtosis(emulator.standardised_residuals[:, emulator.misfit.compared])
    if tails > _HEAVIEST_TAILS:
        message = f"The model's noise is far from normal (an excess kurtosis of {tails:.0f})"
        return [_failure("noise_normal", message, tails, _HEAVIEST_TAILS)]
    runs = runs[-_MOST_RUNS:]
    surprises = _surprises(rng, emulator, runs, posterior.std(axis=0))
    if surprises.max() > _RARE:
        name = emulator.misfit.problem.space.names[int(surprises.argmax())]
        message = f"The runs that came closest to the data have unexpected values of {name}"
        return [_failure("noise_described", message, float(surprises.max()), _RARE)]
    if (excess := _excess_outside(emulator, runs, posterior)) > _MOST_EXCESS:
        message = "Some runs fitted the data well outside the posterior"
        return [_failure("noise_described", message, excess, _MOST_EXCESS)]
    return [
        Check(
            "noise_normal", True, "The model's noise has no heavy tails.", tails, _HEAVIEST_TAILS
        ),
        Check("noise_described", True, "The runs that fit lie where the emulator expects them."),
    ]


def _failure(code: str, finding: str, value: float, limit: float) -> Check:
    message = f"{finding}, as when some outbreaks die out. The emulator cannot describe such noise."
    return Check(code, False, message, value, limit, _REMEDY)


def _excess_outside(emulator: FittedEmulator, runs: Evaluations, posterior: Floats) -> float:
    """The mean ratio of a run's likelihood to the emulator's, among runs outside the posterior.

    If the emulator is right, its expectation is at most 1, however many targets there are.
    """
    expected, usual = emulator.log_likelihood(runs.points), emulator.log_likelihood(posterior)
    if not (outside := expected < np.quantile(usual, 0.01)).any():
        return 0.0
    real = emulator.misfit.score(runs.points[outside], runs.outputs[outside]) / -2
    logs = real - np.maximum(expected[outside], np.median(usual) - _DEEPEST)
    return float(np.exp(np.minimum(logs, 100)).mean())


def _surprises(
    rng: np.random.Generator, emulator: FittedEmulator, runs: Evaluations, spreads: Floats
) -> Floats:
    """For each parameter, how unusual its mean or spread among the real runs that fit is.

    It is in standard deviations of the simulated ones, and 0 for a difference that does not matter.
    """
    means, variances = emulator.predict(runs.points)
    moments, simulated = partial(_moments_of_fits, emulator, runs.points), []
    for _ in range(_REPLICATES):
        errors = emulator.correlated_errors(rng, len(runs))
        simulated.append(
            moments(emulator.outputs(means + np.sqrt(variances + emulator.noise) * errors))
        )
    gaps = np.abs(moments(runs.outputs) - np.mean(simulated, axis=0))
    matter = gaps > [LARGEST_SHIFT * spreads, np.full(len(spreads), np.log(_LARGEST_STRETCH))]
    scores = gaps / (np.std(simulated, axis=0) + 1e-300)
    return np.asarray(np.where(matter, scores, 0).max(axis=0))


def _moments_of_fits(emulator: FittedEmulator, points: Floats, outputs: Floats) -> Floats:
    """Two rows: the points' mean and log standard deviation, under their tempered likelihood."""
    logs = np.nan_to_num(emulator.misfit.score(points, outputs) / -2, neginf=-1e100)
    logs -= logs.max()
    size = min(max(_FEWEST_CLOSE, _SHARE_CLOSE * len(points)), len(points) / 2)
    power = next_temperature(lambda each: effective_sample_size(normalised(each * logs)), size)
    weights = normalised(power * logs)
    spreads = np.maximum(weighted_sd(points, weights), 1e-3 * points.std(axis=0) + 1e-300)
    return np.array([weighted_mean(points, weights), np.log(spreads)])


def _excess_kurtosis(residuals: Floats) -> float:
    """The median over the outputs."""
    residuals = residuals[:, residuals.any(axis=0)]
    if not residuals.size:
        return 0.0
    fourth, second = (residuals**4).mean(axis=0), np.square(residuals).mean(axis=0)
    return float(np.median(fourth / second**2) - 3)
