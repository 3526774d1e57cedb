"""Runs the chains on a surrogate's posterior: warms them up, and takes a wave's draws from them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.stats.bridge_sampling import log_normaliser
from calib.stats.chains import autocorrelation_times
from calib.stats.hamiltonian import Chains, Trace, run_chains, with_metric_of
from calib.strategies.bayes.large.density import SurrogatePosterior
from calib.strategies.bayes.large.inputs import Centrings

CHAINS = 64
"""So many share NumPy's overhead, and are still few enough for each to be long."""
USUAL_TRANSITIONS = 4.0
"""It usually takes about so many transitions to get a new independent draw."""
_ANNEALING = 3.0
"""The chains follow a rise of the power in steps of this factor."""
_TEMPERED_WINDOWS, _FINAL_WINDOWS = (3, 4, 6), (4, 8, 16)
"""The transitions between updates of the metric: while tempering, and for the posterior itself."""
_TEMPERED_STEPS, _FINAL_STEPS = 32, 128
"""The most leapfrog steps in one of those transitions."""
_WORK_PER_RUN = 8000
"""For one run of the model, the chains work for at most about so many microseconds."""
_NEGLIGIBLE = 8.0
"""A chain is in a negligible mode if the log mass around it is this much below the best one's."""
_AS_IF_INDEPENDENT = 1.5
"""Chance alone gives independent states an autocorrelation time of up to this, in some parameter.
"""
_JOINING = 50
"""Chains that start at a summit have so many transitions to join the others."""
_MOST_BRIDGED = 8000
"""The most states from which a surrogate posterior's normalising constant is found."""


@dataclass(frozen=True, eq=False)
class Draws:
    """A wave's draws, whose first axes are (state, chain), and how well the chains moved."""

    chains: Chains
    """The chains afterwards."""
    scores: Floats
    log_densities: Floats
    transitions: float
    """The number of transitions that it takes to get a new independent draw."""
    are_independent: bool = False
    """Whether at least so many lay between these draws."""
    short_paths: int = 0
    divergences: int = 0
    log_normaliser: float = 0.0
    """The log of the integral of the density that they were drawn from."""
    normaliser_error: float = math.inf


@dataclass(frozen=True, eq=False)
class WarmChains:
    """The result of `warmed_up`."""

    chains: Chains
    centrings: Centrings
    sources: Ints
    """Which chain each one was. Those in a negligible mode are replaced by copies of others."""


def warmed_up(
    rng: np.random.Generator,
    density: SurrogatePosterior,
    chains: Chains,
    last_power: float,
    is_final: bool,
) -> WarmChains:
    """Carry the chains to a new density, and tune them and their coordinates.

    Args:
        rng: The source of all random numbers.
        density: What they are to sample, in the coordinates that they have had.
        chains: The chains, as the last density left them.
        last_power: That density's power of the likelihood.
        is_final: Whether their draws are to count in the posterior.
    """
    rises = math.ceil(math.log(max(density.power / last_power, 1), _ANNEALING))
    powers = np.geomspace(last_power, density.power, rises + 1)[1:-1].tolist()
    stages = [(power, _TEMPERED_WINDOWS[1], _TEMPERED_STEPS) for power in powers]
    stages += [(density.power, window, _TEMPERED_STEPS) for window in _TEMPERED_WINDOWS]
    stages += [(density.power, each, _FINAL_STEPS) for each in (_FINAL_WINDOWS if is_final else ())]
    origins = np.arange(CHAINS)
    for power, window, steps in stages:
        density = replace(density, power=power)
        chains, trace = run_chains(rng, density, chains, window, most_steps=steps, tunes=True)
        # After a short window, chains that still climb would seem negligible beside the first.
        if (
            window >= _TEMPERED_WINDOWS[-1]
            and not (kept := ~_in_negligible_modes(chains, trace)).all()
        ):
            sources = np.where(kept, np.arange(CHAINS), rng.choice(np.flatnonzero(kept), CHAINS))
            chains, origins = replace(chains, positions=chains.positions[sources]), origins[sources]
            trace = trace.of_chains(kept)
        if density.inputs.has_levels:
            density, chains, trace = _recentred(density, chains, trace)
        chains = with_metric_of(chains, trace, density.stepped)
    chains = run_chains(rng, density, chains, 4, most_steps=steps, tunes=True)[0]
    return WarmChains(chains, density.centrings, origins)


def training_draws(
    rng: np.random.Generator, density: SurrogatePosterior, chains: Chains, count: int
) -> Draws:
    """At least `count` draws that are only to be learned from, and so need not be independent."""
    states = math.ceil(count / CHAINS)
    chains, trace = run_chains(rng, density, chains, states, most_steps=_TEMPERED_STEPS, thinning=2)
    return Draws(
        chains, *density.in_scores(trace.positions, trace.log_densities), USUAL_TRANSITIONS
    )


