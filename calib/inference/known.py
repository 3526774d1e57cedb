"""Known runs as a part of an importance sample, or as a guide.

A run counts with the prior's density over the sum of all the densities that were drawn from, each
times its draws (Cornuet et al. 2012). One whose density is unknown can only guide.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.priors.scores import scores_at, to_points, to_scores
from calib.priors.space import Space
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Search
from calib.stats.mixture import Mixture, fit_mixture, log_prior

GUIDED = 0.7
"""The share of a proposal that follows the guides."""
_CELL_POINTS = 32
"""An integer owns an interval of scores, over which a density is averaged at this many."""
_SHARE_DRAWS, _MOST_SHARE_DRAWS, _ENOUGH_ALLOWED = 50_000, 4_000_000, 40_000
_ROWS_AT_ONCE = 4096
_MOST_FOR_AN_ESTIMATE = 20_000


class KnownRuns:
    """With no density known and no budget left, one is estimated. The study then says so."""

    def __init__(self, search: Search) -> None:
        self._search, self._space = search, search.problem.space
        self._draws = sorted(search.known.draws, key=lambda each: each.first)
        if search.known.count and not self._draws and search.used >= search.budgets[0]:
            self._draws = self._estimated()
        self._firsts = np.array([each.first for each in self._draws], dtype=np.int64)
        self._shares: dict[Space, float] = {}

    def __len__(self) -> int:
        return sum(each.count for each in self._draws)

    @cached_property
    def from_prior(self) -> int:
        """How many are draws from the present priors, and so have looked everywhere."""
        return sum(each.count for each in self._draws if each.is_prior and not each.space)

    def log_corrections(self, index: Ints) -> Floats:
        """What each known run's log weight gains: mostly 0, and minus infinity for a guide."""
        logs = np.full(len(index), -np.inf)
        owners = np.searchsorted(self._firsts, index, side="right") - 1
        for owner in np.unique(owners[owners >= 0]).tolist():
            draws = self._draws[owner]
            rows, own = (owners == owner) & (index < draws.stop), draws.log_corrections
            logs[rows] = 0 if own is None else own[index[rows] - draws.first]
        return logs

    def counts(self, index: Ints) -> Bools:
        return np.isfinite(self.log_corrections(index))

    def log_density(self, scores: Floats) -> Floats:
        """The known runs expected per unit of scores. It stands as one more proposal."""
        return log_prior(scores) + self.log_ratio(to_points(self._space, scores))

    def log_ratio(self, points: Floats) -> Floats:
        """The same, over the density of the prior before its constraints."""
        parts = np.split(points, range(_ROWS_AT_ONCE, len(points), _ROWS_AT_ONCE))
        return np.concatenate([self._log_ratio(part) for part in parts])

    def log_share(self, space: Space) -> float:
        """Of the draws from these priors that their constraints allow."""
        if space not in self._shares:
            rng, drawn, allowed = np.random.default_rng(0), 0, 0
            while space.ruled.any() and allowed < _ENOUGH_ALLOWED and drawn < _MOST_SHARE_DRAWS:
                points = space.from_unit(rng.random((_SHARE_DRAWS, len(space))))
                drawn, allowed = drawn + len(points), allowed + int(space.allowed(points).sum())
            self._shares[space] = math.log(max(allowed, 1) / max(drawn, 1))
        return self._shares[space]

    def scores(self, found: Evaluations) -> Floats:
        if not self._space.discrete.any():
            return to_scores(self._space, found.points)
        places = self._search.rng.random(found.points.shape)
        return scores_at(spread_in_cells(self._space, found.points, places))

    def _log_ratio(self, points: Floats) -> Floats:
        total = np.full(len(points), -np.inf)
        for earlier in dict.fromkeys(each.space for each in self._draws) if len(points) else ():
            space = earlier or self._space
            inside = space.allowed(points) if earlier else np.ones(len(points), dtype=bool)
            if not inside.any():
                continue
            own = [each for each in self._draws if each.space is earlier]
            logs = self._under(space, own, points[inside])
            if earlier:
                with np.errstate(invalid="ignore"):
                    moved = earlier.log_prior(points[inside]) - self._space.log_prior(
                        points[inside]
                    )
                logs += np.nan_to_num(moved, nan=0, posinf=700, neginf=-700)
            total[inside] = np.logaddexp(total[inside], logs)
        return total

    def _under(self, space: Space, draws: list[ProposalRecord], points: Floats) -> Floats:
        plain = sum(each.count * each.per_run for each in draws if each.is_prior)
        total = np.full(len(points), math.log(plain) - self.log_share(space) if plain else -np.inf)
        mixtures = [each for each in draws if not each.is_prior]
        views = _views(space, points) if mixtures else []
        for scores in views:
            for each in mixtures:
                logs = each.log_ratio(scores) + math.log(each.count * each.per_run / len(views))
                total = np.logaddexp(total, logs)
        return total

    def _estimated(self) -> list[ProposalRecord]:
        rng, known = self._search.rng, self._search.known
        share = min(_MOST_FOR_AN_ESTIMATE / known.count, 1)
        parts = [
            (p.index[[0, -1]], p.points[rng.random(len(p)) < share]) for p in known.scan() if len(p)
        ]
        ends, points = map(np.concatenate, zip(*parts, strict=True))
        scores = self.scores(Evaluations.none(points, 0))
        mixture = Mixture.prior(len(self._space))
        if len(scores) > 2:
            mixture = fit_mixture(rng, scores, np.full(len(scores), 1 / len(scores)))
        first = int(ends.min())
        return [replace(mixture.as_draws(), first=first, count=int(ends.max()) - first + 1)]


