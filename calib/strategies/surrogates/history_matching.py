"""The strategy `history_matching` (Andrianakis et al. 2015, PLoS Computational Biology).

Each wave is drawn from the region that the emulator cannot yet rule out. In the paper, each wave
has an emulator of its own, and what one rules out stays so. calib refits one emulator to all the
runs instead, so that an early mistake can be undone.
"""

import math
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import Field

from calib.arrays import Bools, Floats
from calib.errors import listed
from calib.inference.replay import remember
from calib.inference.surrogate.loop import (
    budget_check,
    check_confirmed,
    check_settled,
    run_waves,
    sample_size,
    surrogate_outcome,
)
from calib.problem.checks import Check
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy, Use
from calib.settings import InputPath
from calib.strategies.surrogates.emulators.acquisition import most_informative
from calib.strategies.surrogates.emulators.misfit import Kind, Misfit
from calib.strategies.surrogates.emulators.waves import ValidationRuns, Waves, usual_budget
from calib.strategies.surrogates.region import (
    Implausibility,
    Region,
    conflict_in,
    judge_candidates,
    read_candidates,
    region_of,
)
from calib.strategies.surrogates.region_report import describe_region

_DRAWS = 3000
_EARLY_WAVES, _TARGETS_PER_RANK, _LAST_RANK = 2, 10, 3
"""In the first two waves, the second or third largest implausibility counts if there are ten or
twenty targets, lest one poor emulator rule out too much (Vernon, Goldstein and Bower 2010).
"""
_EMPTY_WAVES = 4
"""The search stops after this many consecutive waves with an empty region."""
_EXPLORING_SHARE = 0.25
"""The share of a wave that is drawn from what the more cautious global emulator leaves."""
_OUTLYING = 3
"""A residual of more than this many predicted standard deviations is an outlier."""
_MOST_OUTLIERS, _MOST_OUTLIERS_OF_ALL = 0.2, 0.05
"""The share of a wave's residuals that may be outliers: for one output, and for all together."""
_MOST_UNTRUSTED = 0.2
_SHARP_ENOUGH, _SETTLED = 0.5, 0.95
"""The `Region.sharpness` that passes the check, and that ends the search."""


class HistoryMatching(Strategy):
    """Finds the parameter sets that the targets cannot rule out. They are no posterior."""

    extendable: ClassVar[bool] = True
    uses_errors: ClassVar[bool] = True
    reuses: ClassVar[Use] = "training"
    emulates: ClassVar[bool] = True

    cutoff: float = Field(default=3.0, gt=0)
    """The implausibility above which a set is ruled out."""
    candidates: InputPath | None = None
    """A table of parameter sets, each of which is then judged, at no cost in runs."""

    def default_budget(self, problem: Problem) -> int:
        return usual_budget(problem)

    def ignores_distance(self, problem: Problem) -> bool:
        return True

    def unsuited(self, problem: Problem) -> str | None:
        if (lacking := problem.likelihood.lacking) and not problem.model.noisy:
            return f"the model has no noise, and there is no `se` or interval for {listed(lacking)}"
        if self.candidates:
            # A table that cannot be read is refused before any run is made.
            read_candidates(self.candidates, problem.space)
        return None

    def run(self, search: Search) -> Outcome:
        kind: Kind = "noise" if search.problem.likelihood.lacking else "likelihood"
        waves = Waves(search, kind, remoteness=partial(_beyond_cutoff, self.cutoff))
        return run_waves(search, _MatchingMethod(waves, self.cutoff, self.candidates))


