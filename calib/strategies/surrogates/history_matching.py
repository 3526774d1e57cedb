"""The strategy `history_matching` (Andrianakis et al. 2015)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from pydantic import Field

from calib.arrays import Bools, Floats
from calib.errors import listed
from calib.inference.budget import each_budget, remaining_budget
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.settings import InputPath
from calib.strategies.surrogates import verdicts
from calib.strategies.surrogates.candidates import judge_candidates, read_candidates
from calib.strategies.surrogates.design import informative
from calib.strategies.surrogates.misfit import Misfit
from calib.strategies.surrogates.region import Region, Rule, conflict_in, region_of
from calib.strategies.surrogates.region_report import describe_region
from calib.strategies.surrogates.runs import one_thread
from calib.strategies.surrogates.tempering import NoRoom, cloud_size
from calib.strategies.surrogates.waves import Trial, Waves

_DRAWS = 3000
_EARLY_WAVES, _TARGETS_PER_RANK, _LAST_RANK = 2, 10, 3
"""In the first waves, the second or third largest implausibility counts if targets are many."""
_EMPTY_WAVES = 4
"""That must in turn have found no set, for the search to give up."""
_EXPLORING_SHARE = 0.25
"""The share of a wave that is drawn from what a more cautious emulator leaves."""
_MOST_OUTLIERS, _MOST_OUTLIERS_OF_ALL = 0.2, 0.05
"""The share of new runs that may miss by over three predicted standard deviations."""
_SHARP_ENOUGH, _SETTLED = 0.5, 0.95
"""The share of the region that an emulator without error would leave too."""


class HistoryMatching(Strategy):
    """The parameter sets that the targets cannot rule out. They are no posterior."""

    extendable: ClassVar[bool] = True
    uses_errors: ClassVar[bool] = True
    reuses: ClassVar[Use] = "training"

    cutoff: float = Field(3.0, gt=0)
    """The implausibility above which a set is ruled out."""
    candidates: InputPath | None = None
    """A table of parameter sets, each of which is then judged, at no cost in runs."""

    def default_budget(self, problem: Problem) -> int:
        return min(max(200, 40 * len(problem.space)), 2000)

    def ignores_distance(self, problem: Problem) -> bool:
        return True

    def unsuited(self, problem: Problem) -> str | None:
        if (lacking := problem.likelihood.lacking) and not problem.model.noisy:
            return f"the model has no noise, and there is no `se` or interval for {listed(lacking)}"
        if self.candidates:
            read_candidates(self.candidates, problem.space)
        return None

    def run(self, search: Search) -> Outcome:
        lacking = search.problem.likelihood.lacking
        remoteness = partial(_beyond, self.cutoff)
        waves = Waves(search, "noise" if lacking else "likelihood", remoteness=remoteness)
        match = _Match(waves, self.cutoff, [], [])
        with one_thread():
            try:
                for budget in each_budget(search):
                    match.spend(budget)
                if not waves.ready:
                    return verdicts.unready(waves)
                outcome, rule = match.conclude()
            except NoRoom:
                return Outcome(False, verdicts.NO_ROOM)
            if not self.candidates:
                return outcome
            return outcome.with_findings(judge_candidates(self.candidates, rule))


@dataclass(eq=False)
class _Match:
    waves: Waves
    cutoff: float
    regions: list[Region]
    """Those that the waves were drawn from."""
    wronged: list[int]
    """For each wave, the runs that were ruled out and yet clearly met every target."""

    def spend(self, budget: int) -> None:
        waves, search = self.waves, self.waves.search
        rng, space = search.rng, search.problem.space
        waves.begin(budget, budget)
        while waves.ready and (left := remaining_budget(search, budget)):
            many = int(np.count_nonzero(search.problem.targets.weights)) // _TARGETS_PER_RANK
            rank = min(1 + many, _LAST_RANK) if len(self.regions) < _EARLY_WAVES else 1
            rule, count = self._rule(rank), waves.size(budget, left)
            size = cloud_size(space, count)
            region = region_of(search, rule, size, self.regions[-1:])
            cautious = Rule(waves.emulation(local=False), self.cutoff, rule.trusted, rank)
            wider = region_of(search, cautious, size, []).cloud.points
            far = round(_EXPLORING_SHARE * count)
            first, last = np.array_split(
                informative(rng, rule.emulation, region.cloud.points, count - far), 2
            )
            points = np.vstack([first, informative(rng, cautious.emulation, wider, far), last])
            trial = waves.run(waves.with_repeats(points))
            self.regions.append(region)
            self.wronged.append(rule.wronged(trial.runs))
            if self._settled():
                return

    def conclude(self) -> tuple[Outcome, Rule]:
        waves, search = self.waves, self.waves.search
        if not waves.trials:
            waves.hold_out()
        rule, good = self._rule(1), waves.good
        region = region_of(search, rule, _DRAWS, self.regions[-1:], thorough=True)
        worst = rule.of_runs(good).max(axis=1)
        matches = good[worst <= self.cutoff]
        names, conflict = ([], "") if region.share else conflict_in(search, rule, region)
        faults = self._faults(rule, region, conflict)
        findings = describe_region(waves, rule, [*self.regions, region], matches, conflict)
        findings += Findings({"conflicting_targets": len(names)})
        best = verdicts.targets_only(
            waves, good[[int(np.where(good.succeeded, worst, np.inf).argmin())]]
        )
        reason = " ".join([verdicts.ending(waves), *faults])
        return Outcome(not faults, reason, best, findings=findings), rule

    def _rule(self, rank: int) -> Rule:
        fine = self.waves.emulation()
        trusted = fine.misfit.compared
        if self.waves.trials and (trusted & ~(failing := _failing(self.waves.trials[-1]))).any():
            trusted = trusted & ~failing
        return Rule(fine, self.cutoff, trusted, rank)

    def _settled(self) -> bool:
        recent = self.regions[_EARLY_WAVES:][-2:]
        if len(recent) < 2 or any(self.wronged[-2:]) or _failing(self.waves.trials[-1]).any():
            return False
        empty = not any(each.share for each in self.regions[-_EMPTY_WAVES:])
        return empty or all(each.sharpness >= _SETTLED for each in recent)

    def _faults(self, rule: Rule, region: Region, conflict: str) -> list[str]:
        waves, faults = self.waves, []
        lacking = waves.search.problem.likelihood.lacking
        if lacking and not waves.noisy:
            return [
                f"The model has no noise, and there is no `se` or interval for {listed(lacking)}, "
                "so nothing says how close a match must be. Give them one."
            ]
        trial, compared = waves.trials[-1], rule.emulation.misfit.compared
        outliers = np.abs(trial.scores[:, rule.trusted]) > 3
        if outliers.any(axis=1).sum() > 1 and outliers.mean() > _MOST_OUTLIERS_OF_ALL:
            faults.append(
                f"{outliers.mean():.0%} of the last runs' outputs missed the emulator by over "
                "three of its standard deviations, so it may have ruled out too much."
            )
        if wronged := sum(self.wronged[-2:]):
            faults.append(f"{wronged} of the last runs met every target, though ruled out.")
        if not region.share:
            conflict = f"No parameter set is left. {conflict}"
            advice = "Check these targets and their errors, widen the priors, or add a discrepancy."
            return [conflict, *faults, advice, *[verdicts.MORE_RUNS] * bool(faults)]
        if region.sharpness < _SHARP_ENOUGH:
            faults.append(
                f"About {1 - region.sharpness:.0%} of the region is left only because the emulator "
                "is unsure."
            )
        elif (compared & ~rule.trusted).sum() > _MOST_OUTLIERS * compared.sum():
            faults.append(
                f"The emulators of {listed(rule.names(compared & ~rule.trusted))} failed."
            )
        if not self.regions:
            return [*faults, verdicts.UNCONFIRMED]
        return faults and [*faults, verdicts.MORE_RUNS]


def _failing(trial: Trial) -> Bools:
    """The outputs that too many runs showed the emulator to be wrong about."""
    outliers = (np.abs(trial.scores) > 3).sum(axis=0)
    return np.asarray(outliers > max(math.floor(_MOST_OUTLIERS * len(trial.runs)), 1))


def _beyond(cutoff: float, misfit: Misfit, outputs: Floats) -> Floats:
    """0 for outputs that meet every target."""
    residuals = misfit.residuals(np.repeat(misfit.reference, len(outputs), axis=0), outputs)
    return np.asarray(
        np.square(np.maximum(np.abs(residuals[:, misfit.compared]) - cutoff, 0)).sum(1)
    )
