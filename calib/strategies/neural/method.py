"""The steps of `neural`, its posterior, and the checks on whether that can be trusted."""

import numpy as np

from calib import limits
from calib.arrays import Floats
from calib.errors import listed
from calib.inference.particles import as_posterior
from calib.inference.prior import check_prior_tail, log_penalty
from calib.inference.surrogate.loop import (
    LARGEST_SHIFT,
    budget_check,
    check_confirmed,
    check_confirming_runs,
    check_movement,
    check_settled,
    surrogate_outcome,
)
from calib.inference.tempering import TemperedSample
from calib.priors.scores import log_prior_for_ranking
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Outcome, Posterior, Search
from calib.strategies.neural import report
from calib.strategies.neural.likelihood import LearnedLikelihood
from calib.strategies.neural.rounds import Rounds
from calib.strategies.neural.sizes import usual_runs
from calib.strategies.neural.validation import LEVEL, HeldOut, Novelty, disagreement

_DRAWS, _STAND_INS = 3000, 200
_CONFIRMING, _FEWEST_RESERVED, _MOST_RESERVED = 0.15, 20, 1000
"""The last round is at draws from the posterior. It takes this share of the budget, within limits.
"""
_FEWEST_CONFIRMING = 10
_LARGEST_MOVE = 1.25
"""The most by which the last round may move a mean, in posterior standard deviations. New summaries
keep other details of the data, which moves it a little by itself.
"""
_RELEVANT_SHARE = 1 / 8
"""The checks need this share of `usual_runs` near the posterior."""


