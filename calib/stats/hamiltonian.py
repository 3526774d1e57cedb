"""Hamiltonian Monte Carlo (Neal 2011, Handbook of MCMC), for many chains at once.

All the chains take the same number of leapfrog steps, so that a density is only ever asked for a
whole array of points. They share a dense metric, a step size and a duration, which are tuned from
all of them together. Each chain shortens its steps by a new random factor in each transition. That
varies the lengths of the paths, and lets a chain into and out of narrow places, such as a funnel's
neck.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from calib.arrays import Bools, Floats

_ACCEPTANCE = 0.85
"""The mean probability of acceptance towards which the step size is tuned."""
_DURATION = 2.3
"""The longest path, in standard deviations of the widest direction. With the random factor, the
mean one is a quarter of an orbit there, which gives a new independent draw.
"""
_DIVERGENT = 100.0
"""A path has diverged if its energy rose by this much."""
_SHORT = 0.3
"""A step is short if its random factor is below this. One transition in eleven has such steps."""
_FARTHEST = 3.0
"""For the metric, a position or gradient counts as at most this many times the median one."""


class Density(Protocol):
    """An unnormalised density. Positions have the axes (point, coordinate)."""

    @property
    def stepped(self) -> Bools:
        """The coordinates along which it has steps, and which are moved without gradients."""

    def log_density(self, positions: Floats) -> Floats:
        """The logarithm, as if every position were allowed."""

    def gradient(self, positions: Floats) -> Floats:
        """The gradient of `log_density`. An error in it lowers the acceptance, but is no bias."""

    def allowed(self, positions: Floats) -> Bools:
        """Where the density is not 0. A path may cross other places, but cannot end in one."""


@dataclass(frozen=True, eq=False)
class Chains:
    """Where the chains stand, and how they move."""

    positions: Floats
    root: Floats
    """A square root of the inverse metric, over the coordinates that are not `stepped`."""
    jumps: Floats
    """For each `stepped` coordinate, how all coordinates shift when it moves by its spread."""
    step_size: float = 0.5
    duration: float = _DURATION

    @classmethod
    def at(cls, positions: Floats, stepped: Bools) -> "Chains":
        """Chains that are tuned for the standard normal distribution."""
        axes = np.eye(positions.shape[1])
        return cls(positions, axes[:, ~stepped], axes[stepped])

    def steps(self, most: int) -> int:
        """The number of leapfrog steps in a transition."""
        return min(math.ceil(self.duration / self.step_size), most)


@dataclass(frozen=True, eq=False)
class Trace:
    """Successive states of the chains. The first axes of each array are (state, chain)."""

    positions: Floats
    log_densities: Floats
    gradients: Floats
    short_paths: int
    """How many of the paths had short steps."""
    divergences: int
    """How many of those diverged. Longer steps may do so harmlessly, where short ones get by."""

    def of_chains(self, chosen: Bools) -> "Trace":
        """The states of these chains alone."""
        return replace(
            self,
            positions=self.positions[:, chosen],
            log_densities=self.log_densities[:, chosen],
            gradients=self.gradients[:, chosen],
        )


def run_chains(
    rng: np.random.Generator,
    density: Density,
    chains: Chains,
    states: int,
    *,
    most_steps: int,
    thinning: int = 1,
    tunes: bool = False,
) -> tuple[Chains, Trace]:
    """Move the chains on, and keep each one's state after every `thinning` transitions.

    Args:
        rng: The source of all random numbers.
        density: What the chains sample.
        chains: Where they start.
        states: How many states to keep of each.
        most_steps: The most leapfrog steps in one transition.
        thinning: The number of transitions for each state.
        tunes: Whether to tune the step size, in which case the states are no exact sample.
    """
    kept, short_paths, divergences = [], 0, 0
    with np.errstate(all="ignore"):
        here = chains.positions.copy()
        logs, gradients = _log_densities(density, here), density.gradient(here)
        for turn in range(1, states * thinning + 1):
            factors = np.sqrt(rng.random(len(here)))
            sizes = chains.step_size * factors[:, None]
            momenta = rng.standard_normal((len(here), chains.root.shape[1]))
            path = _leapfrog(density, chains, here, gradients, momenta, sizes, most_steps)
            ends, end_gradients, end_momenta = path
            end_logs = _log_densities(density, ends)
            kinetic = (np.square(end_momenta) - np.square(momenta)).sum(axis=1) / 2
            gains = np.nan_to_num(end_logs - logs - kinetic, nan=-np.inf)
            moved = _accepted(rng, density, ends, gains)
            here[moved], logs[moved] = ends[moved], end_logs[moved]
            gradients[moved] = end_gradients[moved]
            if len(chains.jumps):
                _jump(rng, density, chains.jumps, here, logs)
                gradients = density.gradient(here)
            short_paths += int(np.count_nonzero(factors < _SHORT))
            divergences += int(np.count_nonzero((factors < _SHORT) & (gains < -_DIVERGENT)))
            if tunes:
                change = math.exp(2 * (np.exp(np.minimum(gains, 0)).mean() - _ACCEPTANCE))
                chains = replace(chains, step_size=min(max(chains.step_size * change, 1e-9), 1.5))
            if turn % thinning == 0:
                kept.append((here.copy(), logs.copy(), gradients.copy()))
    positions, log_densities, slopes = map(np.array, zip(*kept, strict=True))
    trace = Trace(positions, log_densities, slopes, short_paths, divergences)
    return replace(chains, positions=here), trace


def with_metric_of(chains: Chains, trace: Trace, stepped: Bools) -> Chains:
    """Tune the metric and the duration to the states of a trace.

    The inverse metric is the geometric mean of the positions' covariance and of the inverse of the
    gradients' covariance, as in the sampler nutpie. For a normal density that is exact from few
    states, even if they are not yet in equilibrium. The present metric counts as some states more.
    """
    positions = trace.positions.reshape(-1, len(stepped))
    offsets = positions - np.median(positions, axis=0)
    jumps = _jumps(offsets, stepped)
    if stepped.all():
        return replace(chains, jumps=jumps)
    # The paths hold the stepped coordinates still, so what those explain is taken out.
    if stepped.any():
        offsets = offsets - offsets[:, stepped] @ np.linalg.lstsq(offsets[:, stepped], offsets)[0]
    standard = np.asarray(np.linalg.solve(chains.root[~stepped], offsets[:, ~stepped].T).T, float)
    slopes = np.nan_to_num(
        trace.gradients.reshape(positions.shape) @ chains.root, posinf=0, neginf=0
    )
    lower = np.linalg.cholesky(_steadied_covariance(np.clip(slopes, -1e5, 1e5)))
    values, vectors = np.linalg.eigh(lower.T @ _steadied_covariance(standard) @ lower)
    spreads = np.maximum(values, 1e-12) ** 0.25
    root = chains.root @ np.linalg.solve(lower.T, vectors * spreads)
    return replace(chains, root=root, jumps=jumps, duration=_DURATION * max(float(spreads[-1]), 1))


def _log_densities(density: Density, positions: Floats) -> Floats:
    logs = density.log_density(positions)
    return np.where(np.isfinite(logs), logs, -np.inf)


def _leapfrog(
    density: Density,
    chains: Chains,
    positions: Floats,
    gradients: Floats,
    momenta: Floats,
    sizes: Floats,
    most_steps: int,
) -> tuple[Floats, Floats, Floats]:
    """The positions, gradients and momenta at the ends of the paths."""
    root, kicks = chains.root, sizes / 2
    for _ in range(chains.steps(most_steps)):
        momenta = momenta + kicks * (gradients @ root)
        positions = positions + (sizes * momenta) @ root.T
        gradients, kicks = density.gradient(positions), sizes
    return positions, gradients, momenta + sizes / 2 * (gradients @ root)


def _accepted(rng: np.random.Generator, density: Density, ends: Floats, gains: Floats) -> Bools:
    """The Metropolis decision, for candidates with these log acceptance ratios."""
    moved = np.asarray(np.log(rng.random(len(ends))) < gains)
    moved[moved] = density.allowed(ends[moved])
    return moved


def _jump(
    rng: np.random.Generator, density: Density, jumps: Floats, here: Floats, logs: Floats
) -> None:
    """Make a random-walk Metropolis step along each of the `jumps`, in place."""
    for jump in jumps:
        # Some steps are long enough to cross the whole prior, however narrow the posterior is.
        reach = np.where(rng.random(len(here)) < 0.25, max(1 / np.abs(jump).max(), 2), 2)
        ends = here + np.outer(reach * rng.standard_normal(len(here)), jump)
        end_logs = _log_densities(density, ends)
        moved = _accepted(rng, density, ends, end_logs - logs)
        here[moved], logs[moved] = ends[moved], end_logs[moved]


def _jumps(offsets: Floats, stepped: Bools) -> Floats:
    """Each stepped coordinate's spread, with its regression coefficients for the smooth ones."""
    own = offsets[:, stepped]
    jumps = np.linalg.lstsq(own - own.mean(axis=0), offsets)[0]
    jumps[:, stepped] = np.eye(len(jumps))
    return np.asarray(jumps * np.maximum(own.std(axis=0), 1e-6)[:, None])


def _steadied_covariance(rows: Floats) -> Floats:
    """The covariance, with outliers drawn in and with a little of the identity matrix."""
    rows = rows - np.median(rows, axis=0)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    rows = rows * np.minimum(_FARTHEST * np.median(lengths) / lengths, 1)
    rows -= rows.mean(axis=0)
    count, size = rows.shape
    return np.asarray((rows.T @ rows + size * np.eye(size)) / (count + size))
