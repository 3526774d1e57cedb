"""Whether chains have converged."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.errors import listed
from calib.inference.particles import Particles
from calib.priors.space import Space
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.stats.chains import autocorrelation, chain_effective_sizes, r_hat
from calib.stats.mixture import fit_mixture
from calib.strategies.abc.chains import Chains

_LARGEST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100
_LOST_SHARE = 0.05
_MOST_PANELS = 12
_CHAINS_DRAWN = 4


@dataclass(frozen=True)
class Mixing:
    size: float
    """The smallest effective sample size of any parameter."""
    faults: list[str]
    findings: Findings

    @property
    def draws_worth_keeping(self) -> int:
        return int(max(2 * self.size, 200))


def assess_mixing(space: Space, chains: Chains) -> Mixing:
    if len(chains.path.rows) < 8:
        return Mixing(1.0, ["The chains are too short to judge. Raise the budget."], Findings())
    points, scores = chains.path.stacked(0), chains.path.stacked(1)
    # An integer that is rightly constant still moves within its interval of scores.
    columns = [
        points[..., each] if np.ptp(points[..., each]) else scores[..., each]
        for each in range(len(space))
    ]
    r_hats = np.array([r_hat(each) for each in columns])
    labels = np.repeat(np.arange(chains.count), points.shape[1])
    sizes = chain_effective_sizes(np.column_stack([each.ravel() for each in columns]), labels)
    sizes = np.nan_to_num(sizes, nan=1.0)
    faults = []
    if apart := [space.names[each] for each in np.flatnonzero(r_hats > _LARGEST_R_HAT)]:
        faults.append(
            f"The chains disagree on {listed(apart)} (R-hat {r_hats.max():.3g}, above "
            f"{_LARGEST_R_HAT}): they are stuck, or in separate modes. Raise the budget or h."
        )
    elif sizes.min() < _FEWEST_EFFECTIVE:
        faults.append(
            f"The chains are worth only {sizes.min():.0f} independent draws, too few to tell "
            "whether they have mixed. Raise the budget or h."
        )
    share = (
        _unvisited(chains.pilot, scores.reshape(-1, len(space))) if chains.pilot.size > 20 else 0
    )
    if share > _LOST_SHARE:
        faults.append(
            f"The chains have lost a mode: they never visit a region to which the pilot gave "
            f"{share:.0%} of the posterior. Run more chains, or use smc."
        )
    table = Table(
        "Convergence", {"Parameter": space.names, "R-hat": r_hats, "Effective draws": sizes}
    )
    shown = np.sort(np.argsort(sizes, kind="stable")[:_MOST_PANELS])
    text = (
        f"R-hat compares the halves of all chains, and should be below {_LARGEST_R_HAT}. Both "
        "figures describe the chains after the burn-in and before thinning."
    )
    traces = [_trace(space.names[each], chains, each, points[..., each]) for each in shown]
    memories = [_memory(space.names[each], chains.path.every, columns[each]) for each in shown]
    caption = f"The first {_CHAINS_DRAWN} chains." if chains.count > _CHAINS_DRAWN else ""
    if len(shown) < len(space):
        caption += f" The {len(shown)} parameters that mix worst."
    charts = [
        Chart("chains", "Trace of each chain", traces, caption.strip(), columns=2),
        Chart("autocorrelation", "Autocorrelation", memories),
    ]
    section = Section("Chains", [text, table, *charts])
    findings = Findings({"r_hat": float(r_hats.max())}, sections=[section])
    return Mixing(float(sizes.min()), faults, findings)


def _unvisited(pilot: Particles, visited: Floats) -> float:
    """The pilot's weight that lies far from everywhere the chains have been."""
    mixture = fit_mixture(
        np.random.default_rng(0), visited, np.full(len(visited), 1 / len(visited))
    )
    reach = mixture.squared_distances(visited).min(axis=0).max()
    return float(pilot.weights @ (mixture.squared_distances(pilot.scores).min(axis=0) > 4 * reach))


def _trace(name: str, chains: Chains, column: int, draws: Floats) -> Panel:
    steps = chains.burn_in + chains.path.every * np.arange(1, draws.shape[1] + 1)
    if chains.warming.rows:
        early = chains.warming.stacked(0)[..., column]
        steps = np.append(chains.warming.every * np.arange(1, early.shape[1] + 1), steps)
        draws = np.hstack([early, draws])
    every = max(1, len(steps) // 600)
    marks = [
        Mark("line", steps[::every], values[::every], label=f"Chain {chain + 1}", colour=chain)
        for chain, values in enumerate(draws[:_CHAINS_DRAWN])
    ]
    end = Mark("vline", [chains.burn_in], label="End of burn-in", colour="guide", dashed=True)
    return Panel([*marks, end], name, "Step")


def _memory(name: str, every: int, draws: Floats) -> Panel:
    correlations = autocorrelation(draws)
    faded = np.append(np.flatnonzero(correlations < 0.05), len(correlations))[0]
    shown = correlations[: max(20, 2 * faded)]
    line = Mark("line", every * np.arange(len(shown)), shown)
    return Panel([Mark("hline", y=[0], colour="guide"), line], name, "Lag, in steps")
