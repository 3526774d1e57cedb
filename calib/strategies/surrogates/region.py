"""The region that an emulator cannot rule out, or else the targets that leave none.

The region is sampled by tempering towards a steep wall at its edge, which also gives its volume.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats
from calib.errors import listed
from calib.inference.known import KnownRuns
from calib.inference.replay import remember
from calib.inference.surrogate.loop import remember_sample, sample_size
from calib.inference.tempering import TemperedSample, starting_density, tempered_smc
from calib.priors.space import Space
from calib.problem.findings import Findings
from calib.problem.search import Evaluations, Search
from calib.strategies.surrogates.emulators.fitted import FittedEmulator
from calib.tables import read_table

_STEEPNESS = 1e4
"""The steepness of the wall that leads draws into the region. Those still on it are dropped."""
_LEAST_SUCCESS = math.log(0.1)
"""A set is also ruled out where the model is less likely than this to give outputs."""
_CLEARLY = 2 / 3
"""A run clearly meets a target within this share of the cutoff. Nearer it, noise alone decides."""
_BINDING = 0.5
"""The share of the least implausible sets that a target must rule out to be named."""
_MOST_DROPPED = 10
"""The most targets that are dropped in turn, in search of a smallest conflicting set."""


@dataclass(frozen=True, eq=False)
class Implausibility:
    """The rule for which sets are ruled out. Its arrays have the axes (point, output)."""

    emulator: FittedEmulator
    cutoff: float
    trusted: Bools
    """The outputs that count."""
    rank: int = 1
    """A set is ruled out when this many targets exceed the cutoff."""

    def of_points(self, points: Floats, sure: bool = False) -> Floats:
        """The implausibilities by the emulator, as if it had no error if `sure`."""
        means, variances = self.emulator.predict(points)
        if sure:
            variances = np.zeros(variances.shape)
        found = self.emulator.implausibility(points, self.emulator.outputs(means), variances)
        return np.where(self.trusted, found, 0)

    def of_runs(self, runs: Evaluations) -> Floats:
        """The implausibilities of real runs, in which the emulator's error has no part."""
        return self.emulator.implausibility(runs.points, runs.outputs, 0 * runs.outputs)

    def excess(self, points: Floats, sure: bool = False) -> Floats:
        """0 for a set that is not ruled out, and more the farther a set is from that."""
        beyond = np.square(np.maximum(self.of_points(points, sure) - self.cutoff, 0))
        if self.rank > 1:
            beyond = np.sort(beyond, axis=1)[:, : 1 - self.rank]
        failing = np.maximum(_LEAST_SUCCESS - self.emulator.log_success(points), 0)
        return np.asarray(beyond.sum(axis=1) + failing)

    def false_exclusions(self, runs: Evaluations) -> int:
        """How many of these runs the emulator rules out, though they clearly meet every target."""
        met = self.of_runs(runs).max(axis=1) < _CLEARLY * self.cutoff
        # A noisy run may have met the targets by luck, so its set must be ruled out by a margin.
        cutoff = 1.5 * self.cutoff if self.emulator.noisy else self.cutoff
        return int(np.count_nonzero(met & (self.of_points(runs.points).max(axis=1) > cutoff)))

    def names(self, chosen: Bools) -> list[str]:
        """The names of these outputs."""
        return [self.emulator.misfit.names[place] for place in np.flatnonzero(chosen)]


@dataclass(frozen=True, eq=False)
class Region:
    """The sets that are not ruled out."""

    sample: TemperedSample
    """Draws from the prior within the region, or else of the sets that come closest to it."""
    points: Floats
    """The draws that are inside."""
    share: float
    """The region's share of the prior."""
    sharpness: float
    """The share of the region that an emulator without error would leave too."""