def posterior_draws(
    rng: np.random.Generator,
    density: SurrogatePosterior,
    chains: Chains,
    count: int,
    transitions: float,
) -> Draws:
    """At least `count` draws, which are all but independent unless that would take too long.

    `transitions` is that of the last draws.
    """
    affordable = _WORK_PER_RUN / (density.cost * (chains.steps(_FINAL_STEPS) + 3))
    thinning = max(min(math.ceil(1.5 * transitions), int(affordable)), 1)
    states = math.ceil(count / CHAINS)
    # Some states between the draws are kept too, for the diagnostics and the normalising constant.
    between = max(min(thinning, _MOST_BRIDGED // (CHAINS * states)), 1)
    gap = max(round(thinning / between), 1)
    chains, trace = run_chains(
        rng, density, chains, states * between, most_steps=_FINAL_STEPS, thinning=gap
    )

    def log_density(scores: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(density.allowed(scores), density.log_density(scores), -np.inf)

    last = slice(-(_MOST_BRIDGED // CHAINS), None)
    positions, logs = trace.positions[last], trace.log_densities[last]
    normaliser = log_normaliser(rng, log_density, positions, logs)
    times = autocorrelation_times(np.dstack([positions, logs]))
    # States that look independent give only an upper limit, so fewer transitions are tried next.
    is_limit = gap > 1 and times.max() < _AS_IF_INDEPENDENT
    chosen = slice(between - 1, None, between)
    return Draws(
        chains,
        *density.in_scores(trace.positions[chosen], trace.log_densities[chosen]),
        0.8 * min(transitions, gap) if is_limit else gap * float(times.max()),
        bool(times.max() < max(_AS_IF_INDEPENDENT, between)),
        trace.short_paths,
        trace.divergences,
        *normaliser,
    )


def are_joined(
    rng: np.random.Generator, density: SurrogatePosterior, chains: Chains, starts: Floats
) -> Bools:
    """For each of some scores, whether most chains that start there come to look like these ones.

    They are compared along the line that best tells the start from these, and by their density.
    """
    owners, starts = np.arange(CHAINS) % len(starts), density.positions(starts)
    usual, trace = (
        run_chains(rng, density, each, _JOINING, most_steps=_FINAL_STEPS)[1]
        for each in (chains, replace(chains, positions=starts[owners]))
    )
    own, ends = usual.positions.reshape(-1, starts.shape[1]), trace.positions[-1]
    centre = own.mean(axis=0)
    lines = np.linalg.lstsq(np.atleast_2d(np.cov(own.T)), (starts - centre).T)[0]
    reach = np.quantile((own - centre) @ lines, 0.99, axis=0)
    low, high = np.quantile(usual.log_densities, [0.002, 0.998])
    is_near = np.einsum("cd,dc->c", ends - centre, lines[:, owners]) <= reach[owners]
    is_alike = is_near & (low <= trace.log_densities[-1]) & (trace.log_densities[-1] <= high)
    return np.asarray(np.bincount(owners, is_alike) > np.bincount(owners) / 2)


def _recentred(
    density: SurrogatePosterior, chains: Chains, trace: Trace
) -> tuple[SurrogatePosterior, Chains, Trace]:
    """All three in the coordinates that suit the trace. Its log densities are left as they were."""
    shape = trace.positions.shape
    new = density.recentred(trace.positions.reshape(-1, shape[2]))
    with np.errstate(all="ignore"):
        states, ends = (
            new.positions(density.inputs.at(each.reshape(-1, shape[2]), density.centrings).scores)
            for each in (trace.positions, chains.positions)
        )
        gradients = new.gradient(states).reshape(shape)
    trace = replace(trace, positions=states.reshape(shape), gradients=gradients)
    return new, replace(chains, positions=ends), trace


def _in_negligible_modes(chains: Chains, trace: Trace) -> Bools:
    """Which chains are far below the highest one, though they roam no wider a region than it."""
    heights = trace.log_densities[len(trace.log_densities) // 2 :].mean(axis=0)
    best = int(heights.argmax())
    if not np.isfinite(heights[best]):
        return np.zeros(len(heights), dtype=bool)
    axes = np.linalg.pinv(chains.root).T
    volumes = np.log((trace.positions @ axes).std(axis=0) + 1e-3).sum(axis=1)
    roaming = np.maximum(volumes - volumes[best], 0)
    with np.errstate(invalid="ignore"):
        chance = 4 * np.nanmedian(trace.log_densities.std(axis=0))
    return np.asarray(~(heights + roaming > heights[best] - _NEGLIGIBLE - chance))
