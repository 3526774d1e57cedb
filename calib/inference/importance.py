"""Multiple importance sampling: runs from many proposals, weighted as one sample.

A run's weight is the prior's density over the sum of all the proposals' densities, each times its
number of draws. These are the deterministic mixture weights of Owen and Zhou (2000, JASA), updated
after each round as in Cornuet, Marin, Mira and Robert (2012, Scandinavian Journal of Statistics).
So every run counts, whichever round made it, and one poor proposal cannot spoil the weights.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.known import KnownRuns
from calib.inference.particles import Particles
from calib.inference.proposals import Proposal
from calib.inference.replay import remember
from calib.problem.search import Search
from calib.spool import Spool
from calib.stats.mixture import log_prior
from calib.stats.resampling import thin

P = TypeVar("P", bound=Particles)

_FEWEST_TARGETS = 200
"""With fewer targets, outputs stay in memory, where they take at most tens of megabytes."""


class ImportancePool(Generic[P]):
    """Particles whose weights make them a sample of the prior.

    Multiply the weights by a likelihood, or `keep` the particles within a tolerance, for a sample
    of a posterior. Their sum then estimates the evidence, or the probability of acceptance. A
    strategy may leave out any run that it will never give a weight, so long as `drawn` counts it.

    Args:
        empty: No particles, of the class that the pool is to hold.
        known: The runs from before the search. They count once `add_known` has been called.
        groups: The number of independent samples to keep. A particle is weighted only against the
            proposals of its own group, so the weights of each group sum to the evidence.
        remembered_by: A search that is to `remember` the proposals' densities, if they are costly.
    """

    def __init__(
        self, empty: P, known: KnownRuns, groups: int = 1, remembered_by: Search | None = None
    ) -> None:
        self.particles, self._search = empty, remembered_by
        self.groups: Ints = np.empty(0, dtype=np.int64)
        """Each particle's group."""
        self._known, self._known_counts = known, False
        self._drawn: list[dict[Proposal, float]] = [{} for _ in range(groups)]
        # A log weight is the first of these less the second: any factor that the particle came
        # with, and the sum over proposals of their draws times their density over the prior's.
        self._log_factors, self._log_intensities = np.empty(0), np.empty(0)

    def __len__(self) -> int:
        return len(self.particles)

    def add_known(self, new: P) -> None:
        """Begin with known runs, all of recorded density. The groups share them evenly."""
        assert not len(self), "Known runs come first."
        self._known_counts = True
        self.groups = new.runs.index % len(self._drawn)
        self._log_factors = new.log_weights + self._known.log_corrections(new.runs.index)
        self._log_intensities = self._known_intensities(new)
        self._reweigh(new)

    def add(self, new: P, drawn: Mapping[Proposal, float], group: int = 0) -> None:
        """Add particles, and update the weights of those already here.

        Args:
            new: Their weights multiply the importance weights. They are 1 unless `thinned`.
            drawn: How many draws each proposal made for these, with those that are left out.
            group: The group that these proposals belong to.
        """
        own, totals = self.groups == group, self._drawn[group]
        for proposal, count in drawn.items():
            totals[proposal] = totals.get(proposal, 0) + count

        def intensities() -> tuple[Floats, Floats]:
            of_new = np.logaddexp(
                self._known_intensities(new), _log_intensities(totals, new.scores)
            )
            return _log_intensities(drawn, self.particles.scores[own]), of_new

        raised, logs = remember(self._search, tuple, intensities) if self._search else intensities()
        self._log_intensities[own] = np.logaddexp(self._log_intensities[own], raised)
        self.groups = np.append(self.groups, np.full(len(new), group))
        self._log_factors = np.append(self._log_factors, new.log_weights)
        self._log_intensities = np.append(self._log_intensities, logs)
        self._reweigh(new.join([self.particles, new]))

    def keep(self, rows: slice | Bools | Ints) -> None:
        """Keep only these particles, in this order. Their weights stay as they are."""
        self.particles, self.groups = self.particles[rows], self.groups[rows]
        self._log_factors = self._log_factors[rows]
        self._log_intensities = self._log_intensities[rows]

    def thin(self, rng: np.random.Generator, priorities: Floats, count: float) -> None:
        """Keep about `count` particles that stand for all, chosen by these priorities."""
        rows, probabilities = thin(rng, priorities, count)
        self.keep(rows)
        self._log_factors = self._log_factors - np.log(probabilities)
        self._reweigh(self.particles)

    def _reweigh(self, particles: P) -> None:
        self.particles = particles.reweighted(self._log_factors - self._log_intensities)

    def _known_intensities(self, particles: Particles) -> Floats:
        if not self._known_counts:
            return np.full(len(particles), -np.inf)
        return self._known.log_ratio(particles.runs.points) - math.log(len(self._drawn))


def thinned(rng: np.random.Generator, particles: P, priorities: Floats, count: float) -> P:
    """About `count` of these particles, chosen by priority, with weights that allow for it."""
    if len(particles) <= count:
        return particles
    rows, probabilities = thin(rng, priorities, count)
    return particles[rows].reweighted(particles.log_weights[rows] - np.log(probabilities))


def _log_intensities(drawn: Mapping[Proposal, float], scores: Floats) -> Floats:
    total, log_priors = np.full(len(scores), -np.inf), log_prior(scores)
    for proposal, count in drawn.items():
        if count and len(scores):
            ratios = proposal.log_density(scores) - log_priors
            total = np.logaddexp(total, math.log(count) + ratios)
    return total


class OutputStore:
    """Keeps particles' outputs on disk if they are many, as only the final draws need them."""

    def __init__(self, targets: int) -> None:
        self._targets = targets
        self._offsets: dict[int, int] = {}
        """Where each run's outputs begin in the file, by its row in the ledger."""
        self._spool: Spool | None = None

    def without_outputs(self, particles: P) -> P:
        """The particles, with their outputs stored here if there are many targets."""
        if self._targets < _FEWEST_TARGETS:
            return particles
        runs = particles.runs
        if len(runs):
            self._spool = self._spool or Spool()
            written = self._spool.write(np.ascontiguousarray(runs.outputs).data)
            offsets = range(written.start, written.stop, runs.outputs[0].nbytes)
            self._offsets.update(zip(runs.index.tolist(), offsets, strict=True))
        return replace(particles, runs=replace(runs, outputs=np.empty((len(runs), 0))))

    def with_outputs(self, particles: P) -> P:
        """The particles with their outputs again."""
        if self._spool is None:
            return particles
        outputs = np.empty((len(particles), self._targets))
        for row, index in zip(outputs, particles.runs.index.tolist(), strict=True):
            start = self._offsets[index]
            row[:] = np.frombuffer(self._spool.read(slice(start, start + row.nbytes)))
        return replace(particles, runs=replace(particles.runs, outputs=outputs))

    def keep_only(self, particles: Particles) -> None:
        """Forget all other runs."""
        if self._spool:
            self._offsets = {each: self._offsets[each] for each in particles.runs.index.tolist()}
