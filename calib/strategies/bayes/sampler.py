"""Adaptive importance sampling, as in population Monte Carlo (Cappé et al. 2008, Stat. Comput.).

The first round simulates draws from the prior. Each later one draws from the guide's proposal, and
all share one `ImportancePool`. Once the rounds have located a posterior, calib adds a search for
other modes, whose runs only guide the later rounds.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calib.arrays import Floats
from calib.inference.averaging import AveragingSearch
from calib.inference.budget import remaining_budget
from calib.inference.importance import ImportancePool, thinned
from calib.inference.known import KnownRuns
from calib.inference.particles import Particles
from calib.inference.proposals import PendingBatch, queue_length, submit_draws
from calib.inference.replay import remember
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import Mixture, log_prior
from calib.stats.mixture_fitting import fit_mixture
from calib.stats.weighted import normalised
from calib.strategies.bayes.estimate import Round
from calib.strategies.bayes.guide import Guide
from calib.strategies.bayes.mode_search import Coverage, ModeSearch
from calib.strategies.bayes.outlook import Outlook
from calib.strategies.bayes.particles import LikelihoodParticles
from calib.strategies.bayes.proposal import RoundProposal
from calib.strategies.bayes.scoring import Scorer
from calib.strategies.bayes.verdict import draws_needed

_MOST_KEPT = 30_000
"""The pool is thinned to this many particles, so that memory stays level."""
_EVEN_PRIORITY = 0.1
"""Thinning spreads this much priority evenly, so that the surrogates still see poor runs."""
_LOCATING_SHARE = 0.25
"""The modes are sought after this share of the budget, even if tempering has not ended."""
_MOST_DRAWS_PER_SIMULATION = 1_000_000
_FIRST_SHARE = 0.06
"""The share of the budget that is drawn from the prior."""
_FEWEST_POSSIBLE = 3
"""Rounds are drawn from the prior until this many runs have a likelihood above 0."""
_MOST_GUIDES = 3000
_QUEUED_ROUNDS = 2
"""With several workers, this many small rounds stay queued, to run while the guide learns."""
_KEPT_FOR_MODES = 0.2
"""Rounds that keep workers busy during the climbs leave this share of the budget, to draw from
whatever those find.
"""
_LAST_ROUND = 1.4
"""A round takes all that is left if that is less than this many times its size."""


@dataclass(frozen=True, eq=False)
class _PendingRound:
    proposal: RoundProposal
    power: float
    batches: deque[PendingBatch]


class Sampler:
    """Runs the rounds, and holds their particles. It may take over another's search for `modes`."""

    def __init__(self, search: Search, modes: ModeSearch | None = None) -> None:
        self.search, self.guide = search, Guide(search)
        self.rounds: list[Round] = []
        self.has_taken_over = modes is not None
        self.outlook, self._limit = Outlook(search), 0
        self.scorer, self._known = Scorer(search), KnownRuns(search)
        self._first, self._has_explored = search.used, False
        self._guides = self._scored(Particles.empty(search), np.empty(0))
        """Known runs of unknown density. They shape the first proposals, and have no weight."""
        self._pool = ImportancePool(self._guides, self._known, remembered_by=search)
        self._pending: deque[_PendingRound] = deque()
        self.modes = modes or ModeSearch(search, self.scorer.submit_probes, self._known.too_narrow)
        if search.known.count:
            self._read_known()

    @property
    def particles(self) -> LikelihoodParticles:
        """The runs of all rounds. The scorer's `store` may hold their outputs."""
        return self._pool.particles

    @property
    def coverage(self) -> Coverage:
        """How densely the rounds have drawn. Some particle must have a likelihood above 0."""

        def log_intensity(scores: Floats) -> Floats:
            logs = [math.log(each.drawn) + each.log_density(scores) for each in self.rounds]
            return np.asarray(np.logaddexp.reduce(logs))

        return Coverage(log_intensity, self.particles)

    @property
    def has_draws(self) -> bool:
        """Whether any particle has a likelihood above 0."""
        return bool(self.particles.possible.any())

    @property
    def recent_yield(self) -> float:
        """The effective draws for each run, in the best of the last three rounds."""
        return max(each.effective_size / max(each.simulated, 1) for each in self.rounds[-3:])

    def own_runs(self) -> Evaluations:
        """The particles' runs that this search made, with their outputs."""
        rows = self.particles.runs.index >= self._first
        return self.scorer.store.with_outputs(self.particles[rows]).runs

    def locate(self, limit: int) -> None:
        """Sample until tempering has ended, or has had its share of the runs up to `limit`."""
        pause = self._first + _LOCATING_SHARE * (limit - self._first)

        def is_located() -> bool:
            ended = any(each.power == 1 for each in self.rounds) or self.search.used >= pause
            return ended and self.has_draws

        # Until any noise has been measured, another method may yet take over.
        self.outlook.keep_quiet()
        self._sample(limit, is_located)

    def seek_modes(self, limit: int, noise: float) -> None:
        """Make the climbs that a budget allows, which ends when `search.used` reaches `limit`.

        `noise` is the length of the model's noise in the residuals.
        """
        if not noise:
            self.outlook.speak()
        if self.has_draws:
            meanwhile = partial(self._keep_busy, limit)
            self.modes.climb(self.particles, limit - self._first, limit, noise, meanwhile)

    def advance(self, limit: int, pause: float = math.inf) -> None:
        """Sample until `search.used` reaches `limit`, or passes `pause`."""
        if pause == math.inf:
            self.outlook.speak()
        self._sample(limit, lambda: self.search.used >= pause)

    def finish_rounds(self) -> None:
        """Wait for the rounds that a pause has left queued."""
        self._collect(leave=0)

    def _sample(self, limit: int, is_done: Callable[[], bool]) -> None:
        search, budget, self._limit = self.search, limit - self._first, limit
        while (left := remaining_budget(search, limit)) and not is_done():
            proposal, count = self._next_proposal(budget)
            for size in _round_sizes(search, count, left, len(self._pending)):
                self._submit(proposal, size)
            if not self._collect(leave=_QUEUED_ROUNDS if search.parallel > 1 else 0):
                break
        # During a pause the last rounds stay queued, so that no worker waits.
        if not is_done():
            self._collect(leave=0)

    def _keep_busy(self, limit: int, reserved: int) -> None:
        """Queue a round for idle workers, if the climbs' `reserved` runs leave enough for it."""
        spare = remaining_budget(self.search, limit) - reserved - _KEPT_FOR_MODES * limit
        if spare >= (count := queue_length(self.search)):
            self._submit(self._next_proposal(limit - self._first)[0], count)
            self._collect(leave=1)

    def _next_proposal(self, budget: int) -> tuple[RoundProposal, int]:
        spent, working = self.search.used - self._first, self.guide.working_size(budget)
        first = max(min(_FIRST_SHARE * budget, _MOST_KEPT / 3), 2 * working, spent / 2)
        explored, self._has_explored = self._has_explored or self._known.from_prior >= first, True
        particles = self.particles
        if len(self._guides) and particles.tempered_size() < working:
            particles = LikelihoodParticles.join([self._guides, particles])
        if explored and np.count_nonzero(particles.possible) >= _FEWEST_POSSIBLE:
            summits = self.modes.neglected(self.coverage) if self.has_draws else []
            return self.guide.propose(particles, spent, budget, [each.normal for each in summits])
        return RoundProposal(Mixture.prior(len(self.search.problem.space))), math.ceil(first)

    def _submit(self, proposal: RoundProposal, count: int) -> None:
        search, batches = self.search, deque[PendingBatch]()
        for (batch,) in submit_draws(
            search,
            proposal,
            count,
            recorded=proposal.outline,
            acceptance=proposal.acceptance_rate,
            patience=_MOST_DRAWS_PER_SIMULATION,
            costly=proposal.screen is not None,
        ):
            batches.append(batch)
            count -= len(batch)
            if count and len(batch) < search.batch_limit and search.parallel == 1:
                # Under scarce constraints, simulations begin while the drawing goes on.
                batch.results()
        self._pending.append(_PendingRound(proposal, self.guide.power, batches))

    def _collect(self, leave: int) -> bool:
        """Add the earliest rounds to the pool, and say whether any run could be made."""
        count = len(self.rounds)
        while len(self._pending) > leave:
            pending = self._pending.popleft()
            proposal, size, parts = pending.proposal, sum(map(len, pending.batches)), []
            current = Round(proposal.log_density, pending.power)
            while pending.batches:
                batch = pending.batches.popleft().wait()
                runs, scores = batch.particles.runs, batch.particles.scores
                logs = remember(self.search, Floats, partial(proposal.log_density, scores))
                new = self._scored(batch.particles, logs)
                current.add(new.log_posteriors - new.log_proposals, batch.drawn)
                current.used = int(runs.index.max(initial=current.used - 1)) + 1
                parts.append(self._thinned(new, size))
            if current.simulated:
                new = LikelihoodParticles.join(parts)
                self.guide.learn(new)
                self._pool.add(new, {proposal: current.drawn})
                self._end_round(current)
        return len(self.rounds) > count

    def _end_round(self, current: Round) -> None:
        self.rounds.append(current)
        if len(particles := self.particles) > 1.5 * _MOST_KEPT:
            priorities = np.full(len(particles), _EVEN_PRIORITY / len(particles))
            if particles.possible.any():
                priorities += particles.tempered_weights()
                priorities += particles.tempered_weights(self.guide.power or 1)
            self._pool.thin(self.search.rng, priorities, _MOST_KEPT)
            self.scorer.store.keep_only(self.particles)
        search, used, limit = self.search, current.used, self._limit
        if isinstance(search, AveragingSearch):
            used, limit = used + search.runs - 1, search.runs_for(limit)
        search.trace(len(self.rounds), {"effective_size": current.effective_size})
        needed = draws_needed(len(search.problem.space))
        self.outlook.record(used, limit, self.particles.tempered_size(), needed, current.power)

    def _thinned(self, batch: LikelihoodParticles, size: int) -> LikelihoodParticles:
        """Thin a batch to its share of what a round of this size may keep."""
        if size <= _MOST_KEPT or not len(batch):
            return batch
        priorities = np.full(len(batch), _EVEN_PRIORITY / len(batch))
        if batch.possible.any():
            priorities += normalised(batch.log_posteriors - batch.log_proposals)
        return thinned(self.search.rng, batch, priorities, len(batch) * _MOST_KEPT / size)

    def _read_known(self) -> None:
        """Take runs of known density for a first round. The closest of the others guide."""
        search, known, parts = self.search, self._known, []

        def log_density(scores: Floats) -> Floats:
            return known.log_density(scores) - math.log(len(known))

        first = Round(log_density, power=0.0, used=search.used)
        for runs in search.known.scan():
            if len(runs := runs[known.counts(runs.index)]):
                particles = known.particles(runs)
                logs = known.log_ratio(runs.points) - known.log_corrections(runs.index)
                logs += log_prior(particles.scores) - math.log(len(known))
                new = self._scored(particles, logs)
                first.add(new.log_posteriors - new.log_proposals, drawn=0)
                parts.append(self._thinned(new, len(known)))
        if parts:
            first.drawn = len(known)
            self._pool.add_known(LikelihoodParticles.join(parts))
            self._end_round(first)
        if len(guides := known.guides(_MOST_GUIDES)) >= _FEWEST_POSSIBLE:
            logs = fit_mixture(search.rng, guides.scores).heavy_tailed().log_density(guides.scores)
            self._guides = replace(
                self._scored(guides, logs),
                log_weights=log_prior(guides.scores) - logs - math.log(len(guides)),
                rounds=np.full(len(guides), -1),
            )

    def _scored(self, particles: Particles, log_proposals: Floats) -> LikelihoodParticles:
        return self.scorer.scored(particles, log_proposals, len(self.rounds))


def _round_sizes(search: Search, count: int, left: int, queued: int) -> list[int]:
    """Split one proposal's runs into rounds. The last ones are small, and stay in the queue."""
    small = math.ceil(queue_length(search) / _QUEUED_ROUNDS)
    count = max(count, (_QUEUED_ROUNDS + 1 - queued) * small)
    if left < _LAST_ROUND * count:
        return [left]
    waiting = min(count // small - 1, _QUEUED_ROUNDS) if small else 0
    return [count - waiting * small, *(small for _ in range(waiting))]
