"""Where IMABC draws next. Everything here is in normal scores."""

import math
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.problem.proposal_record import ProposalRecord
from calib.stats.mixture import NARROWEST, log_prior


@dataclass(frozen=True, eq=False)
class Hypercube:
    """The prior, drawn as a Latin hypercube."""

    dimension: int

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        from scipy.special import ndtri

        cells = rng.permuted(np.tile(np.arange(count)[:, None], self.dimension), axis=0)
        unit = (cells + rng.random(cells.shape)) / count
        return np.asarray(ndtri(np.clip(unit, 2.0**-53, 1 - 2.0**-53)))

    def log_density(self, scores: Floats) -> Floats:
        return log_prior(scores)

    def as_draws(self) -> ProposalRecord:
        return ProposalRecord()


@dataclass(frozen=True, eq=False)
class Normals:
    """A normal distribution around each centre, each with the same share of the draws."""

    centres: Floats
    roots: Floats
    """Cholesky factors of the covariances. Axes: centre, row, column."""

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        # Shuffled, so that a batch that a limit cuts short is still a sample of the whole.
        owners = rng.permutation(np.resize(rng.permutation(len(self.centres)), count))
        scores = rng.standard_normal((count, self.centres.shape[1]))
        for owner, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            scores[owners == owner] = centre + scores[owners == owner] @ root.T
        return scores

    def log_density(self, scores: Floats) -> Floats:
        total = np.full(len(scores), -np.inf)
        for centre, root in zip(self.centres, self.roots, strict=True):
            standard = (scores - centre) @ np.linalg.inv(root).T
            total = np.logaddexp(total, log_prior(standard) - np.log(np.diag(root)).sum())
        return np.asarray(total - math.log(len(self.centres)))

    def as_draws(self) -> ProposalRecord:
        return ProposalRecord(
            np.full(len(self.centres), 1 / len(self.centres)), self.centres, self.roots
        )


def choose_centres(distances: Floats, weights: Floats, count: int, finished: bool) -> Ints:
    """The closest draws; or, at the end, the heaviest, where the sample is thinnest."""
    lopsided = finished and weights.max() >= 10 / len(weights)
    return np.argsort(-weights if lopsided else distances, kind="stable")[:count]


def normals_around(scores: Floats, centres: Ints, neighbours: int) -> Normals:
    """Each centre takes the covariance of its nearest draws. A prior's spread is 1 in scores."""
    dimension = scores.shape[1]
    if len(scores) < neighbours:
        return Normals(scores[centres], np.tile(np.eye(dimension) / 2, (len(centres), 1, 1)))
    count, roots = max(neighbours, len(scores) // len(centres)), []
    for centre in scores[centres]:
        nearest = np.argpartition(np.square(scores - centre).sum(axis=1), count - 1)[:count]
        covariance = np.atleast_2d(np.cov(scores[nearest], rowvar=False))
        variances = np.diag(covariance)
        if count <= dimension + 1:
            covariance = np.diag(variances)
        roots.append(np.linalg.cholesky(covariance + np.diag(1e-12 * variances + NARROWEST**2)))
    return Normals(scores[centres], np.array(roots))
