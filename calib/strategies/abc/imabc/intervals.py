"""IMABC's target intervals, and how they shrink. Arrays of outputs have the axes (draw, target).

In the paper every target has a stopping interval. calib also takes a target without one, whose
interval is *derived*: it is centred on the target, and as narrow as the budget can fill.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.errors import InputError, listed, suggest
from calib.targets.targets import Targets

_STANDARD_ERRORS = 1.959964
"""A stopping interval reaches this many standard errors each way, and so is a 95% interval."""
_OUTWARD = np.array([[-1.0], [1.0]])
"""The direction in which each side of an interval widens."""
_FINEST = 1e-11
"""The narrowest interval, over its target's value. A narrower one would select on rounding error.
"""
_NOISE_MARGIN = 1.5
"""No target's spread counts as less than this many standard deviations of its noise."""
_CELLS_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Intervals:
    """Three nested, closed intervals for each target. Axes: side (low, high), target."""

    values: Floats
    """The observed values."""
    start: Floats
    current: Floats
    stop: Floats
    """For a derived target this is only its value, since the budget decides where it stops."""
    origins: np.ndarray[tuple[int, ...], np.dtype[np.str_]]
    """Where each stopping interval comes from."""
    groups: Ints
    """Each target's group. The intervals of a group shrink in step."""

    @property
    def derived(self) -> Bools:
        """Which targets have no stopping interval of their own."""
        return np.asarray(self.origins == "budget")

    @property
    def fitted(self) -> Bools:
        """Which targets have a weight. A simulation may lack the values of the others."""
        return np.asarray(self.origins != "not fitted")

    @property
    def gaps(self) -> Floats:
        """How far each bound still has to move to its stopping bound."""
        moving = (self.current != self.stop) & ~self.derived
        gaps: Floats = np.subtract(self.current, self.stop, where=moving, out=0.0 * moving)
        return np.abs(gaps)

    @property
    def unreached(self) -> Bools:
        """Which targets have not yet reached their stopping interval."""
        return np.asarray(self.gaps.any(axis=0))

    @property
    def finished(self) -> bool:
        """Whether every given stopping interval has been reached."""
        return not self.gaps.any()

    def accepts(self, outputs: Floats) -> Bools:
        """Which draws have every output within its current interval."""
        inside = (outputs >= self.current[0]) & (outputs <= self.current[1])
        return np.asarray(inside.all(axis=1, where=self.fitted))

    def opened(self, outputs: Floats) -> "Intervals":
        """Set each missing starting interval to the spread of these first outputs."""
        spread = np.array([outputs.min(axis=0), outputs.max(axis=0)])
        spread = _OUTWARD * np.fmax(_OUTWARD * spread, _OUTWARD * self.stop)
        mirrored = _OUTWARD * np.maximum(
            _OUTWARD * spread, _OUTWARD * (2 * self.values - spread[::-1])
        )
        start = np.where(np.isinf(self.start), np.where(self.derived, mirrored, spread), self.start)
        return replace(self, start=start, current=start)

    def stopped(self) -> "Intervals":
        """The intervals as they will be when every given stopping interval has been reached."""
        return replace(self, current=np.where(self.derived, self.current, self.stop))

    def distances(self, outputs: Floats, relative: bool) -> Floats:
        """Distances that rank draws.

        Each is the norm, over unfinished groups, of the group's summed squared residuals.
        """
        widths = np.diff(np.where(self.derived, self.current, self.stop), axis=0)[0] / 2
        widths = np.where(widths > 0, widths, np.diff(self.current, axis=0)[0] / 2)
        scales = np.where(relative & (self.values != 0), np.abs(self.values), widths)
        scales[(scales == 0) | np.isinf(widths)] = np.inf
        if not self.finished:
            unfinished = np.isin(self.groups, self.groups[self.unreached])
            scales[~unfinished] = np.inf
        order = np.argsort(self.groups, kind="stable")
        firsts = np.unique(self.groups[order], return_index=True)[1]
        with np.errstate(over="ignore"):
            norms = []
            for block in np.array_split(outputs, outputs.size // _CELLS_AT_ONCE + 1):
                scores = np.square((block - self.values) / scales)
                scores[:, ~self.fitted] = 0
                sums = np.add.reduceat(scores[:, order], firsts, axis=1)
                norms.append(np.linalg.norm(sums, axis=1))
        return np.concatenate(norms)

    def shrunk(self, outputs: Floats, distances: Floats, keep: int) -> "Intervals":
        """The paper's step: move towards the span of the closest draws, if `keep` then remain."""
        closest, gaps = outputs[np.argsort(distances, kind="stable")], self.gaps
        for count in (keep * tenths // 10 for tenths in range(10, 21)):
            if count >= len(closest):
                break
            span = np.array([closest[:count].min(axis=0), closest[:count].max(axis=0)])
            left = np.zeros((2, self.groups.max() + 1))
            for side, shares in enumerate(self._shares_left(span[:, None])[:, 0]):
                np.maximum.at(left[side], self.groups, shares)
            candidate = self._leaving(left[:, self.groups], closest[:count])
            if (candidate.gaps < gaps).any() and candidate.accepts(outputs).sum() >= keep:
                return candidate
        return self

    def pressed(self, outputs: Floats, keep: int) -> "Intervals":
        """Close every gap by the same share, which is the largest that leaves `keep` draws.

        calib adds this step. With many targets, the closest draws span almost as much as all do,
        and `shrunk` stalls.
        """
        needs = self._shares_left(outputs[None]).max(axis=(0, 2))
        left = np.partition(needs, keep - 1)[keep - 1]
        return self._leaving(np.full(self.stop.shape, left), outputs[needs <= left])

    def remoteness(self, outputs: Floats, noise: Floats) -> Floats:
        """Each draw's worst miss of a derived target, beyond the best, over that target's spread.

        `noise` is each target's standard deviation at fixed parameters. To cut into the noise costs
        acceptances for ever and tells little, so no spread counts as less than it.
        """
        # This works in place, since the pool's outputs may be most of a study's memory.
        excess = outputs[:, self.derived]
        np.abs(np.subtract(excess, self.values[self.derived], out=excess), out=excess)
        excess -= np.maximum(excess.min(axis=0), _FINEST * np.abs(self.values[self.derived]))
        np.maximum(excess, 0, out=excess)
        # A count that mostly hits its target has a median miss of 0, yet carries information.
        scales = np.median(excess, axis=0)
        scales = np.where(scales > 0, scales, excess.max(axis=0))
        noise, widths = noise[self.derived], np.diff(self.start[:, self.derived], axis=0)[0]
        if (noisy := (noise > 0) & (widths > 0)).any():
            # A target without noise would otherwise narrow without end, in place of the others.
            noise = np.where(noisy, noise, widths * (noise[noisy] / widths[noisy]).min())
            scales = np.maximum(scales, _NOISE_MARGIN * noise)
        excess /= np.where(scales > 0, scales, 1)
        return np.asarray(excess.max(axis=1))

    def around(self, outputs: Floats) -> "Intervals":
        """Make the derived intervals just wide enough for these outputs, and centred."""
        halves = np.maximum(outputs.max(axis=0) - self.values, self.values - outputs.min(axis=0))
        # The allowance keeps the outermost draw inside, whatever the rounding.
        halves = halves * (1 + 1e-15) + 1e-15 * np.abs(self.values)
        bounds = np.clip(self.values + _OUTWARD * halves, *self.current)
        return replace(self, current=np.where(self.derived, bounds, self.current))

    def _shares_left(self, outputs: Floats) -> Floats:
        """How much of each gap must stay open to admit an output. Axes: side, draw, target."""
        gaps = self.gaps[:, None]
        beyond = _OUTWARD[:, None] * (outputs - self.stop[:, None])
        shares: Floats = np.divide(beyond, gaps, where=gaps > 0, out=np.zeros(beyond.shape))
        return shares.clip(0, 1)

    def _leaving(self, shares: Floats, admitted: Floats) -> "Intervals":
        """Leave these shares of the gaps open. Rounding never shuts out the `admitted` outputs."""
        gaps = self.gaps
        reach = _OUTWARD * [admitted.min(axis=0), admitted.max(axis=0)]
        moved = _OUTWARD * np.maximum(_OUTWARD * self.stop + shares * gaps, reach)
        moves = (gaps > 0) & (shares < 1)
        return replace(self, current=np.where(moves, np.clip(moved, *self.current), self.current))


def declared_intervals(
    targets: Targets,
    epsilon: float | Mapping[str, float] | None,
    start: Mapping[str, tuple[float, float]],
    groups: Mapping[str, Sequence[str]],
) -> Intervals:
    """The intervals before any simulation. A starting one that is not given is infinite."""
    halves = np.full(len(targets), epsilon if isinstance(epsilon, int | float) else np.nan)
    if isinstance(epsilon, Mapping):
        for name, half in epsilon.items():
            halves[_members(targets, name, "epsilon")] = half
    sources = {
        "not fitted": (targets.weights == 0, _OUTWARD * np.inf),
        "epsilon": (~np.isnan(halves), _widened(targets.values, halves)),
        "low and high": (~np.isnan(targets.low), np.array([targets.low, targets.high])),
        "se": (~np.isnan(targets.se), _widened(targets.values, _STANDARD_ERRORS * targets.se)),
    }
    applies, bounds = zip(*sources.values(), strict=True)
    stop = np.select(applies, bounds, targets.values)
    origins = np.select(applies, list(sources), "budget")
    first = np.broadcast_to(_OUTWARD * np.inf, stop.shape).copy()
    for name, ends in start.items():
        first[:, _members(targets, name, "start") & (targets.weights > 0)] = np.c_[list(ends)]
    slack = _FINEST * np.abs(targets.values)
    if (narrow := (first[0] > stop[0] + slack) | (first[1] < stop[1] - slack)).any():
        place = int(narrow.argmax())
        raise InputError(
            f"strategy.start: {targets.names[place]!r} starts at {first[:, place].tolist()}, which "
            f"must hold its value and its stopping interval, [{stop[0, place]:g}, "
            f"{stop[1, place]:g}]. Widen it, or leave it out."
        )
    first = _OUTWARD * np.maximum(_OUTWARD * first, _OUTWARD * stop)
    return Intervals(targets.values, first, first, stop, origins, _grouped(targets, groups))


def _widened(values: Floats, halves: Floats) -> Floats:
    """Add a margin for rounding: 0.7 + 0.1 falls short of 0.8, which should lie on the bound."""
    return np.asarray(values + _OUTWARD * (halves + 1e-15 * (np.abs(values) + halves)))


def _grouped(targets: Targets, groups: Mapping[str, Sequence[str]]) -> Ints:
    labels = np.arange(len(targets)) + len(groups)
    for label, (group, names) in enumerate(groups.items()):
        for name in names:
            members = _members(targets, name, f"groups.{group}")
            if taken := targets.named(members & (labels < label)):
                raise InputError(
                    f"strategy.groups.{group}: {listed(taken)} is already in another group. "
                    "Name each target once."
                )
            labels[members] = label
    return labels


def _members(targets: Targets, name: str, key: str) -> Bools:
    """The target of this name, or the elements of this series."""
    members = np.array([each == name or each.startswith(f"{name}[") for each in targets.names])
    if not members.any():
        raise InputError(
            f"strategy.{key}: {name!r} is not a target. {suggest(name, targets.names)}"
        )
    return members