def weighted_runs(search: Search, budget: int, estimated: bool = True) -> int:
    """How many runs a sample can rest on: what a budget leaves, and those of known density.

    With no budget left, so do those whose density can only be `estimated`.
    """
    known = search.known
    if estimated and not known.draws and search.used >= search.budgets[0]:
        return budget + known.reused
    return budget - (known.count - known.reused) + sum(each.count for each in known.draws)


def closest(
    search: Search, count: int, among: Callable[[Ints], Bools] | None = None, floor: float = -np.inf
) -> Evaluations:
    """The closest known runs, in order. Ties, and those within `floor`, are in a random one."""
    kept, lots = search.best[:0], np.empty(0)
    for part in search.known.scan():
        part = part[part.succeeded & (among(part.index) if among else True)]
        kept, lots = Evaluations.join([kept, part]), np.append(lots, search.rng.random(len(part)))
        order = np.lexsort((lots, np.maximum(kept.distances, floor)))[:count]
        kept, lots = kept[order], lots[order]
    return kept


def spread_in_cells(space: Space, points: Floats, places: Floats) -> Floats:
    """As `space.to_unit`, with each integer or choice at these places, 0 to 1, of its interval."""
    unit = space.to_unit(points)
    return unit + (2 * places - 1) * _half_widths(space, points, unit)


def _half_widths(space: Space, points: Floats, unit: Floats) -> Floats:
    halves = np.zeros(unit.shape)
    for column in np.flatnonzero(space.discrete):
        if not space.dependent[column]:
            halves[:, column] = space.priors[column].cumulative(points[:, column]) - unit[:, column]
            continue
        # The interval depends on the other values, so its end is found by halving.
        step, trial = 1 - unit[:, column], unit.copy()
        for _ in range(20):
            step = step / 2
            trial[:, column] = unit[:, column] + halves[:, column] + step
            halves[:, column] += step * (space.from_unit(trial)[:, column] == points[:, column])
    return halves


def _views(space: Space, points: Floats) -> list[Floats]:
    if not space.discrete.any():
        return [to_scores(space, points)]
    unit, rng = space.to_unit(points), np.random.default_rng(0)
    evenly = np.tile((np.arange(_CELL_POINTS)[:, None] + 0.5) / _CELL_POINTS, len(space))
    halves = _half_widths(space, points, unit)
    return [scores_at(unit + (2 * places - 1) * halves) for places in rng.permuted(evenly, axis=0)]
