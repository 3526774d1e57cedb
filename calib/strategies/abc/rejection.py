"""Rejection ABC (Pritchard et al. 1999)."""

import math
from typing import ClassVar

import numpy as np
from pydantic import NonNegativeFloat, PositiveInt

from calib.arrays import Floats
from calib.inference.budget import remaining_budget, until_stopped
from calib.inference.known import KnownRuns, closest, weighted_runs
from calib.inference.particles import Accepted
from calib.inference.proposals import queue_length
from calib.priors.scores import to_scores
from calib.problem.findings import Findings
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Outcome, Search
from calib.stats.weighted import effective_sample_size, normalised
from calib.strategies.abc.common import (
    PosteriorStrategy,
    limit_reached,
    most_draws,
    timed_out,
)
from calib.strategies.abc.particles import below
from calib.strategies.abc.plateaus import beneath_plateau
from calib.strategies.abc.weights import FEWEST_DRAWS, LIKE_THE_PRIOR, rows_to_keep


class Rejection(PosteriorStrategy):
    """Draws from the prior, and keeps the draws whose simulations come closest."""

    extendable: ClassVar[bool] = True

    epsilon: NonNegativeFloat | None = None
    """Keep distances below this. By default, the whole budget is spent and the closest are kept."""
    samples: PositiveInt | None = None
    """How many draws to keep."""

    @property
    def _has_tolerance(self) -> bool:
        return self.epsilon is not None

    @property
    def _has_size(self) -> bool:
        return self.samples is not None

    def default_budget(self, problem: Problem) -> int:
        per_draw = 100 if self.epsilon is None else 1000
        return max(10_000, per_draw * (self.samples or 100))

    def sample(self, search: Search) -> Outcome:
        most = max(self.samples or 0, most_draws(search))
        goal = -np.inf if self.epsilon is None else below(self.epsilon)

        known = KnownRuns(search)
        pool, drawn, failed = closest(search, most, known.counts, goal), len(known), 0

        def sampling(budget: int, limit: int) -> Outcome:
            nonlocal pool, drawn, failed
            runs = weighted_runs(search, budget)
            wanted = self.samples or min(max(1000, self._size_for(runs)), most)
            while left := remaining_budget(search, limit):
                accepted = np.count_nonzero(pool.distances <= goal)
                if accepted >= wanted:
                    break
                count = min(left, search.batch_limit)
                if self.epsilon is not None:
                    # Aim at the draws still wanted, but trust a rate only as far as it was seen.
                    needed = math.ceil((wanted - accepted) * (drawn + 1) / (accepted + 1))
                    fewest = max(16, 2 * queue_length(search))
                    count = min(count, max(fewest, min(needed, max(wanted, 2 * drawn))))
                draws = search.problem.space.draws(search.rng, count, until=until_stopped(search))
                parts = (search.submit(points, draws=ProposalRecord())() for points in draws)
                batch = Evaluations.join([pool[:0], *parts])
                drawn, failed = drawn + len(batch), failed + int((~batch.succeeded).sum())
                pool = Evaluations.join([pool, batch[batch.succeeded]])
                # Draws within the tolerance stay in their order, so none is kept for being closer.
                pool = pool[np.argsort(np.maximum(pool.distances, goal), kind="stable")[:most]]
            if not len(pool):
                return Outcome(False, limit_reached(search, budget))
            return self._outcome(search, known, pool, drawn, failed, wanted, budget, limit)

        return self.through_budgets(search, sampling)

    def _size_for(self, simulations: int) -> int:
        size = max(2 * math.sqrt(simulations), simulations / 100)
        # The regression takes out most of what a wider tolerance adds.
        size *= 1 if self.adjust == "none" else 3
        return math.ceil(min(size, simulations / 5))

    def _outcome(
        self,
        search: Search,
        known: KnownRuns,
        pool: Evaluations,
        drawn: int,
        failed: int,
        wanted: int,
        budget: int,
        limit: int,
    ) -> Outcome:
        reason, faults = limit_reached(search, budget), []
        inside = 0
        if self.epsilon is not None:
            inside = int(np.count_nonzero(pool.distances <= below(self.epsilon)))
        complete = not timed_out(search, limit)
        if self.epsilon is not None and inside:
            count, epsilon, acceptance = min(inside, wanted), self.epsilon, inside / drawn
            if inside >= wanted:
                reason, complete = f"{count:,} draws came within the tolerance.", True
            elif self.samples:
                faults.append(f"Only {count:,} of {wanted:,} draws came within the tolerance.")
        else:
            count = min(self.samples or 0, len(pool)) or rows_to_keep(
                pool.distances, np.arange(1.0, len(pool) + 1), self._size_for(drawn)
            )
            # The whole of a tie is looked at, even if `samples` would split it.
            near = pool.distances <= pool.distances[count - 1]
            scores = to_scores(search.problem.space, pool.points[near])
            if (beneath := beneath_plateau(scores, pool.distances[near])) is not None:
                count = min(count, int(np.count_nonzero(pool.distances <= beneath)))
                reason += (
                    " Many simulations had much the same distance, and only closer ones count."
                )
            epsilon, acceptance = float(pool.distances[count - 1]), count / drawn
            if self.epsilon is not None:
                count = min(count, self._size_for(drawn))
                epsilon, acceptance = float(pool.distances[count - 1]), count / drawn
                faults.append(
                    f"No simulation came within the tolerance of {self.epsilon:g}; the closest "
                    f"was at {pool.distances[0]:.4g}. The {count:,} closest are given instead."
                )
            elif count > (drawn - failed) / 2 and epsilon != 0:
                faults.append(LIKE_THE_PRIOR)
        kept = pool[np.argsort(pool.index[:count])]
        weights = _weights(search, known, kept, drawn - len(known))
        if (size := round(effective_sample_size(weights))) < FEWEST_DRAWS and not faults:
            faults.append(
                f"{size:,} draws are too few for a posterior. Raise the budget or samples."
            )
        posterior = Accepted(kept.points, weights, kept.outputs, kept.distances, index=kept.index)
        headline = (
            f"Rejection kept {count:,} of {drawn:,} draws, within a tolerance of {epsilon:.4g}."
        )
        findings = Findings({"epsilon": epsilon, "acceptance_rate": acceptance}, [headline])
        reason = " ".join([reason, *faults])
        return Outcome(complete and not faults, reason, None, posterior, findings)


def _weights(search: Search, known: KnownRuns, kept: Evaluations, new: int) -> Floats:
    """Equal, unless known runs were drawn from something else than the prior."""
    if len(known) == known.from_prior:
        return np.full(len(kept), 1 / len(kept))
    logs = known.log_ratio(kept.points)
    if new:
        logs = np.logaddexp(logs, math.log(new) - known.log_share(search.problem.space))
    corrections = known.log_corrections(kept.index)
    return normalised(np.where(np.isfinite(corrections), corrections, 0) - logs)
