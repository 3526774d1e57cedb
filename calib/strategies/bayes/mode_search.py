"""Decides where to climb from and how often, and whether the sampler has covered what was found.

Tempering loses a thin mode while it has little mass. So `inference/climbs.py` looks for modes from
three kinds of start. Draws from the prior give a known chance of finding each one. Runs that are
higher than all their neighbours, and runs with a valley between them and the known modes, often lie
on a slope that few such draws would meet.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.budget import remaining_budget, until_stopped
from calib.inference.climbs import Climbs, Evaluate, Probes, Summit
from calib.inference.surrogate.loop import MORE_RUNS
from calib.priors.scores import cell_middles, to_points, to_scores
from calib.problem.checks import Check
from calib.problem.findings import Findings, Section, Table
from calib.problem.model import is_external
from calib.problem.search import Search
from calib.stats.weighted import weighted_quantile
from calib.strategies.bayes.particles import LikelihoodParticles

_FROM_THE_PRIOR = 40
"""So many climbs miss a mode that one start in ten leads to in 1.5% of studies."""
_FIRST_PEAKS = 4
"""The climbs from the clearest peaks come first, so that later ones have summits to join."""
_BEYOND_VALLEYS, _KEPT_FOR_VALLEYS = 4, 0.3
"""So many climbs start beyond valleys, and this share of the climbs' runs is kept for them. Where
climbs are dear, they find more than the ones from the prior that they displace.
"""
_VALLEY_TESTS, _TESTED_SHARE = 25, 0.05
"""So many runs are tested for a valley, for each parameter and one more. They take at most this
share of the climbs' runs.
"""
_BRIEF_SHARE, _BRIEF_STEPS, _BRIEF_TESTS = 0.15, 5, 60
"""Brief climbs take at most this share of a budget. The first makes about so many steps, and so
many runs are tested for a valley.
"""
_UNSEEN = 0.001
"""Further climbs are made while a new one has more than this chance of finding a new summit, by the
estimate of Boender and Rinnooy Kan (1987, Mathematical Programming).
"""
_MOST_FURTHER = 400
_LEAST_SHARE, _FURTHER_SHARE, _MOST_SHARE = 0.1, 0.35, 0.5
"""The climbs' share of a budget: a small one, a large one that pays for further climbs, and a large
one that pays for the first ones.
"""
_MOST_OF_THE_REST = 2 / 3
"""The climbs' largest share of the runs that are left. The sampler needs the others, to draw from
whatever is found.
"""
_RUNS_FOR_SAMPLING = 450
"""A budget is large by what it has beyond this many runs for each parameter and one more."""
_ENOUGH_RUNS = 4000
"""Climbs that have had this many runs have explored as well as those of a usual study."""
_ROUGH = 0.3
"""Noise of this size stalls climbs short of the top, so new summits are no reason for more."""
_AT_ONCE, _ALL_AT_ONCE = 4, 52
"""How many climbs share a batch. With few, the later ones can join known summits and end early.
With `_MANY_WORKERS`, or an external model, the number of batches matters more.
"""
_MANY_WORKERS = 16
_USUAL_STEPS = 10
"""A climb usually takes this many runs for each parameter and one more."""
_MOST_EXTERNAL_BATCHES = 20
"""Each batch of an external model is a round of the user's own work. So it gets climbs only on a
large budget, and then no more batches than this.
"""
_MOST_CANDIDATES = 1000
_NEGLIGIBLE = 12.0
"""A summit counts for nothing if its log mass is this much less than the posterior's. The margin is
wide, as the Laplace approximation is rough.
"""
_WEIGHTY = 5.0
"""Within this of the posterior's log mass, a summit bears on the verdict."""
_NEGLECTED = 10.0
"""A summit is neglected if a draw at its top would have this many times a typical weight."""
_HEAVIEST = 0.1
"""A weighty summit is unsampled if a draw at its top would take this share of all weight."""
_SPIKE = 5.0
"""A place is in a funnel's neck if it is this much higher than a normal mode's top would be."""
_SLIGHTEST_NECK = 15.0
"""A neck counts unless its log mass is this much below the posterior's. It reaches so far on a log
scale that a thousandth of the mass can add a tenth to a standard deviation.
"""
NON_CENTRED = (
    "If you wrote a hierarchy or a random walk by hand, let its priors name their parameters "
    "instead, as in norm(mu, tau). Otherwise give each scale a prior that keeps it away from 0."
)
_ADJOINING = 3.0
"""Summits within this many standard deviations of each other belong to one mode."""
_MOST_COMPONENTS = 24
_MOST_FOUND_ONCE = 0.1
"""The largest share of the climbs that may each have found a weighty mode of their own."""
_MOST_PAIRS, _RUNS_AT_A_PLACE = 4, 7
"""Under noise, so many summits are tested for being apart from the best, each by so many runs."""
_MOST_LISTED = 10


