"""Combines the waves into one weighted sample, and measures what that is worth.

Each wave at the full likelihood is an importance sample of its own, and counts in proportion to its
effective size. The weights say how well the surrogate matched the model where the chains went, and
the chains' autocorrelation says how much of the posterior they saw.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.known import KnownRuns
from calib.inference.particles import Particles
from calib.problem.search import Search
from calib.stats.chains import autocorrelation_times, widest_gap
from calib.stats.mixture import log_prior
from calib.stats.resampling import thin
from calib.stats.weighted import effective_sample_size, normalised
from calib.strategies.bayes.large.draws import CHAINS, Draws
from calib.strategies.bayes.particles import LikelihoodParticles
from calib.strategies.bayes.scoring import Scorer

_FEWEST_TO_JUDGE = 2 * CHAINS
"""Fewer runs look efficient by chance, so such a wave counts as no better than the one before."""
_NEGLIGIBLE = 0.25
"""A wave with less than this share of the best one's efficiency adds only risk."""
_SPLIT = 8.0
"""Chains that merely mix slowly leave no gap of so many standard deviations between them."""
_FEWEST_KNOWN, _HEAVY = 200, 0.02
"""Known runs count only if they are worth so many draws, and none has this share of their weight.
"""
_MOST_KEPT = 30_000
"""Half as many particles again are thinned to this many, so that memory stays level."""
_MOST_STATES = 400
"""The diagnostics rest on at most so many of each chain's latest draws."""


@dataclass(frozen=True, eq=False)
class Wave:
    """What one wave's runs showed."""

    power: float
    used: int
    """The study's number of simulations by its end."""
    simulated: int
    error: float
    """The robust standard deviation of its log weights, at its own power."""
    efficiency: float
    """The effective share of its runs, by those weights alone."""
    log_integral: float
    """The log of its mean weight, which estimates the evidence if it is untempered."""
    normaliser_error: float = 0.0
    short_paths: int = 0
    divergences: int = 0

    @classmethod
    def of(cls, new: LikelihoodParticles, draws: Draws | None, power: float, used: int) -> "Wave":
        """Sum up these runs, which were drawn from the prior if there are no `draws`."""
        logs, error, efficiency = _log_weights(new, power), math.inf, 0.0
        if new.possible.any():
            error = float(np.ptp(np.quantile(logs[new.possible], [0.1, 0.9]))) / 2.56
            efficiency = effective_sample_size(normalised(logs)) / len(new)
        mean = float(np.logaddexp.reduce(logs)) - math.log(len(new))
        figures = (draws.normaliser_error, draws.short_paths, draws.divergences) if draws else ()
        return cls(power, used, len(new), error, efficiency, mean, *figures)

    @property
    def is_untempered(self) -> bool:
        """Whether it aimed at the posterior itself."""
        return self.power == 1

    def log_ratios(self, new: LikelihoodParticles) -> Floats:
        """The log weights of its runs, over their median."""
        logs = _log_weights(new, self.power)
        return logs - np.median(logs[new.possible]) if new.possible.any() else logs