class _MatchingMethod:
    """Implements `SurrogateMethod`. Every wave tests the emulator, so none has to confirm it."""

    def __init__(self, waves: Waves, cutoff: float, candidates: Path | None) -> None:
        self.runs, self._cutoff, self._candidates = waves, cutoff, candidates
        self._regions: list[Region] = []
        """The region that each wave was drawn from."""
        self._false_exclusions: list[int] = []
        self._settled = False

    def reserve(self, budget: int) -> int:
        return 0

    def start(self, budget: int, limit: int) -> None:
        self._settled = False
        self.runs.start(budget, limit)

    def refit(self, budget: int, available: int) -> bool:
        self.runs.emulator()
        return not self._settled

    def run_wave(self, budget: int, available: int) -> None:
        waves, search, rank = self.runs, self.runs.search, 1
        if len(self._regions) < _EARLY_WAVES:
            fitted = int(np.count_nonzero(search.problem.targets.weights))
            rank = min(1 + fitted // _TARGETS_PER_RANK, _LAST_RANK)
        rule, count = self._implausibility(rank), waves.wave_size(budget, available)
        draws, exploring = sample_size(search.problem.space, count), round(_EXPLORING_SHARE * count)
        region = region_of(search, rule, draws, self._regions[-1:])
        cautious = Implausibility(waves.emulator(local=False), self._cutoff, rule.trusted, rank)
        wider = region_of(search, cautious, draws, []).sample.points

        def choose() -> Floats:
            near = most_informative(
                search.rng, rule.emulator, region.sample.points, count - exploring
            )
            wide = most_informative(search.rng, cautious.emulator, wider, exploring)
            # Repeats copy the first points and displace the last, so both are near ones.
            first, last = np.array_split(near, 2)
            return np.vstack([first, wide, last])

        wave = waves.run(waves.with_repeats(remember(search, Floats, choose)))
        self._regions.append(region)
        self._false_exclusions.append(
            remember(search, int, partial(rule.false_exclusions, wave.runs))
        )
        self._settled = self._has_settled()

    def confirm(self, count: int) -> bool:
        return True

    def conclude(self) -> Outcome:
        waves, search = self.runs, self.runs.search
        waves.ensure_validated()
        rule, good = self._implausibility(rank=1), waves.candidates
        region = region_of(search, rule, _DRAWS, self._regions[-1:], thorough=True)
        worst = rule.of_runs(good).max(axis=1)
        names, conflict = ([], "") if region.share else conflict_in(search, rule, region)
        checks, matches = self._checks(rule, region, conflict), good[worst <= self._cutoff]
        findings = describe_region(waves, rule, [*self._regions, region], matches, conflict)
        findings += Findings({"conflicting_targets": len(names)})
        if self._candidates:
            findings += judge_candidates(self._candidates, rule)
        if not len(good):
            best = waves.not_run(region.sample.points[:1])
            emulated = rule.emulator.expected(best.points)[0, : len(search.problem.targets)]
            return surrogate_outcome(
                search, checks, best=best, findings=findings, emulated=emulated
            )
        best = waves.targets_only(good[[int(np.where(good.succeeded, worst, np.inf).argmin())]])
        return surrogate_outcome(search, checks, best=best, findings=findings)

    def _implausibility(self, rank: int) -> Implausibility:
        """Outputs whose emulators failed on the last wave do not count, unless all did."""
        emulator, validations = self.runs.emulator(), self.runs.validations
        trusted = emulator.misfit.compared
        if validations and (sound := trusted & ~_failing(validations[-1])).any():
            trusted = sound
        return Implausibility(emulator, self._cutoff, trusted, rank)

    def _has_settled(self) -> bool:
        recent, last = self._regions[_EARLY_WAVES:][-2:], self.runs.validations[-1]
        if len(recent) < 2 or any(self._false_exclusions[-2:]) or _failing(last).any():
            return False
        empty = not any(each.share for each in self._regions[-_EMPTY_WAVES:])
        return empty or all(each.sharpness >= _SETTLED for each in recent)

    def _checks(self, rule: Implausibility, region: Region, conflict: str) -> list[Check]:
        lacking = self.runs.search.problem.likelihood.lacking
        if lacking and not self.runs.noisy:
            message = (
                f"The model has no noise, and there is no `se` or interval for {listed(lacking)}, "
                "so nothing says how close a match must be."
            )
            return [Check("uncertainty_stated", False, message, remedy="Give them one.")]
        any_left = Check.either(
            "region_not_empty",
            region.share > 0,
            if_passed="Some parameter sets are left.",
            if_failed=f"No parameter set is left. {conflict}",
            value=region.share,
            remedy="Check these targets and their errors, widen the priors, or add a discrepancy.",
        )
        checks = [any_left, *self._check_emulator(rule)]
        if not region.share:
            return checks
        compared = rule.emulator.misfit.compared
        untrusted, doubtful = compared & ~rule.trusted, 1 - region.sharpness
        message = f"About {doubtful:.0%} of the region is left only because the emulator is unsure."
        return [
            *checks,
            budget_check(
                "region_sharpness",
                region.sharpness >= _SHARP_ENOUGH,
                if_passed=message,
                if_failed=message,
                value=region.sharpness,
                limit=_SHARP_ENOUGH,
            ),
            budget_check(
                "outputs_emulated",
                untrusted.sum() <= _MOST_UNTRUSTED * compared.sum(),
                if_passed="Few or none of the outputs' emulators failed on the last wave.",
                if_failed=f"The emulators of {listed(rule.names(untrusted))} failed.",
                value=untrusted.sum(),
                limit=_MOST_UNTRUSTED * compared.sum(),
            ),
            check_confirmed(bool(self._regions)),
            *check_settled(region.sample),
        ]

    def _check_emulator(self, rule: Implausibility) -> list[Check]:
        """Check, on the last waves, that the emulator has not ruled out too much."""
        residuals = self.runs.validations[-1].standardised_residuals[:, rule.trusted]
        outliers, excluded = np.abs(residuals) > _OUTLYING, sum(self._false_exclusions[-2:])
        share = float(outliers.mean()) if outliers.size else 0.0
        return [
            budget_check(
                "residual_size",
                # One wild run is no verdict on the emulator.
                share <= _MOST_OUTLIERS_OF_ALL or outliers.any(axis=1).sum() <= 1,
                if_passed="The last runs' outputs were about as near the emulator as it expected.",
                if_failed=f"{share:.0%} of the last runs' outputs missed the emulator by "
                "over three "
                "of its standard deviations, so it may have ruled out too much.",
                value=share,
                limit=_MOST_OUTLIERS_OF_ALL,
            ),
            budget_check(
                "false_exclusions",
                not excluded,
                if_passed="None of the last runs that met every target had been ruled out.",
                if_failed=f"{excluded} of the last runs met every target, though ruled out.",
                value=excluded,
                limit=0,
            ),
        ]


def _failing(validation: ValidationRuns) -> Bools:
    """The outputs that too many runs showed the emulator to be wrong about."""
    outliers = (np.abs(validation.standardised_residuals) > _OUTLYING).sum(axis=0)
    return np.asarray(outliers > max(math.floor(_MOST_OUTLIERS * len(validation.runs)), 1))


def _beyond_cutoff(cutoff: float, misfit: Misfit, outputs: Floats) -> Floats:
    """The summed squared excesses over the cutoff, which are 0 where every target is met."""
    residuals = misfit.residuals(np.repeat(misfit.reference, len(outputs), axis=0), outputs)
    excess = np.maximum(np.abs(residuals[:, misfit.compared]) - cutoff, 0)
    return np.asarray(np.square(excess).sum(axis=1))