@dataclass(frozen=True)
class Coverage:
    """How densely the sampler has drawn, and what its draws are worth."""

    log_intensity: Callable[[Floats], Floats]
    """Takes scores, and gives the log of the draws that are expected per unit volume there."""
    particles: LikelihoodParticles

    @property
    def log_integral(self) -> float:
        """The log of the likelihood's integral over the prior."""
        return self.particles.log_integral

    def log_shares(self, summits: list[Summit]) -> Floats:
        """The log of the share of all weight that one draw at each summit would have."""
        heights = np.array([each.height for each in summits])
        return self.log_shares_at(heights, np.array([each.scores for each in summits]))

    def log_shares_at(self, heights: Floats, scores: Floats) -> Floats:
        """The same for any places, of these heights."""
        if not len(heights):
            return np.empty(0)
        return np.asarray(heights - self.log_intensity(scores) - self.log_integral)


class ModeSearch:
    """Holds the climbs from one budget to the next.

    Args:
        search: Where the starts are drawn.
        submit: Queues runs of the model at some scores, and gives a function that waits for them.
        is_required: Whether convergence waits for the climbs. Reused runs can fill one mode with
            draws, on a budget that would never have found another.
    """

    def __init__(
        self,
        search: Search,
        submit: Callable[[Floats], Callable[[], Probes]],
        is_required: bool = False,
    ) -> None:
        self._search, self._submit, self._space = search, submit, search.problem.space
        self._is_required = is_required and not self._space.categorical.all()
        self._is_external = is_external(search.problem.model)
        self._has_many_workers = search.parallel >= _MANY_WORKERS and not self._is_external
        self._climbs, self._batches = Climbs(self._space, _AT_ONCE), 0
        self._tried: set[int] = set()
        """The ledger's rows of the runs that climbs have started from."""
        self._drawn = 0
        """How many climbs have been queued from draws of the prior."""

    @property
    def explored(self) -> bool:
        """Whether enough climbs have ended to find, 19 times in 20, a mode that a tenth lead to."""
        return bool(0.9**self._climbs.from_prior < 0.05)

    def has_ended_at(self, summit: Summit) -> bool:
        """Whether a climb has ended at this summit, and was not just cut short there."""
        return summit in self._climbs.summits

    def has_one_mode(self, log_integral: float) -> bool:
        """Whether the climbs that bear on the verdict all ended in one mode, or along one ridge."""
        return len(separate(self.weighty(log_integral), self._climbs.noise)) <= 1

    def found_several(self) -> bool:
        """Whether the climbs have ended at modes of comparable mass, with a valley between them.

        Noise scatters summits over a plateau too, so a few runs are made halfway between them.
        """
        summits, noise = sorted(self._climbs.summits, key=lambda e: -e.log_mass), self._climbs.noise
        least = max((each.log_mass for each in summits), default=0) - _WEIGHTY - noise
        modes = separate([each for each in summits if each.log_mass > least], noise)
        farthest = sorted(
            modes[1:], key=lambda e: -float(np.linalg.norm(e.scores - modes[0].scores))
        )
        for other in farthest[:_MOST_PAIRS]:
            halfway = cell_middles(self._space, (modes[0].scores + other.scores)[None] / 2)
            # The summit is run again too, since its height may have been a lucky one.
            both = np.repeat(np.vstack([halfway, other.scores]), _RUNS_AT_A_PLACE, axis=0)
            if len(found := self._submit(both)()) < len(both):
                return True
            between, there = found.heights.reshape(2, -1)
            if between.max() < min(modes[0].height, np.median(there)) - _WEIGHTY - noise**2 / 2:
                return True
        return False

    def can_afford(self, budget: int) -> bool:
        """Whether the climbs' share of a budget pays for the first few of them to end."""
        size = len(self._space) + 1
        runs = max(
            _LEAST_SHARE * budget, min(_MOST_SHARE * budget, budget - _RUNS_FOR_SAMPLING * size)
        )
        return runs >= _FIRST_PEAKS * _USUAL_STEPS * size

    def first_summit(self, pool: LikelihoodParticles, allowance: int) -> Summit | None:
        """Climb from the best of these runs alone, and give the place where that climb ends.

        It is None if the model is external, or if the allowance does not pay for a step.
        """
        if self._is_external or self._space.categorical.all():
            return None
        climbs = self._climbs
        self._start_at(pool[np.argsort(-pool.log_posteriors, kind="stable")[:1]])
        climbs.run(lambda scores: self._submit(scores)(), climbs.spent + allowance)
        climbs.halt()
        return max([*climbs.summits, *climbs.unfinished], key=lambda e: e.height, default=None)

    def climb_briefly(self, pool: LikelihoodParticles, budget: int, end: int, noise: float) -> None:
        """Make the few climbs that tell most, where a budget pays for none from the prior.

        One goes a few steps from the best run, which shows a funnel. Others start only from runs
        that have a valley between them and that one. The arguments are as for `climb`.
        """
        climbs, pool = self._climbs, pool[pool.possible]
        most = _MOST_OF_THE_REST * remaining_budget(self._search, end)
        climbs.noise, climbs.width = noise, 1
        limit = int(min(_BRIEF_SHARE * budget, climbs.spent + most))
        if not climbs.spent:
            self.first_summit(pool, min(_BRIEF_STEPS * (len(self._space) + 4), limit // 2))
        if not (climbs.summits or climbs.unfinished) or self._is_external:
            return

        def evaluate(scores: Floats) -> Probes:
            return self._submit(scores)()

        pool = pool[~np.isin(pool.runs.index, list(self._tried))]
        tests = min(_BRIEF_TESTS, (limit - climbs.spent) // 4)
        self._start_at(pool[climbs.beyond_valleys(evaluate, _probes_of(pool), tests)[:2]])
        climbs.run(evaluate, limit)

    @property
    def noise(self) -> float:
        """The length of the model's noise in the residuals, as the climbs were told it."""
        return self._climbs.noise

    def climb(
        self,
        pool: LikelihoodParticles,
        budget: int,
        end: int,
        noise: float,
        meanwhile: Callable[[int], None],
    ) -> None:
        """Make the climbs that a budget allows.

        Args:
            pool: The runs so far, some of which are starts.
            budget: The runs that the climbs have a share of.
            end: The value of `search.used` at which those are spent.
            noise: As for `Climbs`.
            meanwhile: Gives many workers something to do while a batch of the climbs is running.
                It is told about how many more runs the climbs will take.
        """
        climbs, size = self._climbs, len(self._space)
        climbs.noise, spare = noise, budget - _RUNS_FOR_SAMPLING * (size + 1)
        is_worthwhile = not self._is_external or self._is_required or spare >= budget / 2
        if self._space.categorical.all() or not is_worthwhile:
            return
        left, usual = partial(remaining_budget, self._search, end), _USUAL_STEPS * (size + 1)
        at_first = climbs.spent + _MOST_OF_THE_REST * left()

        def allowance(share: float) -> int:
            wanted = min(share * budget, spare)
            most = min(at_first, climbs.spent + _MOST_OF_THE_REST * left())
            if self._is_required and not self.explored:
                wanted = max(wanted, min(most, _ENOUGH_RUNS + 2 * size))
            return int(min(max(wanted, _LEAST_SHARE * budget), most))

        def evaluate(scores: Floats) -> Probes:
            self._batches += 1
            is_too_many = self._is_external and self._batches > _MOST_EXTERNAL_BATCHES
            results = self._submit(scores[: 0 if is_too_many else left()])
            if self._has_many_workers:
                meanwhile(min(climbs.runs_to_come(usual), limit - climbs.spent))
            return results()

        pool = pool[pool.possible]
        peaks = [row for row in _peaks(pool).tolist() if pool.runs.index[row] not in self._tried]
        if not self._tried:
            self._start_at_peaks(pool, peaks, _FIRST_PEAKS)
        limit = allowance(_MOST_SHARE)
        climbs.width = self._width(affordable=limit // (2 * usual))
        if (self._is_external or self._has_many_workers) and not self._drawn:
            self._start_from_prior(evaluate, _ALL_AT_ONCE - _FIRST_PEAKS, limit)
        # If convergence waits for the climbs from the prior, nothing displaces them.
        kept = 0 if self._is_required and limit < _ENOUGH_RUNS else _KEPT_FOR_VALLEYS
        have_ended = self._climb_from_prior(evaluate, int((1 - kept) * limit))
        if self._start_beyond_valleys(evaluate, pool, limit) and not (
            have_ended or self._is_external
        ):
            # The runs may give out, so they must not be spread over many climbs.
            climbs.width = min(climbs.width, _AT_ONCE)
        if not self._climb_from_prior(evaluate, limit):
            return
        limit = allowance(_FURTHER_SHARE if noise < _ROUGH else 0)
        while climbs.run(evaluate, limit) and self._may_find_more():
            count = min(2 * climbs.width, _ALL_AT_ONCE)
            if not (
                self._start_at_peaks(pool, peaks, count)
                or self._start_from_prior(evaluate, count, limit)
            ):
                return

    def neglected(self, coverage: Coverage) -> list[Summit]:
        """The summits with some mass that have had too few draws, the heaviest first."""
        summits = self._summits(coverage.log_integral, _NEGLIGIBLE)
        excess = coverage.log_shares(summits) + math.log(
            coverage.particles.tempered_size() / _NEGLECTED
        )
        return [each for each, over in zip(summits, excess, strict=True) if over > 0][
            :_MOST_COMPONENTS
        ]

    def weighty(self, log_integral: float) -> list[Summit]:
        """The summits that bear on the verdict, the heaviest first."""
        return self._summits(log_integral, _WEIGHTY)

    def check_funnel(self, coverage: Coverage) -> Check | None:
        """Check that the draws reach into any funnel that the climbs have found, if any were made.

        A funnel's density rises without end along its neck. The draws never enter that, and their
        weights need not show it. Where a climb ends there it has too little mass to count, so all
        of the way is checked that lies above the top of a normal mode.
        """
        pool, size, places = coverage.particles, len(self._space), self._climbs.places
        if not places:
            return None
        weights, highest = pool.tempered_weights(), max(each.height for each in places)
        usual = float(weighted_quantile(pool.log_posteriors, weights, 0.5)) + 3 * self._climbs.noise
        # Without a funnel, the prior and the likelihood can each gain about size / 2 at most.
        if highest < usual + size + 2 * _SPIKE:
            places = []
        least = coverage.log_integral - _SLIGHTEST_NECK
        places = [e for e in places if e.height > usual + size / 2 + _SPIKE and e.log_mass > least]
        places = places[:: len(places) // _MOST_CANDIDATES + 1]
        heights, scores = np.array([e.height for e in places]), np.array([e.scores for e in places])
        heaviest = math.exp(min(coverage.log_shares_at(heights, scores).max(initial=-np.inf), 0))
        return Check.either(
            "funnel",
            heaviest <= _HEAVIEST,
            if_passed="The climbs found no funnel that the draws have not entered.",
            if_failed="The climbs found a far higher density than the draws have, in a region too "
            "narrow for them to enter. That is the neck of a funnel, as a centred hierarchy has, "
            "so the posterior of its scale is probably too narrow.",
            value=heaviest,
            limit=_HEAVIEST,
            remedy=NON_CENTRED,
        )

    def checks(self, coverage: Coverage, unreached: Sequence[Summit] = ()) -> list[Check]:
        """Check that the modes which were found have been sampled, and that few can be left.

        Summits that are `unreached` have had no draws, whatever the coverage says.
        """
        remedy = MORE_RUNS
        count, drawn = self._climbs.finished, self._climbs.from_prior
        if self._is_required and not self.explored and self._climbs.spent < _ENOUGH_RUNS:
            message = (
                "The reused runs have been to only a part of the priors, and too few climbs "
                f"from them ({drawn}) have searched the rest for another mode."
            )
            return [Check("explored", False, message, drawn, None, remedy, more_runs_help=True)]
        if not (summits := self.weighty(coverage.log_integral)):
            return []
        heaviest = 1.0 if unreached else math.exp(min(coverage.log_shares(summits).max(), 0))
        sampled = Check.either(
            "modes_sampled",
            heaviest <= _HEAVIEST,
            if_passed="The draws cover every mode that the climbs found.",
            if_failed="A climb found a mode that has had too few draws for its mass to be known.",
            value=heaviest,
            limit=_HEAVIEST,
            remedy=remedy,
            more_runs_help=True,
        )
        once = sum(each.climbs == 1 for each in separate(summits, self._climbs.noise))
        # A few climbs have their modes to themselves, however few modes there are.
        limit = max(_MOST_FOUND_ONCE * count, _FIRST_PEAKS)
        exhausted = Check.either(
            "modes_found",
            once <= limit,
            if_passed="Few or none of the modes were found by only one climb.",
            if_failed=f"{once} modes were each found by only one climb, so others probably remain.",
            value=once,
            limit=limit,
            remedy="If the modes mirror each other, rule out all but one by bounds or constraints. "
            "Otherwise raise the budget.",
            more_runs_help=True,
        )
        return [sampled, exhausted]

    def describe(self, log_integral: float) -> Findings:
        """Say how many climbs were made, and where they led."""
        count, drawn = self._climbs.finished, self._climbs.from_prior
        modes = separate(self.weighty(log_integral), self._climbs.noise)
        metrics = {"climbs": count, "climb_runs": self._climbs.spent, "modes": len(modes)}
        if self._space.categorical.all():
            return Findings(metrics)
        text = f"{count} local climb{'' if count == 1 else 's'} looked for modes"
        # Noise scatters the summits of one mode.
        if len(modes) > 1 and not self._climbs.noise:
            text += f", and found {len(modes)} with some mass"
        if not count:
            text = (
                "No climb from the priors looked for a separate mode, so one may have been missed."
            )
        elif self.explored:
            text += "."
        else:
            text += ": too few to rule out another. A larger budget makes more."
        content: list[str | Table] = [
            f"{text} They took {self._climbs.spent:,} runs, which have no weight in the posterior. "
            f"The {drawn} that began at draws from the prior would all miss a mode that one such "
            f"start in ten leads to with a probability of {0.9**drawn:.2g}."
        ]
        if listed := modes[:_MOST_LISTED]:
            points = to_points(self._space, np.array([each.scores for each in listed]))
            columns = self._space.columns(points)
            table = {"Climbs that ended there": [each.climbs for each in listed]}
            content.append(
                Table("Modes", table | {name: columns[name] for name in self._space.names})
            )
        sections = [Section("The search for modes", content)]
        # A study of this size is expected to have found its modes.
        if not self.explored and self._climbs.spent >= _ENOUGH_RUNS and not self._is_external:
            return Findings(
                metrics, warnings=[f"Only {text}" if count else text], sections=sections
            )
        return Findings(metrics, [text], sections=sections)

    def _summits(self, log_integral: float, margin: float) -> list[Summit]:
        """Those within a margin of the posterior's log mass, the heaviest first.

        The Laplace approximation may underrate them all, so the heaviest serves as a measure too.
        """
        summits = [*self._climbs.summits, *self._climbs.unfinished]
        heaviest = max((each.log_mass for each in summits), default=log_integral)
        least = min(log_integral, max(heaviest, log_integral - _NEGLIGIBLE)) - margin
        kept = [each for each in summits if each.log_mass > least]
        return sorted(kept, key=lambda each: -each.log_mass)

    def _width(self, affordable: int) -> int:
        """How many climbs go on at once, if the runs pay for about so many."""
        width = max(_AT_ONCE, self._search.parallel)
        if self._is_external:
            width = _ALL_AT_ONCE
        elif self._has_many_workers:
            # If too many began at once, the runs would give out before any had ended.
            width = min(max(affordable, _FROM_THE_PRIOR // 2), _ALL_AT_ONCE)
        # A climb's step takes a run for each parameter.
        return max(min(width, self._search.batch_limit // len(self._space)), 1)

    def _may_find_more(self) -> bool:
        count, found = self._climbs.finished, len(self._climbs.summits)
        return count < _MOST_FURTHER and found * (found + 1) > _UNSEEN * count * (count - 1)

    def _climb_from_prior(self, evaluate: Evaluate, limit: int) -> bool:
        """Make the queued climbs and those from the prior, and say whether the runs sufficed."""
        while self._climbs.run(evaluate, limit):
            if (missing := _FROM_THE_PRIOR - self._drawn) <= 0:
                return True
            if not self._start_from_prior(evaluate, missing, limit):
                break
        return False

    def _start_beyond_valleys(
        self, evaluate: Evaluate, pool: LikelihoodParticles, limit: int
    ) -> bool:
        """Test some runs for a valley, and say whether any climb starts from them."""
        most = min(int(_TESTED_SHARE * limit), limit - self._climbs.spent)
        tests = min(_VALLEY_TESTS * (len(self._space) + 1), most)
        pool = pool[~np.isin(pool.runs.index, list(self._tried))]
        rows = self._climbs.beyond_valleys(evaluate, _probes_of(pool), tests)[:_BEYOND_VALLEYS]
        self._start_at(pool[rows])
        return len(rows) > 0

    def _start_at(self, runs: LikelihoodParticles) -> None:
        self._tried.update(runs.runs.index.tolist())
        self._climbs.add(_probes_of(runs), are_chosen=True)

    def _start_at_peaks(self, pool: LikelihoodParticles, peaks: list[int], count: int) -> bool:
        """Take the first peaks off the list, and say whether there were any."""
        rows, peaks[:count] = np.array(peaks[:count], dtype=np.int64), []
        self._start_at(pool[rows])
        return len(rows) > 0

    def _start_from_prior(self, evaluate: Evaluate, count: int, limit: int) -> bool:
        """Draw starts, and say whether any could be run. A start that fails leads nowhere."""
        search, climbs = self._search, self._climbs
        # A start is of no use without the runs for its first steps.
        count = min(count, (limit - climbs.spent) // (2 * len(self._space) + 2))
        if count < 1:
            return False
        points = self._space.sample(search.rng, count, until=until_stopped(search))
        starts = evaluate(cell_middles(self._space, to_scores(self._space, points)))
        climbs.spent += len(starts)
        self._drawn += int(np.isfinite(starts.log_likelihoods).sum())
        climbs.add(starts)
        return len(starts) > 0


def separate(summits: list[Summit], noise: float = 0.0) -> list[Summit]:
    """Merge the summits that lie along one ridge, or within one mode, into the first of them.

    A ridge may bend, so only the spread along the line between two summits counts. `noise` is as
    for `Climbs`, and leaves each climb about that many standard deviations from its top.
    """
    groups: list[list[Summit]] = []

    for summit in summits:
        group = next(
            (own for own in groups if any(_adjoin(summit, each, noise) for each in own)), None
        )
        if group is None:
            groups.append([summit])
        else:
            group.append(summit)
    return [Summit(own[0].normal, own[0].height, sum(e.climbs for e in own)) for own in groups]


def _adjoin(one: Summit, other: Summit, noise: float) -> bool:
    gap = one.scores - other.scores
    spreads = [float(np.linalg.norm(gap @ each.normal.roots[0])) for each in (one, other)]
    # Noise can hide a slope, and so make one summit look far wider than it is.
    spread = (1 + noise) * min(spreads) if noise else max(spreads)
    return bool(gap @ gap <= _ADJOINING * spread)


def _probes_of(pool: LikelihoodParticles) -> Probes:
    return Probes(pool.cells, pool.log_likelihoods, pool.residuals)


def _peaks(pool: LikelihoodParticles) -> Ints:
    """The rows that are higher than their nearest neighbours, by how many they are higher than."""
    from scipy.spatial.distance import cdist

    # The first rounds are spread most evenly, and so show what later ones have left behind.
    rows = np.argsort(pool.rounds, kind="stable")[:_MOST_CANDIDATES]
    rows = rows[np.argsort(-pool.log_posteriors[rows], kind="stable")]
    gaps = cdist(pool.scores[rows], pool.scores[rows], "sqeuclidean")
    to_higher = np.where(np.tri(len(rows), k=-1, dtype=bool), gaps, np.inf).min(1, initial=np.inf)
    beaten = (gaps < to_higher[:, None]).sum(axis=1) - 1
    order = np.argsort(-beaten, kind="stable")
    return np.asarray(rows[order[beaten[order] > 0]])
