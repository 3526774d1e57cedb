"""The best set under a distance, from an emulator, and whether it can be trusted."""

import numpy as np

from calib.arrays import Floats
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Outcome
from calib.strategies.surrogates import report, verdicts
from calib.strategies.surrogates.approach import Approach, Outlook
from calib.strategies.surrogates.design import informative
from calib.strategies.surrogates.peak import peak_of
from calib.strategies.surrogates.waves import Trial

_CLOSE = 0.05
"""Of the best distance: what may be left to gain, or be foretold wrongly."""
_NOTHING = 1e-3
"""Of a typical run's distance, for a fit that nears 0."""
_SETTLED = 0.1
"""Gains that are this share of those are not worth more runs."""
_MOST_UNEXPLORED = 0.2


class BestFit:
    def __init__(self, approach: Approach) -> None:
        self._approach, self._waves = approach, approach.waves
        self._rng, self._history = self._waves.search.rng, list[float]()
        self._check: tuple[Trial, Floats] | None = None

    def learn(self, trial: Trial) -> None:
        self._history.append(float(self._waves.runs.distances.min()))
        self._check = None

    def settled(self, outlook: Outlook) -> bool:
        """Whether the last two waves gained nothing, and nowhere is left to look."""
        if self._check or self._waves.noisy or len(self._history) < 3:
            return False
        before, now = self._waves.emulation().misfit.size(np.array(self._history)[[-3, -1]])
        perfect = now < _SETTLED * self._tolerance(0)
        return bool(
            perfect or (not outlook.unexplored and before - now < _SETTLED * self._tolerance(now))
        )

    def check(self, count: int) -> bool:
        """Run the emulator's best set: again and again if the model is noisy."""
        fine, near = self._waves.emulation(), self._approach.outlooks[-1].near.points
        peak = self._peak()
        others = informative(self._rng, fine, near, 0 if fine.noisy else count - 1)
        points = np.vstack([np.repeat(peak, count - len(others), axis=0), others])
        self._check = self._waves.run(points), peak
        return True

    def conclude(self) -> Outcome:
        waves, approach = self._waves, self._approach
        if not waves.trials:
            waves.hold_out()
        outlook, fine, peak = approach.look(), waves.emulation(), self._peak()
        best = self._best() if waves.search.used else verdicts.not_run(waves, peak)
        hoped = fine.expected(best.points)
        metrics = {"emulated_distance": float(fine.misfit.score(best.points, hoped)[0])}
        faults = self._faults(outlook, best, peak) if self._check else [verdicts.UNCONFIRMED]
        findings = Findings(metrics) + report.describe_best(waves, approach.outlooks, metrics)
        reason = " ".join([verdicts.ending(waves), *faults])
        emulated = hoped[0, : len(waves.search.problem.targets)]
        best = verdicts.targets_only(waves, best)
        return Outcome(not faults, reason, best, findings=findings, emulated=emulated)

    def _faults(self, outlook: Outlook, best: Evaluations, peak: Floats) -> list[str]:
        assert self._check
        waves, fine, (check, tried) = self._waves, self._waves.emulation(), self._check
        misfit, at_peak = fine.misfit, (check.runs.points == tried).all(axis=1)
        both = np.vstack([best.points, peak])
        now, hoped = misfit.size(misfit.score(both, fine.expected(both)))
        real, foretold = misfit.size(check.real[at_peak]), misfit.size(check.foretold[at_peak])
        if fine.noisy:
            faults = verdicts.faults_in_noise(waves, check)
            tolerance = self._tolerance(now) + (float(real.std()) if len(real) else 0)
        else:
            now, faults = float(misfit.size(best.distances)[0]), []
            if now < self._tolerance(0):
                return []
            if (np.abs(real - foretold) > (tolerance := self._tolerance(now))).any():
                faults.append(
                    f"The emulator foretold a distance of {check.foretold[at_peak][0]:.4g} for its "
                    f"best set, and the real run gave {check.real[at_peak][0]:.4g}."
                )
        if not at_peak.any():
            faults.append("The emulator's best set failed when it was run.")
        if now - hoped > tolerance:
            faults.append(f"The emulator expects another set to be {1 - hoped / now:.0%} closer.")
        if outlook.unexplored > _MOST_UNEXPLORED and now > tolerance:
            faults.append("A better fit may lie in a region that has had too few runs.")
        return faults and [*faults, verdicts.MORE_RUNS]

    def _best(self) -> Evaluations:
        """Among noisy runs, not the luckiest: a typical one at the set that is best on average."""
        fine, good = self._waves.emulation(), self._waves.good
        good = good[good.succeeded]
        if not fine.noisy:
            return good[[int(good.distances.argmin())]]
        point = good.points[fine.misfit.score(good.points, fine.expected(good.points)).argmin()]
        there = good[(good.points == point).all(axis=1)]
        return there[[int(np.argsort(there.distances)[len(there) // 2])]]

    def _peak(self) -> Floats:
        starts = self._approach.outlooks[-1].near.points, self._approach.closest(1)
        return peak_of(self._rng, self._waves.emulation(), np.vstack(starts))

    def _tolerance(self, size: float) -> float:
        sizes = self._waves.emulation().misfit.size(self._waves.good.distances)
        # The worst runs are the first wave's, and so stand for the prior.
        return _CLOSE * size + _NOTHING * float(np.quantile(sizes[np.isfinite(sizes)], 0.85))
