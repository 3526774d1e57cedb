"""Runs from before a search began, as a part of its importance sample or as a guide.

Known runs are those of `reuse`, or a study's own from before its replay diverged. If the ledger
recorded the proposal that a run was drawn from, the run counts in an `ImportancePool` like a new
one. Any other run can only guide the search towards where to look.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.particles import Particles
from calib.priors.scores import spread_in_cells, to_points, to_scores, unit_to_scores
from calib.priors.space import Space
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import Mixture, log_prior
from calib.stats.mixture_fitting import fit_mixture

GUIDED = 0.7
"""The share of an early proposal that is fitted to known runs of unknown density."""
FRESH_DRAWS = 5
"""Where reused runs leave a part of the priors out, a search needs this many new draws from them
for each parameter and one more.
"""
_POINTS_PER_CELL = 32
"""An integer owns a cell of scores, over which a density is averaged at this many points."""
_DRAWS_PER_BATCH, _MOST_DRAWS, _ENOUGH_ALLOWED = 50_000, 4_000_000, 40_000
"""For the share of a prior that its constraints allow, which is then known to 0.5%."""
_ROWS_AT_ONCE = 4096
_MOST_FOR_AN_ESTIMATE = 20_000
"""The most runs to which a mixture is fitted where their density must be estimated."""


_FEWEST_VISITS, _THINNEST = 10, 0.02
"""Runs have been to a place if, at their density there, the whole prior would hold ten of them, or
else a fiftieth of their number.
"""
_MUCH_WIDER = 0.1
"""A prior is much wider than the reused runs' range if they have not been to this share of it."""
_DRAWS_FOR_A_SHARE = 2000


class KnownRuns:
    """The density with which a search's known runs were drawn.

    Its length is the number of runs whose density is known. If there are none, and no budget is
    left for new runs, a density is estimated from the points themselves, and the study says so.
    """

    def __init__(self, search: Search) -> None:
        self._search, self._space = search, search.problem.space
        self._records = sorted(search.known.draws, key=lambda each: each.first)
        if search.known.count and not self._records and search.used >= search.budgets[0]:
            self._records = [self._estimated_record()]
        self._firsts = np.array([each.first for each in self._records], dtype=np.int64)
        self._log_shares: dict[Space, float] = {}

    def __len__(self) -> int:
        return sum(each.count for each in self._records)

    @cached_property
    def from_prior(self) -> int:
        """How many of the runs were drawn from the present prior, and so have looked everywhere."""
        return sum(each.count for each in self._records if each.is_prior and not each.space)

    @cached_property
    def unvisited(self) -> float:
        """The share of the prior that reused runs have hardly been to, and so cannot vouch for.

        Runs that were drawn under this very prior have been everywhere. Those of unknown density
        are credited with the box that holds them.
        """
        known = self._search.known
        if not known.reused or (known.draws and not any(each.space for each in known.draws)):
            return 0.0
        points = self._space.sample(np.random.default_rng(0), _DRAWS_FOR_A_SHARE)
        if known.draws:
            visits = self.log_ratio(points) + self.log_share(self._space)
            return float(np.mean(visits < math.log(min(_FEWEST_VISITS, _THINNEST * len(self)))))
        low, high = np.full(len(self._space), np.inf), np.full(len(self._space), -np.inf)
        for part in known.scan():
            low = np.minimum(low, part.points.min(axis=0, initial=np.inf))
            high = np.maximum(high, part.points.max(axis=0, initial=-np.inf))
        return float(np.mean(((points < low) | (points > high)).any(axis=1)))

    @property
    def too_narrow(self) -> bool:
        """Whether so much of the prior is `unvisited` that a search must explore it afresh."""
        return self.unvisited > _MUCH_WIDER

    def log_corrections(self, index: Ints) -> Floats:
        """What to add to these runs' log weights: mostly 0, and -inf if the density is unknown."""
        logs = np.full(len(index), -np.inf)
        owners = np.searchsorted(self._firsts, index, side="right") - 1
        for owner in np.unique(owners[owners >= 0]).tolist():
            record = self._records[owner]
            rows, corrections = (owners == owner) & (index < record.stop), record.log_corrections
            logs[rows] = 0 if corrections is None else corrections[index[rows] - record.first]
        return logs

    def counts(self, index: Ints) -> Bools:
        """Which of these runs have a known density, and so can count in a sample."""
        return np.isfinite(self.log_corrections(index))

    def log_density(self, scores: Floats) -> Floats:
        """The log of the number of known runs that are expected per unit volume of scores."""
        return log_prior(scores) + self.log_ratio(to_points(self._space, scores))

    def log_ratio(self, points: Floats) -> Floats:
        """As `log_density`, but at points, and over the prior's density before its constraints."""
        parts = np.split(points, range(_ROWS_AT_ONCE, len(points), _ROWS_AT_ONCE))
        return np.concatenate([self._log_ratio(part) for part in parts])

    def log_share(self, space: Space) -> float:
        """The log of the share of draws from this prior that its constraints allow."""
        if space not in self._log_shares:
            rng, drawn, allowed = np.random.default_rng(0), 0, 0
            while space.constrained.any() and allowed < _ENOUGH_ALLOWED and drawn < _MOST_DRAWS:
                points = space.from_unit(rng.random((_DRAWS_PER_BATCH, len(space))))
                drawn, allowed = drawn + len(points), allowed + int(space.allowed(points).sum())
            self._log_shares[space] = math.log(max(allowed, 1) / max(drawn, 1))
        return self._log_shares[space]

    def scores(self, found: Evaluations) -> Floats:
        """Normal scores for these runs. An integer's is drawn at random within its cell."""
        if not self._space.discrete.any():
            return to_scores(self._space, found.points)
        places = self._search.rng.random(found.points.shape)
        return unit_to_scores(spread_in_cells(self._space, found.points, places))

    def particles(self, runs: Evaluations) -> Particles:
        """These runs as particles of equal weight."""
        return Particles.unweighted(self.scores(runs), runs)

    def guides(self, count: int) -> Particles:
        """The closest runs of unknown density, closest first, and one for each point."""
        runs = closest(self._search, count, lambda index: ~self.counts(index))
        distinct = np.unique(runs.points, axis=0, return_index=True)[1]
        return self.particles(runs[np.sort(distinct)])

    def _log_ratio(self, points: Floats) -> Floats:
        total = np.full(len(points), -np.inf)
        for earlier in dict.fromkeys(each.space for each in self._records):
            inside = earlier.allowed(points) if earlier else np.ones(len(points), dtype=bool)
            if not inside.any():
                continue
            records = [each for each in self._records if each.space is earlier]
            logs = self._log_ratio_under(earlier or self._space, records, points[inside])
            if earlier:
                # These runs were drawn under other priors than the present ones.
                with np.errstate(invalid="ignore"):
                    change = earlier.log_prior(points[inside])
                    change -= self._space.log_prior(points[inside])
                logs += np.nan_to_num(change, nan=0, posinf=700, neginf=-700)
            total[inside] = np.logaddexp(total[inside], logs)
        return total

    def _log_ratio_under(
        self, space: Space, records: list[ProposalRecord], points: Floats
    ) -> Floats:
        """The sum of these proposals, each times its draws, over the prior of this space."""
        total = np.full(len(points), -np.inf)
        if from_prior := sum(each.count * each.per_run for each in records if each.is_prior):
            total[:] = math.log(from_prior) - self.log_share(space)
        if mixtures := [each for each in records if not each.is_prior]:
            nodes = _across_cells(space, points)
            for scores in nodes:
                for record in mixtures:
                    drawn = record.count * record.per_run / len(nodes)
                    total = np.logaddexp(total, record.log_ratio(scores) + math.log(drawn))
        return total

    def _estimated_record(self) -> ProposalRecord:
        """A mixture that is fitted to a sample of the known runs' points."""
        rng, known = self._search.rng, self._search.known
        share = min(_MOST_FOR_AN_ESTIMATE / known.count, 1)
        ends, samples = [], []
        for part in known.scan():
            if len(part):
                ends += [int(part.index[0]), int(part.index[-1])]
                samples.append(part.points[rng.random(len(part)) < share])
        scores = self.scores(Evaluations.none(np.concatenate(samples), 0))
        mixture = Mixture.prior(len(self._space))
        if len(scores) > 2:
            mixture = fit_mixture(rng, scores).heavy_tailed()
        return replace(ProposalRecord.of(mixture), first=min(ends), count=max(ends) - min(ends) + 1)


