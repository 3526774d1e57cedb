"""The Markov chains of `mcmc`: they step together, adapt during the burn-in, and are checked."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.inference.particles import Particles
from calib.priors.space import Space
from calib.problem.checks import Check
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.problem.search import Posterior, Search
from calib.stats.chains import autocorrelation, chain_effective_sizes, r_hat
from calib.stats.mixture_fitting import fit_mixture
from calib.stats.resampling import resample
from calib.stats.weighted import effective_sample_size, normalised
from calib.strategies.abc.moves import AdaptiveMove, FixedRandomWalk, LogKernel
from calib.strategies.abc.proposal import fit_proposal

_BLOCK = 50
"""The number of steps whose proposals are drawn together, and between two adaptations."""
_MOST_IDLE_BLOCKS = 20
"""The chains stop after this many blocks in a row in which nothing was simulated or accepted."""
_MOST_CELLS = 2_000_000
"""The most values in the record of the chains' path."""
_LARGEST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100
"""With fewer effective draws, R-hat itself is unreliable."""
_FEWEST_STEPS = 8
_MOST_UNVISITED = 0.05
"""The share of the pilot's posterior that may lie where no chain has been."""
_MOST_PANELS, _CHAINS_DRAWN, _POINTS_DRAWN = 12, 4, 600


class _Record:
    """Copies of some arrays at evenly spaced steps. When full, it drops every other step."""

    def __init__(self, every: int, most: float) -> None:
        self.every, self._most = every, max(most, _FEWEST_STEPS)
        self.rows: list[tuple[Any, ...]] = []

    def offer(self, step: int, *arrays: Floats | Ints) -> None:
        if step % self.every == 0:
            self.rows.append(tuple(each.copy() for each in arrays))
            if len(self.rows) > self._most:
                self.rows, self.every = self.rows[1::2], 2 * self.every

    def stacked(self, position: int) -> Floats:
        """One of the arrays. Axes: chain, step, and its own further ones."""
        return np.stack([row[position] for row in self.rows], axis=1)


