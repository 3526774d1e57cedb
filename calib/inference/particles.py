"""Weighted particles, which every sampler holds its state in."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.problem.search import Evaluations, Posterior, Search
from calib.stats.weighted import effective_sample_size, normalised


@dataclass(frozen=True, eq=False)
class Particles:
    """Points in normal scores, each with its run and its weight.

    Every field has one row per particle. Index the whole with a slice, a mask or positions. A
    subclass may add fields, which indexing and `join` then carry along.
    """

    scores: Floats
    runs: Evaluations
    """Where a surrogate stands in for the model, these have points but no outputs."""
    log_likelihoods: Floats
    """In ABC, the log of the kernel. It is 0 where a tolerance has accepted the run."""
    log_weights: Floats
    """They need not be normalised."""

    @staticmethod
    def unweighted(
        scores: Floats, runs: Evaluations, log_likelihoods: Floats | None = None
    ) -> "Particles":
        """Particles of equal weight, whose log-likelihoods are 0 unless they are given."""
        if log_likelihoods is None:
            log_likelihoods = np.zeros(len(scores))
        return Particles(scores, runs, log_likelihoods, np.zeros(len(scores)))

    @staticmethod
    def empty(search: Search) -> "Particles":
        """No particles, in arrays of the right widths for this search."""
        runs = search.best[:0]
        return Particles.unweighted(runs.points, runs)

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: slice | Bools | Ints) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The rows of all these, in order. Their weights must be on one scale."""
        columns: list[Any] = []
        for each in fields(cls):
            values = [getattr(part, each.name) for part in parts]
            columns.append(
                Evaluations.join(values) if each.name == "runs" else np.concatenate(values)
            )
        return cls(*columns)

    @property
    def distances(self) -> Floats:
        """Each run's distance from the targets."""
        return self.runs.distances

    @property
    def weights(self) -> Floats:
        """The weights, which sum to 1."""
        return normalised(self.log_weights)

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size."""
        return effective_sample_size(self.weights) if len(self) else 0.0

    def within(self, tolerance: float) -> Self:
        """The particles whose distance is at most this."""
        return self[self.distances <= tolerance]

    def reweighted(self, log_weights: Floats) -> Self:
        """The same particles with these weights."""
        return replace(self, log_weights=log_weights)

    def move(self, rows: Ints, new: "Particles") -> None:
        """Put new states in these rows, in place. A Markov move leaves the weights as they are."""
        self.scores[rows], self.log_likelihoods[rows] = new.scores, new.log_likelihoods
        self.runs.points[rows] = new.runs.points
        self.runs.fill(rows, new.runs)

    def posterior(self) -> Posterior:
        """The particles as a strategy's result, in the order in which they were simulated."""
        ordered = self[np.argsort(self.runs.index, kind="stable")]
        return as_posterior(ordered.runs, ordered.weights)


def as_posterior(runs: Evaluations, weights: Floats | None = None) -> Posterior:
    """These runs as posterior draws, with equal weights unless others are given."""
    if weights is None:
        weights = np.full(len(runs), 1 / len(runs))
    return Posterior(runs.points, weights, runs.outputs, runs.distances, index=runs.index)


def merge_copies(posterior: Posterior) -> tuple[Posterior, Ints]:
    """Merge the copies of each run, as resampling or a Markov chain makes them, into one draw.

    Returns:
        The posterior with the copies' weights added together, and each old row's new one.
    """
    totals = posterior.outputs.sum(axis=1, where=np.isfinite(posterior.outputs))
    keys = np.column_stack([posterior.points, posterior.distances, totals])
    _, first, rows = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    # NumPy 2.0.0 gives these an extra axis.
    rows = rows.ravel()
    if len(first) == len(keys):
        return posterior, np.arange(len(keys))
    merged = Posterior(
        points=posterior.points[first],
        weights=np.bincount(rows, posterior.weights).astype(float),
        outputs=posterior.outputs[first],
        distances=posterior.distances[first],
        index=None if posterior.index is None else posterior.index[first],
    )
    return merged, rows


def most_draws(search: Search) -> int:
    """The largest posterior that a strategy chooses by itself, so that memory stays level."""
    return min(20_000, max(500, search.batch_limit))