class Waves:
    """All the waves so far, and the particles of those that may count."""

    def __init__(self, search: Search, scorer: Scorer) -> None:
        self._search = search
        self.all: list[Wave] = []
        self._held: dict[int, LikelihoodParticles] = {}
        """The particles of the untempered waves, by their place among all."""
        self._chains: dict[int, Ints] = {}
        """The chain that drew each of them."""
        self._states: dict[int, Floats] = {}
        """Their scores and log densities before any thinning. Axes: state, chain, column."""
        self._last = scorer.scored(Particles.empty(search), np.empty(0))

    def add(self, wave: Wave, new: LikelihoodParticles) -> None:
        """Take a wave that has ended."""
        if len(new) < _FEWEST_TO_JUDGE and self._states:
            wave = replace(
                wave, efficiency=min(wave.efficiency, self.all[max(self._states)].efficiency)
            )
        if new.possible.any() or not self._last.possible.any():
            self._last = new.reweighted(new.log_weights - math.log(len(new)))
        if wave.is_untempered and new.possible.any():
            whole = len(new) // CHAINS * CHAINS
            states = np.column_stack([new.scores, new.log_proposals])[:whole]
            self._states[len(self.all)] = states.reshape(-1, CHAINS, states.shape[1])[
                -_MOST_STATES:
            ]
            self._held[len(self.all)] = self._last
            self._chains[len(self.all)] = np.arange(len(new)) % CHAINS
        self.all.append(wave)
        self._changed()
        if len(self.particles) > 1.5 * _MOST_KEPT:
            self._thin()

    def add_known(self, known: KnownRuns, scorer: Scorer) -> None:
        """Let the known runs of recorded density count as a wave, if their weights are even."""
        search, parts = self._search, []
        every = math.ceil(len(known) / _MOST_KEPT)
        for runs in search.known.scan() if len(known) else ():
            if len(runs := runs[known.counts(runs.index) & (runs.index % every == 0)]):
                logs = known.log_corrections(runs.index) - known.log_ratio(runs.points)
                particles = known.particles(runs).reweighted(logs + math.log(every))
                parts.append(scorer.scored(particles, log_prior(particles.scores) - logs))
        if not parts or not (new := LikelihoodParticles.join(parts)).possible.any():
            return
        wave = replace(Wave.of(new, None, 1.0, search.used), normaliser_error=math.inf)
        if wave.efficiency * len(new) >= _FEWEST_KNOWN and new.tempered_weights().max() < _HEAVY:
            self._held[len(self.all)] = new
            self.all.append(wave)
            self._changed()

    @property
    def counts_known_runs(self) -> bool:
        """Whether known runs have a share of the posterior."""
        return any(place not in self._states for place in self.shares)

    def discard(self) -> None:
        """Let none of the waves so far count, as their chains have turned out to be misplaced."""
        self._held, self._chains, self._states = {}, {}, {}
        self._changed()

    def replace_chains(self, sources: Ints) -> None:
        """Leave out the draws of the chains that have been replaced by copies of these others."""
        is_kept = sources == np.arange(CHAINS)
        if is_kept.mean() < 0.5:
            self.discard()
        for place in self._states:
            own, rows = self._held[place], is_kept[self._chains[place]]
            if own.possible[rows].any():
                self._held[place], self._chains[place] = own[rows], self._chains[place][rows]
            self._states[place] = self._states[place][:, sources]
        self._changed()

    @cached_property
    def shares(self) -> dict[int, float]:
        """How much each wave counts, by its place, for those that do."""
        efficiencies = {place: self.all[place].efficiency for place in self._held}
        if not efficiencies:
            return {}
        # No later wave has followed up a surprise in the last one, which must not be played down.
        efficiencies[max(efficiencies)] = max(list(efficiencies.values())[-2:])
        least = _NEGLIGIBLE * max(efficiencies.values())
        sizes = {
            place: each * self.all[place].simulated
            for place, each in efficiencies.items()
            if each >= least or place == max(efficiencies)
        }
        return {place: size / sum(sizes.values()) for place, size in sizes.items()}

    @cached_property
    def particles(self) -> LikelihoodParticles:
        """Those that count, or else the last wave's, weighted as one sample of the prior."""
        parts = []
        for place, share in self.shares.items():
            own, offset = self._held[place], self.log_integral - self._held[place].log_integral
            parts.append(own.reweighted(own.log_weights + math.log(share) + offset))
        return LikelihoodParticles.join(parts) if parts else self._last

    @property
    def log_integral(self) -> float:
        """The log evidence, before the prior is renormalised for constraints and penalties."""
        return self._evidence[0]

    @property
    def log_integral_error(self) -> float:
        """Its standard error, which is infinite if that is unknown."""
        return self._evidence[1]

    @cached_property
    def states(self) -> Floats:
        """The chains' latest draws that count: the scores, and then the surrogate's log density."""
        parts = []
        for place in [each for each in self.shares if each in self._states]:
            own = self._states[place].copy()
            # Each wave's density has its own constant.
            own[..., -1] -= np.median(own[..., -1]) if len(own) else 0
            parts.append(own)
        width = self._last.scores.shape[1] + 1
        return np.concatenate([np.empty((0, CHAINS, width)), *parts])[-_MOST_STATES:]

    @cached_property
    def autocorrelation_time(self) -> float:
        """The draws that it takes for a new independent one, in the slowest parameter."""
        return float(autocorrelation_times(self.states[..., :-1]).max())

    @property
    def are_split(self) -> bool:
        """Whether the chains fall into groups that lie far apart, as in separate modes."""
        return len(self.states) > 1 and widest_gap(self.states[..., :-1]) > _SPLIT

    @property
    def effective_size(self) -> float:
        """The number of independent draws that the particles are worth."""
        if not self.shares:
            return min(self.particles.tempered_size(), 1.0)
        return self.particles.tempered_size() / self.autocorrelation_time

    @cached_property
    def _evidence(self) -> tuple[float, float]:
        """The waves' estimates, each weighted by its precision."""
        waves = [self.all[place] for place in self.shares]
        if not waves:
            return self._last.log_integral, math.inf
        values = np.array([each.log_integral for each in waves])
        variances = np.array(
            [e.normaliser_error**2 + (1 / e.efficiency - 1 + 1e-9) / e.simulated for e in waves]
        )
        if np.isinf(variances).all():
            return float(values[-1]), math.inf
        weights = (1 / variances) / (1 / variances).sum()
        mean, variance = float(weights @ values), 1 / float((1 / variances).sum())
        # If the waves differ by more than their errors allow, that scatter is the better measure.
        scatter = weights @ np.square(values - mean) / max(np.count_nonzero(weights) - 1, 1)
        return mean, math.sqrt(max(variance * self.autocorrelation_time, scatter))

    def _changed(self) -> None:
        for name in ("shares", "particles", "states", "autocorrelation_time", "_evidence"):
            self.__dict__.pop(name, None)

    def _thin(self) -> None:
        for place, own in self._held.items():
            count = max(self.shares.get(place, 0) * _MOST_KEPT, CHAINS)
            rows, chances = thin(self._search.rng, own.tempered_weights() + 0.1 / len(own), count)
            self._held[place] = own[rows].reweighted(own.log_weights[rows] - np.log(chances))
            if place in self._chains:
                self._chains[place] = self._chains[place][rows]
        self._changed()


def _log_weights(new: LikelihoodParticles, power: float) -> Floats:
    logs = new.log_priors - new.log_proposals
    return np.where(
        new.possible, logs + power * np.nan_to_num(new.log_likelihoods, neginf=0), -np.inf
    )