class NeuralMethod:
    """Implements `SurrogateMethod`."""

    def __init__(self, search: Search) -> None:
        self.runs = Rounds(search)
        self._confirmation: tuple[Evaluations, TemperedSample] | None = None
        """The last round's runs, and the posterior that they were drawn from."""

    def reserve(self, budget: int) -> int:
        count = min(max(_CONFIRMING * budget, _FEWEST_RESERVED), _MOST_RESERVED)
        # Many workers must not take the runs that the earlier rounds need.
        return min(self.runs.for_workers(count), max(budget // 4, round(count)))

    def start(self, budget: int, limit: int) -> Check | None:
        rounds = self.runs
        most = min(budget, limits.GENERATION)
        rounds.first_design(budget, limit, most=most, begun=bool(rounds.samples))
        if not (rounds.ready and rounds.lacks_noise(budget)):
            return None
        message = (
            "Repeated runs were alike: the model has no noise and the targets no errors, so there "
            "is no posterior."
        )
        remedy = "Give each target an `se` or a likelihood, and use bayes or emulator."
        return Check("uncertainty_stated", False, message, remedy=remedy)

    def refit(self, budget: int, available: int) -> bool:
        self.runs.update()
        return True

    def run_wave(self, budget: int, available: int) -> None:
        self.runs.run(self.runs.samples[-1], self.runs.round_size(budget, available))

    def confirm(self, count: int) -> bool:
        posterior = self.runs.sample(self.runs.learned().log_likelihood, count)
        self._confirmation = self.runs.run(posterior, count), posterior
        return True

    def conclude(self) -> Outcome:
        rounds, problem = self.runs, self.runs.search.problem
        if not rounds.samples:
            rounds.update()
            rounds.forget()
        learned = rounds.learned(last=True)
        sample = rounds.sample(learned.log_likelihood, _DRAWS, thorough=True)
        points = sample.points
        shifts = disagreement(learned.members(points), learned.log_likelihood(points), points)
        held_out, observed = HeldOut.of(rounds.rng, learned), problem.targets.values[rounds.fitted]
        novelty = Novelty.of(learned, held_out, points, rounds.data[learned.rows[0]], observed)
        runs = self._confirmation[0] if self._confirmation else rounds.all[:0]
        runs, familiar = runs[runs.succeeded], report.check_novelty(rounds, novelty)
        checks = [check_prior_tail(problem.space, sample.scores), familiar]
        if not failed(checks):
            checks += self._check_accuracy(learned, sample, shifts, held_out, len(runs))
        if not failed(checks):
            checks += check_settled(sample)
        posterior = Posterior(
            points=points,
            weights=np.full(_DRAWS, 1 / _DRAWS),
            outputs=np.empty((_DRAWS, 0)),
            distances=np.full(_DRAWS, np.nan),
            simulations=as_posterior(runs if len(runs) else self._nearest(learned, points)),
        )
        metrics = {
            "ensemble_disagreement": float(shifts.max()),
            "held_out_coverage": float(held_out.coverage().min()),
            "unlike_the_model": int(bool(novelty)),
            "rounds": len(rounds.samples),
        }
        warnings = [] if familiar.passed else [f"{familiar.message} {familiar.remedy}"]
        findings = Findings(metrics, warnings=warnings)
        findings += report.describe(rounds, learned, sample, shifts, held_out, len(runs))
        best = self._best(learned)
        return surrogate_outcome(
            rounds.search, checks, best=best, posterior=posterior, findings=findings
        )

    def _check_accuracy(
        self,
        learned: LearnedLikelihood,
        sample: TemperedSample,
        shifts: Floats,
        held_out: HeldOut,
        confirming: int,
    ) -> list[Check]:
        names, coverage = sample.space.names, held_out.coverage()
        narrow = [names[at] for at in np.flatnonzero(coverage < held_out.least_coverage)]
        precise = budget_check(
            "surrogate_error",
            shifts.max() <= LARGEST_SHIFT,
            if_passed="The networks agree on every posterior mean.",
            if_failed=f"The networks disagree on the mean of {names[int(shifts.argmax())]} by "
            f"{shifts.max():.2f} standard deviations.",
            value=shifts.max(),
            limit=LARGEST_SHIFT,
        )
        covered = budget_check(
            "held_out_coverage",
            not narrow,
            if_passed=f"On held-out runs, the {LEVEL:.0%} intervals covered enough of the "
            "true values.",
            if_failed=f"On held-out runs, the {LEVEL:.0%} intervals of {listed(narrow)} covered as "
            f"few as {coverage.min():.0%} of the true values.",
            value=coverage.min(),
            limit=held_out.least_coverage,
        )
        checks = [precise, covered, check_confirmed(self._confirmation is not None)]
        if self._confirmation is None:
            return checks
        if precise.passed:
            checks.append(check_movement(self._confirmation[1], sample, _LARGEST_MOVE))
        checks.append(check_confirming_runs(confirming, _FEWEST_CONFIRMING))
        if learned.experts:
            count, needed = learned.weights.sum(), _RELEVANT_SHARE * usual_runs(len(names))
            relevant = budget_check(
                "training_runs",
                count >= needed,
                if_passed=f"{count:,.0f} runs are near the posterior and of the data's kind.",
                if_failed=f"Only {count:.0f} runs are near the posterior and of the data's kind, "
                f"where the checks need {needed:.0f}.",
                value=count,
                limit=needed,
            )
            checks.append(relevant)
        return checks

    def _best(self, learned: LearnedLikelihood) -> Evaluations:
        """The run of highest posterior density. The one closest to the data was mostly lucky."""
        problem, runs = self.runs.search.problem, self.runs.all[learned.rows]
        heights = learned.log_likelihood(runs.points) + log_prior_for_ranking(
            problem.space, runs.points
        )
        heights += log_penalty(problem, runs.points)
        return runs[[int(np.where(runs.succeeded, heights, -np.inf).argmax())]]

    def _nearest(self, learned: LearnedLikelihood, points: Floats) -> Evaluations:
        """The known runs nearest to some posterior draws, which stand in for new runs there."""
        from scipy.spatial import KDTree

        good, draws = self.runs.good, self.runs.rng.permutation(points)[:_STAND_INS]
        return good[np.unique(KDTree(learned.region(good.points)).query(learned.region(draws))[1])]