def weighted_runs(search: Search, budget: int, estimated: bool = True) -> int:
    """How many runs a sample can rest on: those that a budget leaves, and those of known density.

    With no budget left, the runs whose density can only be `estimated` count too.
    """
    known = search.known
    if estimated and not known.draws and search.used >= search.budgets[0]:
        return budget + known.reused
    return budget - (known.count - known.reused) + sum(each.count for each in known.draws)


def closest(
    search: Search, count: int, among: Callable[[Ints], Bools] | None = None, floor: float = -np.inf
) -> Evaluations:
    """The `count` known runs that came closest to the targets, closest first.

    Args:
        search: Its known runs are read piece by piece, so that memory stays level.
        count: How many to give.
        among: Takes rows of the ledger, and says which of them may be chosen.
        floor: Distances below it count as ties. Ties are put in random order.
    """
    kept, tie_breakers = search.best[:0], np.empty(0)
    for part in search.known.scan():
        part = part[part.succeeded & among(part.index) if among else part.succeeded]
        kept = Evaluations.join([kept, part])
        tie_breakers = np.append(tie_breakers, search.rng.random(len(part)))
        order = np.lexsort((tie_breakers, np.maximum(kept.distances, floor)))[:count]
        kept, tie_breakers = kept[order], tie_breakers[order]
    return kept


def _across_cells(space: Space, points: Floats) -> Floats:
    """Scores at a Latin hypercube within each point's cell. Axes: node, point, parameter."""
    if not space.discrete.any():
        return to_scores(space, points)[None]
    evenly = np.tile((np.arange(_POINTS_PER_CELL)[:, None] + 0.5) / _POINTS_PER_CELL, len(space))
    places = np.random.default_rng(0).permuted(evenly, axis=0)
    return unit_to_scores(spread_in_cells(space, points, places[:, None]))
