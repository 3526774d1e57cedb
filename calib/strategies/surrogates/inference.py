"""A posterior from an emulator, and whether it can be trusted."""

import math

import numpy as np

from calib.arrays import Floats
from calib.inference.noise import SMALLER_NOISE
from calib.inference.prior import beyond_reach
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Outcome, Posterior
from calib.strategies.surrogates import report, verdicts
from calib.strategies.surrogates.approach import Approach, Outlook
from calib.strategies.surrogates.own_error import own_error
from calib.strategies.surrogates.peak import peak_of
from calib.strategies.surrogates.tempering import Cloud, cloud_size
from calib.strategies.surrogates.waves import Trial

_DRAWS = 3000
_LARGEST_MISS = 0.3
"""The standard deviation of the log-likelihood's error over the posterior, for four parameters. It
bounds the error of any mean in sds, and with more parameters each bears less of it."""
_SETTLED = 0.15
"""Errors that are this share of the largest are not worth more runs."""
_LIKELIEST_ELSEWHERE = 0.1
_HOPE_IF_POOR = 0.5
_HEAVIEST_TAILS = 3.0
"""The excess kurtosis up to which a model's noise passes for normal."""


class Inference:
    def __init__(self, approach: Approach) -> None:
        self._approach, self._waves = approach, approach.waves
        self._rng, self._space = self._waves.search.rng, self._waves.search.problem.space
        self._largest_miss = _LARGEST_MISS * math.sqrt(min(max(len(self._space) / 4, 1), 10))
        self._misses: list[float] = []
        self._check: tuple[Trial, Cloud] | None = None

    def learn(self, trial: Trial) -> None:
        better = np.minimum(trial.real, trial.foretold)
        rows = np.flatnonzero(better <= np.median(better)) if len(better) else np.empty(0, int)
        self._misses.append(_miss(trial.real[rows], trial.foretold[rows]))
        self._check = None

    def settled(self, outlook: Outlook) -> bool:
        """Whether the last two waves taught nothing, and nowhere is left to look."""
        recent = self._approach.outlooks[-2:]
        if (
            self._check
            or len(self._misses) < 2
            or any(e.unexplored or e.misfit > 1 for e in recent)
        ):
            return False
        if (fine := self._waves.emulation()).success is not None:
            return False
        if not fine.noisy:
            return max(self._misses[-2:]) < _SETTLED * self._largest_miss
        points = self._approach.posterior(cloud_size(self._space)).points
        return bool(own_error(self._rng, fine, points).max() < _SETTLED * verdicts.LARGEST_SHIFT)

    def check(self, count: int) -> bool:
        """Run the model at draws from the posterior, and say whether it gave what was foretold."""
        cloud = self._approach.posterior(max(2 * cloud_size(self._space), count))
        points = self._rng.permutation(cloud.points)[:count]
        if self._waves.noisy:
            # Reused runs may never have shown whether it is, and roughness would pass for noise.
            points = self._waves.with_repeats(points)
        self._check = self._waves.run(points), cloud
        return not self._faults_in(self._check[0])

    def conclude(self) -> Outcome:
        waves, approach = self._waves, self._approach
        if not waves.trials:
            waves.hold_out()
        if not approach.outlooks:
            approach.look()
        fine, cloud = waves.emulation(), approach.posterior(_DRAWS, thorough=True)
        shifts = own_error(self._rng, fine, self._rng.permutation(cloud.points))
        poor = approach.misfit(cloud) > 1
        elsewhere = approach.elsewhere(cloud, _HOPE_IF_POOR * poor)
        faults = self._faults(cloud, shifts, elsewhere, poor)
        best, outputs = self._best(cloud), fine.expected(cloud.points)
        runs = self._check[0].runs if self._check and len(self._check[0].runs) else best
        posterior = Posterior(
            cloud.points,
            np.full(_DRAWS, 1 / _DRAWS),
            outputs[:, : len(waves.search.problem.targets)],
            self._distances(cloud.points, outputs),
            simulations=verdicts.as_sample(verdicts.targets_only(waves, runs)),
        )
        metrics = {"emulator_error": float(shifts.max()), "unexplored_chance": elsewhere}
        if self._check and not fine.noisy:
            metrics["held_out_error"] = _miss(self._check[0].real, self._check[0].foretold)
        findings = (
            Findings(metrics)
            + report.describe_posterior(
                waves, approach.outlooks, cloud, shifts, len(runs) * bool(self._check)
            )
            + report.describe_noise(waves)
        )
        reason = " ".join([verdicts.ending(waves), *faults])
        emulated = posterior.outputs.mean(axis=0)
        best = verdicts.targets_only(waves, best)
        return Outcome(not faults, reason, best, posterior, findings, emulated=emulated)

    def _faults(self, cloud: Cloud, shifts: Floats, elsewhere: float, poor: bool) -> list[str]:
        """Sentences on what is wrong, and last the next step."""
        fine, names = self._waves.emulation(), self._space.names
        if beyond := beyond_reach(self._space, cloud.scores, np.full(_DRAWS, 1 / _DRAWS)):
            return [beyond]
        if (
            fine.real_noise
            and (tails := _kurtosis(fine.scores[:, fine.misfit.compared])) > _HEAVIEST_TAILS
        ):
            return [
                f"The model's noise is far from normal (an excess kurtosis of {tails:.0f}), as "
                "when some outbreaks die out, and the emulator cannot describe it. Use neural."
            ]
        if self._waves.kind == "noise" and not fine.noisy:
            return ["The model has no noise and the targets no errors, so there is no posterior."]
        faults = self._faults_in(self._check[0]) if self._check else []
        if elsewhere > _LIKELIEST_ELSEWHERE:
            start = "The fit is poorer than the errors explain, and a better" if poor else "Another"
            faults.append(f"{start} fit may lie in a region that has had too few runs.")
        if shifts.max() > verdicts.LARGEST_SHIFT:
            faults.append(
                f"The emulator's own error could move the mean of {names[int(shifts.argmax())]} by "
                f"{shifts.max():.2f} standard deviations or more."
            )
        elif self._check:
            faults += verdicts.faults_in_movement(self._check[1], cloud, 2 * verdicts.LARGEST_SHIFT)
        if not self._check:
            return [*faults, verdicts.UNCONFIRMED]
        quieter = f"Or {SMALLER_NOISE}." if fine.noisy and not fine.real_noise else ""
        return faults and [*faults, verdicts.MORE_RUNS, *filter(None, [quieter])]

    def _faults_in(self, check: Trial) -> list[str]:
        faults = verdicts.faults_in_failures(self._waves, check)
        if self._waves.noisy:
            return faults + verdicts.faults_in_noise(self._waves, check)
        if (miss := _miss(check.real, check.foretold)) > self._largest_miss and len(check.runs) > 1:
            size = f"by {miss:.2g}" if math.isfinite(miss) else "altogether"
            faults.append(
                f"At {len(check.runs)} draws from the posterior, real runs showed that the "
                f"emulator misjudged the log-likelihood {size}. Up to {self._largest_miss:.2g} "
                "would pass."
            )
        return faults

    def _best(self, cloud: Cloud) -> Evaluations:
        """The real run of highest posterior density; or the emulator's mode, if none was new."""
        waves, fine, good = self._waves, self._waves.emulation(), self._waves.good
        if not waves.search.used:
            return verdicts.not_run(waves, peak_of(self._rng, fine, cloud.points))
        logs = fine.misfit.score(good.points, good.outputs) / -2
        if fine.noisy:
            logs = fine.log_likelihood(good.points)
        heights = np.where(good.succeeded, logs + self._space.log_prior(good.points), -np.inf)
        return good[[int(np.where(np.isfinite(heights), heights, -np.inf).argmax())]]

    def _distances(self, points: Floats, outputs: Floats) -> Floats:
        problem, misfit = self._waves.search.problem, self._waves.emulation().misfit
        if problem.distance.function:
            return misfit.score(points, outputs)
        return problem.score(points, outputs)


def _miss(real: Floats, foretold: Floats) -> float:
    """The standard deviation of the error in a log-likelihood, from deviances."""
    if len(real) < 2 or not np.isfinite(real + foretold).all():
        return math.inf
    return float(np.std(real - foretold, ddof=1)) / 2


def _kurtosis(scores: Floats) -> float:
    """The excess, of the median output."""
    scores = scores[:, scores.any(axis=0)]
    if not scores.size:
        return 0.0
    return float(np.median((scores**4).mean(axis=0) / np.square(scores).mean(axis=0) ** 2) - 3)
