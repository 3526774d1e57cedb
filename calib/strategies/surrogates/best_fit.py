"""The best set under a distance, from an emulator, and the checks on whether it can be trusted.

Distances are compared by their `Misfit.size`, which doubles when every residual does.
"""

import numpy as np

from calib.arrays import Floats
from calib.inference.replay import remember
from calib.inference.surrogate.loop import budget_check, check_confirmed, surrogate_outcome
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Outcome
from calib.strategies.surrogates.emulators import report
from calib.strategies.surrogates.emulators.acquisition import most_informative, predicted_best
from calib.strategies.surrogates.emulators.waves import ValidationRuns, Waves
from calib.strategies.surrogates.sequential_design import SequentialDesign

_RELATIVE_TOLERANCE = 0.05
"""The share of the best distance that may be left to gain, or be predicted wrongly."""
_ABSOLUTE_TOLERANCE = 1e-3
"""A further tolerance, for a fit that nears 0, as a share of a typical run's distance."""
_SETTLED = 0.1
"""Gains that are this share of the tolerance are not worth more runs."""
_MOST_UNEXPLORED = 0.2


class BestFitMethod(SequentialDesign):
    """Implements `SurrogateMethod`. It confirms by running the emulator's best set."""

    def __init__(self, waves: Waves) -> None:
        super().__init__(waves)
        self._least: list[float] = []
        """The least distance after each wave."""
        self._confirmation: tuple[ValidationRuns, Floats] | None = None
        """The confirming runs and the point that they tried, if no wave came after."""

    def refit(self, budget: int, available: int) -> bool:
        self.update(self.runs.wave_size(budget, available))
        return not self._has_settled()

    def run_wave(self, budget: int, available: int) -> None:
        self.next_wave(self.runs.wave_size(budget, available))
        self._least.append(float(self.runs.candidates.distances.min(initial=np.inf)))
        self._confirmation = None

    def confirm(self, count: int) -> bool:
        emulator, near = self.runs.emulator(), self.states[-1].near.points

        def choose() -> tuple[Floats, Floats]:
            # A noisy model is run at the best set every time. Any other is run there once.
            best, more = self._predicted_best(), 0 if emulator.noisy else count - 1
            return best, most_informative(self._rng, emulator, near, more)

        best, others = remember(self.runs.search, tuple, choose)
        points = np.vstack([np.repeat(best, count - len(others), axis=0), others])
        self._confirmation = self.runs.run(points, is_last=True), best
        return True

    def conclude(self) -> Outcome:
        waves = self.runs
        waves.ensure_validated()
        self.update()
        emulator, proposed = waves.emulator(), self._predicted_best()
        was_run = waves.search.used and waves.candidates.succeeded.any()
        best = self._best_run() if was_run else waves.not_run(proposed)
        expected = emulator.expected(best.points)
        distance = float(emulator.misfit.score(best.points, expected)[0])
        checks = [check_confirmed(self._confirmation is not None)]
        if self._confirmation:
            checks += self._checks(best, proposed, *self._confirmation)
        findings = report.describe_best(waves, [each.near.points for each in self.states], distance)
        return surrogate_outcome(
            waves.search,
            checks,
            best=waves.targets_only(best),
            findings=Findings({"emulated_distance": distance}) + findings,
            emulated=expected[0, : len(waves.search.problem.targets)],
        )

    def _has_settled(self) -> bool:
        """Whether the last two waves gained nothing, and nowhere is left to look."""
        if self._confirmation or self.runs.noisy or len(self._least) < 3:
            return False
        before, now = self.runs.emulator().misfit.size(np.array(self._least)[[-3, -1]])
        perfect = now < _SETTLED * self._tolerance(0)
        stalled = before - now < _SETTLED * self._tolerance(now)
        return bool(perfect or (stalled and not self.states[-1].unexplored))

    def _checks(
        self, best: Evaluations, proposed: Floats, confirming: ValidationRuns, tried: Floats
    ) -> list[Check]:
        """`proposed` is the final emulator's best set, and `tried` the one that was confirmed."""
        emulator, both = self.runs.emulator(), np.vstack([best.points, proposed])
        misfit, there = emulator.misfit, (confirming.runs.points == tried).all(axis=1)
        now, expected = misfit.size(misfit.score(both, emulator.expected(both)))
        real, predicted = confirming.real[there], confirming.predicted[there]
        checks = []
        if emulator.noisy:
            checks += self.runs.check_noise(confirming)
            tolerance = self._tolerance(now) + (float(misfit.size(real).std()) if len(real) else 0)
        else:
            now = float(misfit.size(best.distances)[0])
            if now < self._tolerance(0):
                return []
            tolerance = self._tolerance(now)
            if len(real):
                error = float(np.abs(misfit.size(real) - misfit.size(predicted)).max())
                message = (
                    f"The emulator predicted a distance of {predicted[0]:.4g} for its best set, "
                    f"and the real run gave {real[0]:.4g}."
                )
                accurate = budget_check(
                    "held_out_error",
                    not error > tolerance,
                    if_passed=message,
                    if_failed=message,
                    value=error,
                    limit=tolerance,
                )
                checks.append(accurate)
        unexplored = self.states[-1].unexplored
        return [
            *checks,
            budget_check(
                "confirming_runs",
                len(real) > 0,
                if_passed="The emulator's best set gave outputs when it was run.",
                if_failed="The emulator's best set failed when it was run.",
            ),
            budget_check(
                "expected_gain",
                not now - expected > tolerance,
                if_passed="The emulator expects no other set to be much closer.",
                if_failed="The emulator expects another set to be "
                f"{1 - expected / (now or 1):.0%} closer.",
                value=now - expected,
                limit=tolerance,
            ),
            budget_check(
                "explored",
                not (unexplored > _MOST_UNEXPLORED and now > tolerance),
                if_passed="No much better fit is likely in the regions that have had few runs.",
                if_failed="A better fit may lie in a region that has had too few runs.",
                value=unexplored,
                limit=_MOST_UNEXPLORED,
            ),
        ]

    def _best_run(self) -> Evaluations:
        """Among noisy runs, not the luckiest: a typical one at the set that is best on average."""
        emulator, good = self.runs.emulator(), self.runs.candidates
        good = good[good.succeeded]
        if not emulator.noisy:
            return good[[int(good.distances.argmin())]]
        expected = emulator.misfit.score(good.points, emulator.expected(good.points))
        there = good[(good.points == good.points[expected.argmin()]).all(axis=1)]
        return there[[int(np.argsort(there.distances)[len(there) // 2])]]

    def _predicted_best(self) -> Floats:
        starts = np.vstack([self.states[-1].near.points, self.closest(1)])
        return predicted_best(self._rng, self.runs.emulator(), starts)

    def _tolerance(self, size: float) -> float:
        sizes = self.runs.emulator().misfit.size(self.runs.good.distances)
        # The worst runs are the first design's, and so stand for the prior.
        typical = float(np.quantile(sizes[np.isfinite(sizes)], 0.85))
        return _RELATIVE_TOLERANCE * size + _ABSOLUTE_TOLERANCE * typical