class Chains:
    """Chains that start from a pilot's particles. They adapt only during the burn-in.

    Args:
        search: Where the steps are simulated.
        pilot: Particles within about the kernel's width.
        kernel: The weight of each distance.
        count: The number of chains.
        burn_in: The number of first steps that give no draws.
        thin: Record a draw every so many steps. By default they are thinned as memory requires.
        most_draws: The most draws that will be asked for, unless `thin` is given.
        scales: The steps of a fixed random walk, in place of the adaptive move.
    """

    def __init__(
        self,
        search: Search,
        pilot: Particles,
        kernel: LogKernel,
        *,
        count: int,
        burn_in: int,
        thin: int | None,
        most_draws: int,
        scales: Floats | None,
    ) -> None:
        self._search, self._kernel = search, kernel
        self.count, self.burn_in, self.steps = count, burn_in, 0
        log_kernels, dimension = kernel(pilot.distances), pilot.scores.shape[1]
        self.pilot = Particles(
            pilot.scores, pilot.runs, log_kernels, pilot.log_weights + log_kernels
        )
        """The pilot's own estimate of the posterior."""
        weights = self.pilot.weights
        if effective_sample_size(weights) < min(pilot.effective_size, 10 * (dimension + 1)):
            # The pilot stopped short of the kernel. Starting apart keeps R-hat meaningful.
            weights = pilot.weights
        self._pilot_weights = weights
        self._move: AdaptiveMove | FixedRandomWalk
        if scales is None:
            proposal = fit_proposal(search.rng, pilot.scores, weights)
            self._move = AdaptiveMove(search, proposal)
        else:
            self._move = FixedRandomWalk(search, scales)
        possible = np.where(np.isfinite(log_kernels), np.log(weights + 1e-300), -np.inf)
        self._walkers = self.pilot[resample(search.rng, normalised(possible), count)]
        longest = _MOST_CELLS / (count * dimension)
        self.burn_in_path = _Record(1, min(longest, 1000))
        """The points during the burn-in."""
        self.path = _Record(1, longest)
        """The points and the scores after the burn-in."""
        self._burn_in_scores = _Record(1, max(4000 / count, 16))
        self._draws = _Record(thin or 1, math.inf if thin else 2 * most_draws / count)
        self._accepted = self._proposed = 0
        self.history: list[tuple[int, float]] = []
        """The last step and the acceptance rate of each block."""

    @property
    def acceptance(self) -> float:
        """The acceptance rate since the burn-in, or within it if it has not ended."""
        return self._accepted / max(self._proposed, 1)

    def advance(self, limit: int, steps: int | None) -> None:
        """Go on until `search.used` reaches `limit`, or each chain has taken `steps` in all."""
        search, idle = self._search, 0
        while self._move.can_step(limit) and self.steps != steps and idle < _MOST_IDLE_BLOCKS:
            end = self.burn_in if self.steps < self.burn_in else steps or math.inf
            block = int(min(_BLOCK, end - self.steps))
            used, first, accepted = search.used, self.steps, 0
            for moved in self._move.walk(self._walkers, self._kernel, block, limit):
                accepted += int(np.count_nonzero(moved))
                self._record_step()
            if first == self.burn_in:
                self._accepted = self._proposed = 0
            proposed = (self.steps - first) * self.count
            self._accepted, self._proposed = self._accepted + accepted, self._proposed + proposed
            self.history.append((self.steps, accepted / max(proposed, 1)))
            idle = 0 if search.used > used or accepted else idle + 1
            if self.steps <= self.burn_in:
                self._adapt()

    def posterior(self, count: int | None) -> Posterior:
        """The recorded draws, thinned evenly to about `count`; or the last states, if none are."""
        recorded = self._draws.rows or [self._state()]
        length = min(len(recorded), math.ceil(count / self.count)) if count else len(recorded)
        steps = np.linspace(len(recorded) - 1, 0, length, endpoint=length == len(recorded))
        rows = [recorded[step] for step in np.rint(steps[::-1]).astype(int)]
        stacks = [np.stack(each, axis=1) for each in zip(*rows, strict=True)]
        points, outputs, distances, index = (each.reshape(-1, *each.shape[2:]) for each in stacks)
        weights = np.full(len(points), 1 / len(points))
        chains = np.repeat(np.arange(self.count), length)
        return Posterior(points, weights, outputs, distances, chains, index=index)

    def _state(self) -> tuple[Any, ...]:
        runs = self._walkers.runs
        return runs.points, runs.outputs, runs.distances, runs.index

    def _record_step(self) -> None:
        self.steps += 1
        points, after = self._walkers.runs.points, self.steps - self.burn_in
        if after <= 0:
            self.burn_in_path.offer(self.steps, points)
            self._burn_in_scores.offer(self.steps, self._walkers.scores)
        else:
            self.path.offer(after, points, self._walkers.scores)
            self._draws.offer(after, *self._state())

    def _adapt(self) -> None:
        """Shape the proposals like the pilot's particles and the chains' later steps together."""
        if isinstance(self._move, FixedRandomWalk):
            return
        self._move.tune()
        # Fitting is slow, so it is done after 1, 2, 4 and so on blocks, and when the burn-in ends.
        if len(self.history).bit_count() > 1 and self.steps < self.burn_in:
            return
        visited = self._burn_in_scores.stacked(0)
        visited = visited[:, visited.shape[1] // 2 :].reshape(-1, visited.shape[2])
        scores, counts = np.unique(visited, axis=0, return_counts=True)
        # Successive states are alike, so they count for less than the pilot's particles.
        own = counts / counts.sum() * effective_sample_size(counts.astype(float)) / 2
        pilot = self._pilot_weights * effective_sample_size(self._pilot_weights)
        scores, weights = np.concatenate([scores, self.pilot.scores]), np.append(own, pilot)
        self._move.shape_like(fit_proposal(self._search.rng, scores, weights / weights.sum()))


@dataclass(frozen=True)
class Mixing:
    """How well chains have mixed."""

    effective_size: float
    """The smallest effective sample size of any parameter."""
    checks: list[Check]
    findings: Findings

    @property
    def draws_worth_keeping(self) -> int:
        """More draws than these would mostly be copies."""
        return int(max(2 * self.effective_size, 200))


def assess_mixing(space: Space, chains: Chains) -> Mixing:
    """Check R-hat, the effective sample size, and that no mode of the pilot's has been lost."""
    if (length := len(chains.path.rows)) < _FEWEST_STEPS:
        short = Check(
            "chain_length",
            False,
            "The chains are too short to judge.",
            value=length,
            limit=_FEWEST_STEPS,
            remedy="Raise the budget.",
            more_runs_help=True,
        )
        return Mixing(1.0, [short], Findings())
    points, scores = chains.path.stacked(0), chains.path.stacked(1)
    # An integer that is rightly constant still moves within its cell of scores.
    columns = [
        points[..., each] if np.ptp(points[..., each]) else scores[..., each]
        for each in range(len(space))
    ]
    r_hats = np.array([r_hat(each) for each in columns])
    labels = np.repeat(np.arange(chains.count), points.shape[1])
    sizes = chain_effective_sizes(np.column_stack([each.ravel() for each in columns]), labels)
    sizes = np.nan_to_num(sizes, nan=1.0)
    unvisited = _unvisited(chains.pilot, scores.reshape(-1, len(space)))
    checks = _checks(space, r_hats, float(sizes.min()), unvisited)
    table = Table(
        "Convergence", {"Parameter": space.names, "R-hat": r_hats, "Effective draws": sizes}
    )
    shown = np.sort(np.argsort(sizes, kind="stable")[:_MOST_PANELS])
    text = (
        f"R-hat compares the halves of all chains, and should be below {_LARGEST_R_HAT}. Both "
        "figures describe the chains after the burn-in and before thinning."
    )
    traces = [_trace_panel(space.names[each], chains, each, points[..., each]) for each in shown]
    lags = [_lag_panel(space.names[each], chains.path.every, columns[each]) for each in shown]
    caption = f"The first {_CHAINS_DRAWN} chains." if chains.count > _CHAINS_DRAWN else ""
    if len(shown) < len(space):
        caption += f" The {len(shown)} parameters that mix worst."
    charts = [
        Chart("chains", "Trace of each chain", traces, caption.strip(), columns=2),
        Chart("autocorrelation", "Autocorrelation", lags),
    ]
    section = Section("Chains", [text, table, *charts])
    findings = Findings({"r_hat": float(r_hats.max())}, sections=[section])
    return Mixing(float(sizes.min()), checks, findings)


def _checks(space: Space, r_hats: Floats, size: float, unvisited: float) -> list[Check]:
    apart = [space.names[each] for each in np.flatnonzero(r_hats > _LARGEST_R_HAT)]
    return [
        Check.either(
            "r_hat",
            not apart,
            if_passed=f"The chains agree on every parameter (R-hat {r_hats.max():.3g}).",
            if_failed=f"The chains disagree on {listed(apart)} (R-hat {r_hats.max():.3g}, above "
            f"{_LARGEST_R_HAT}): they are stuck, or in separate modes.",
            value=r_hats.max(),
            limit=_LARGEST_R_HAT,
            remedy="Raise the budget or h.",
            more_runs_help=True,
        ),
        Check.either(
            "effective_size",
            size >= _FEWEST_EFFECTIVE,
            if_passed=f"The chains are worth {size:,.0f} independent draws.",
            if_failed=f"The chains are worth only {size:.0f} independent draws, too few to tell "
            "whether they have mixed.",
            value=size,
            limit=_FEWEST_EFFECTIVE,
            remedy="Raise the budget or h.",
            more_runs_help=True,
        ),
        Check.either(
            "lost_mode",
            unvisited <= _MOST_UNVISITED,
            if_passed="The chains have left out no region that the pilot showed to matter.",
            if_failed="The chains have lost a mode: they never visit a region to which the pilot "
            f"gave {unvisited:.0%} of the posterior.",
            value=unvisited,
            limit=_MOST_UNVISITED,
            remedy="Run more chains, or use smc.",
        ),
    ]


def _unvisited(pilot: Particles, visited: Floats) -> float:
    """The pilot's weight that lies over twice as far out as the chains have been."""
    # One particle of a smaller pilot would alone be a share that counts.
    if pilot.effective_size <= 1 / _MOST_UNVISITED:
        return 0.0
    mixture = fit_mixture(np.random.default_rng(0), visited)
    reach = mixture.squared_distances(visited).min(axis=0).max()
    return float(pilot.weights @ (mixture.squared_distances(pilot.scores).min(axis=0) > 4 * reach))


def _trace_panel(name: str, chains: Chains, column: int, draws: Floats) -> Panel:
    steps = chains.burn_in + chains.path.every * np.arange(1, draws.shape[1] + 1)
    if chains.burn_in_path.rows:
        early = chains.burn_in_path.stacked(0)[..., column]
        steps = np.append(chains.burn_in_path.every * np.arange(1, early.shape[1] + 1), steps)
        draws = np.hstack([early, draws])
    every = max(1, len(steps) // _POINTS_DRAWN)
    marks = [
        Mark("line", steps[::every], values[::every], label=f"Chain {chain + 1}", colour=chain)
        for chain, values in enumerate(draws[:_CHAINS_DRAWN])
    ]
    end = Mark("vline", [chains.burn_in], label="End of burn-in", colour="guide", dashed=True)
    return Panel([*marks, end], name, "Step")


def _lag_panel(name: str, every: int, draws: Floats) -> Panel:
    correlations = autocorrelation(draws)
    faded = np.append(np.flatnonzero(correlations < 0.05), len(correlations))[0]
    shown = correlations[: max(20, 2 * faded)]
    line = Mark("line", every * np.arange(len(shown)), shown)
    return Panel([Mark("hline", y=[0], colour="guide"), line], name, "Lag, in steps")
