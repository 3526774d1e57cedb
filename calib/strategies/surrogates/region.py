"""The parameter sets that an emulator cannot rule out, or else the targets that leave none."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import listed
from calib.inference.known import KnownRuns
from calib.problem.search import Evaluations, Search
from calib.strategies.surrogates.emulation import Emulation
from calib.strategies.surrogates.tempering import Cloud, cloud_size, temper, with_prior

_STEEPNESS = 1e4
"""Of the wall by which draws are led into the region. Those still on it are dropped."""
_LEAST_SUCCESS = math.log(0.1)
_CLEARLY = 2 / 3
"""Of the cutoff. Near the cutoff itself, noise alone moves a run in or out."""
_BINDING = 0.5
"""The share of the least implausible sets that a target must rule out to be named."""
_MOST_DROPPED = 10


@dataclass(frozen=True, eq=False)
class Rule:
    """Arrays of implausibilities have the axes (point, output)."""

    emulation: Emulation
    cutoff: float
    trusted: Bools
    """The outputs that count."""
    rank: int = 1
    """A set is ruled out by so many targets."""

    def of_points(self, points: Floats, sure: bool = False) -> Floats:
        """If `sure`, as if the emulator had no error."""
        means, variances = self.emulation.predict(points)
        outputs = self.emulation.outputs(means)
        return self.emulation.implausibility(points, outputs, variances * (not sure)) * self.trusted

    def of_runs(self, runs: Evaluations) -> Floats:
        return self.emulation.implausibility(runs.points, runs.outputs, 0 * runs.outputs)

    def excess(self, points: Floats, sure: bool = False) -> Floats:
        """0 for a set that is left, and more the farther one is from that."""
        beyond = np.square(np.maximum(self.of_points(points, sure) - self.cutoff, 0))
        if self.rank > 1:
            beyond = np.sort(beyond, axis=1)[:, : 1 - self.rank]
        failing = np.maximum(_LEAST_SUCCESS - self.emulation.log_success(points), 0)
        return np.asarray(beyond.sum(axis=1) + failing)

    def wronged(self, runs: Evaluations) -> int:
        """How many of these runs it rules out, though they clearly meet every target."""
        met = self.of_runs(runs).max(axis=1) < _CLEARLY * self.cutoff
        ruled_out = self.of_points(runs.points).max(axis=1) > self.cutoff * (
            1 + self.emulation.noisy / 2
        )
        return int(np.count_nonzero(met & ruled_out))

    def names(self, chosen: Bools) -> list[str]:
        return [self.emulation.misfit.names[place] for place in np.flatnonzero(chosen)]


@dataclass(frozen=True, eq=False)
class Region:
    cloud: Cloud
    """Draws from the prior in the region, or else of the sets that come closest to it."""
    points: Floats
    """Those that are inside."""
    share: float
    """Of the prior."""
    sharpness: float
    """The share of it that an emulator without error would leave too."""


def region_of(
    search: Search, rule: Rule, count: int, earlier: list[Region], thorough: bool = False
) -> Region:
    space = search.problem.space
    guide = with_prior([each.cloud.mixture for each in earlier], 0.5) if earlier else None
    cloud = temper(
        search.rng, space, lambda at: -_STEEPNESS * rule.excess(at), count, guide, thorough
    )
    if not (inside := cloud.logs == 0).any():
        return Region(cloud, cloud.points[:0], 0.0, 0.0)
    share = inside.mean() * math.exp(cloud.log_evidence - KnownRuns(search).log_share(space))
    sharpness = float(np.mean(rule.excess(cloud.points[inside], sure=True) == 0))
    return Region(cloud, cloud.points[inside], min(float(share), 1), sharpness)


def conflict_in(search: Search, rule: Rule, region: Region) -> tuple[list[str], str]:
    """The targets that leave a region empty, and sentences on them.

    Where the sum of the excesses is least, those that have one cannot all be met. Each is then
    dropped in turn, for good if the rest still leave nothing.
    """
    found, names = rule.of_points(region.cloud.points), rule.emulation.misfit.names
    order = np.argsort(-found.mean(axis=0), kind="stable").tolist()
    binding = [at for at in order if (found[:, at] > rule.cutoff).mean() > _BINDING] or order[:1]

    def leave_nothing(places: list[int]) -> bool:
        own = replace(rule, trusted=np.isin(np.arange(len(names)), places))
        return not region_of(search, own, cloud_size(search.problem.space), [region]).share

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