def region_of(
    search: Search, rule: Implausibility, count: int, earlier: list[Region], thorough: bool = False
) -> Region:
    """Sample the region with `count` draws, starting from the prior and any `earlier` regions."""
    space = search.problem.space

    def wall(points: Floats) -> Floats:
        return -_STEEPNESS * rule.excess(points)

    def draw() -> TemperedSample:
        mixtures = [each.sample.mixture for each in earlier]
        start = starting_density(mixtures, prior_share=0.5) if earlier else None
        return tempered_smc(search.rng, space, wall, count, start=start, thorough=thorough)

    sample = remember_sample(search, draw)
    if not (inside := sample.log_likelihoods == 0).any():
        return Region(sample, sample.points[:0], share=0.0, sharpness=0.0)
    share = inside.mean() * math.exp(sample.log_evidence - KnownRuns(search).log_share(space))
    points = sample.points[inside]
    sharpness = remember(search, float, lambda: float(np.mean(rule.excess(points, sure=True) == 0)))
    return Region(sample, points, min(float(share), 1), sharpness)


def conflict_in(search: Search, rule: Implausibility, region: Region) -> tuple[list[str], str]:
    """The targets that leave a region empty, and sentences on them.

    Where the sum of the excesses is least, those that have one cannot all be met. Each is then
    dropped in turn, for good if the rest still leave nothing.
    """
    found, names = rule.of_points(region.sample.points), rule.emulator.misfit.names
    order = np.argsort(-found.mean(axis=0), kind="stable").tolist()
    binding = [at for at in order if (found[:, at] > rule.cutoff).mean() > _BINDING] or order[:1]

    def leave_nothing(places: list[int]) -> bool:
        own = replace(rule, trusted=np.isin(np.arange(len(names)), places))
        return not region_of(search, own, sample_size(search.problem.space), [region]).share

    core = binding
    if leave_nothing(binding[:_MOST_DROPPED]):
        core = binding[:_MOST_DROPPED]
        for place in core[::-1]:
            rest = [each for each in core if each != place]
            core = rest if rest and leave_nothing(rest) else core
    named = listed([names[place] for place in core], _MOST_DROPPED)
    text = f"These targets cannot all be met at once: {named}."
    if len(core) == 1:
        text = f"No set within the priors reaches {named}."
    others = [place for place in order if rule.trusted[place] and place != core[0]]
    if others and not leave_nothing(others):
        return [names[at] for at in core], f"{text} Without {names[core[0]]}, some sets are left."
    if more := [names[place] for place in binding if place not in core]:
        text += f" The closest sets also miss {listed(more, _MOST_DROPPED)}."
    return [names[place] for place in core] + more, text


def read_candidates(path: Path, space: Space) -> tuple[pd.DataFrame, Floats]:
    """Read a user's table of parameter sets, and its points. An impossible value is NaN."""
    kinds = {each.name: "auto" if each.choices else "number" for each in space.free}
    table = read_table(path, kinds, others="auto")
    return table, np.column_stack([each.encode(table[each.name].tolist()) for each in space.free])


def judge_candidates(path: Path, rule: Implausibility) -> Findings:
    """Say which of the sets in a user's table are ruled out, for candidates.csv."""
    space, names = rule.emulator.misfit.problem.space, rule.emulator.misfit.names
    table, points = read_candidates(path, space)
    allowed = space.allowed(points) & (space.snap(points) == points).all(axis=1)
    found, left = rule.of_points(points[allowed]), allowed.copy()
    left[allowed] = rule.excess(points[allowed]) == 0
    worst, targets = np.full(len(table), np.nan), np.full(len(table), "", dtype=object)
    worst[allowed], targets[allowed] = found.max(axis=1), np.array(names)[found.argmax(axis=1)]
    judged = table.assign(implausibility=worst, worst_target=targets, ruled_out=~left)
    headline = f"Of the {len(table):,} candidate sets, {left.sum():,} are not ruled out."
    if outside := np.count_nonzero(~allowed):
        headline += f" {outside:,} of the others lie outside the priors or constraints."
    metrics = {"candidates_left": float(left.mean())}
    return Findings(metrics, [headline], files={"candidates.csv": judged})
