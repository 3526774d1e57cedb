"""An emulator of all of a model's outputs, and the likelihood that allows for its errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Floats, Ints
from calib.strategies.surrogates.inputs import Inputs
from calib.strategies.surrogates.links import Links
from calib.strategies.surrogates.misfit import Misfit
from calib.strategies.surrogates.process import Process
from calib.strategies.surrogates.success import Success

_MOST_FACTORS = 8
_LEAST_OWN = 0.01
"""The share of an output's error that is taken to be its own, however alike the errors seem."""
_LEAST_HOPE = -8.0
"""The log chance of success below which failures nearby cannot put a hopeful search."""
_CELLS_AT_ONCE = 150_000


@dataclass(frozen=True, eq=False)
class Group:
    columns: Ints
    process: Process


@dataclass(frozen=True, eq=False)
class Emulation:
    """Means, variances and misses are on the links' scales. Axes: point, output."""

    inputs: Inputs
    misfit: Misfit
    links: Links
    groups: Sequence[Group]
    constants: Floats
    """The outputs that are in no group: NaN for those that some run lacks."""
    near: Ints
    """The rows, of those that were fitted, that came closest to the data."""
    noisy: bool
    real_noise: bool
    """Whether the data have the model's noise too."""
    success: Success | None
    """None if any failures follow no pattern."""

    @cached_property
    def scores(self) -> Floats:
        """The near runs' misses when each is left out, in predicted standard deviations."""
        scores = np.zeros((len(self.near), len(self.constants)))
        for each in self.groups:
            misses, variances = each.process.misses, each.process.miss_variances
            scores[:, each.columns] = misses[self.near] / np.sqrt(variances[self.near])
        return scores

    @cached_property
    def inflation(self) -> Floats:
        """What each output's variances are multiplied by, to agree with those misses."""
        squares = np.square(self.scores).sum(axis=0)
        return np.asarray(np.maximum((squares + 2) / (len(self.near) + 2), 0 if self.noisy else 1))

    @cached_property
    def nuggets(self) -> Floats:
        nuggets = np.zeros(len(self.constants))
        for each in self.groups:
            nuggets[each.columns] = each.process.nuggets
        return nuggets * self.inflation

    @property
    def noise(self) -> Floats:
        """The variance from one seed to another."""
        return self.nuggets * self.noisy

    def means(self, points: Floats) -> Floats:
        means = np.tile(self.constants, (len(points), 1))
        for rows in self._parts(len(points)):
            inputs = self.inputs(points[rows])
            for each in self.groups:
                means[rows, each.columns] = each.process.mean(inputs)
        return means

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The means, and the variances of their errors."""
        means = np.tile(self.constants, (len(points), 1))
        variances = np.zeros(means.shape)
        for rows in self._parts(len(points)):
            inputs = self.inputs(points[rows])
            for each in self.groups:
                means[rows, each.columns], variances[rows, each.columns] = each.process.predict(
                    inputs
                )
        return means, variances * self.inflation + (self.nuggets - self.noise)

    def outputs(self, means: Floats) -> Floats:
        """The model's expected outputs, on the scale of the observed values."""
        if not self.noisy or self.real_noise:
            return self.misfit.possible(self.links.inverse(means))
        # The mean of a logarithm is not the logarithm of the mean.
        reach = np.sqrt(3 * self.noise)
        sides = self.links.inverse(means + reach) + self.links.inverse(means - reach)
        return self.misfit.possible((4 * self.links.inverse(means) + sides) / 6)

    def expected(self, points: Floats) -> Floats:
        return self.outputs(self.means(points))

    def log_success(self, points: Floats) -> Floats:
        return (
            self.success.log_chance(self.inputs(points)) if self.success else np.zeros(len(points))
        )

    def log_likelihood(
        self, points: Floats, hope: float = 0.0, given: tuple[Floats, Floats] | None = None
    ) -> Floats:
        """Averaged over the emulator's errors by Laplace's method, times the chance of success.

        The outputs move towards the data as far as those errors make worth while. Where the errors
        are large a fit is possible but improbable, and a `hope` of 1 ignores the improbability.
        `given` replaces what `predict` gives.
        """
        means, variances = given or self.predict(points)
        parts = [
            self._deviance(points[rows], means[rows], variances[rows], hope)
            for rows in self._parts(len(points))
        ]
        success = self.log_success(points)
        if hope:
            success = np.maximum(success, _LEAST_HOPE)
        return np.concatenate(parts) / -2 + success

    def implausibility(self, points: Floats, outputs: Floats, variances: Floats) -> Floats:
        """Each output's miss of its target, over the root of all the variances; 0 if it has none.

        The data's and the model's own are added to `variances`.
        """
        gaps = self.links(outputs) - self._observed
        with np.errstate(all="ignore"):
            inverse = self.misfit.residuals(points, outputs) ** -2.0
            found = (inverse + (variances + self.noise) / gaps**2) ** -0.5
        return np.where(self.misfit.compared, np.nan_to_num(found), 0)

    def _gaps(self, points: Floats, outputs: Floats) -> tuple[Floats, Floats]:
        """These outputs' misses of the data, and the data's variances that go with them."""
        misfit = self.misfit
        gaps = self.links(outputs) - self._observed
        local = np.square(misfit.errors(points) * self.slopes)
        # A likelihood is normal only near its peak. This variance gives its value farther off.
        errors = (gaps**2 + local) / (np.square(misfit.residuals(points, outputs)) + 1)
        return gaps[:, misfit.compared], errors[:, misfit.compared]

    def _deviance(self, points: Floats, means: Floats, variances: Floats, hope: float) -> Floats:
        outputs, compared = self.outputs(means), self.misfit.compared
        gaps, errors = self._gaps(points, outputs)
        variances = (variances + self.noise * self.real_noise)[:, compared]
        loadings, own = self._factors
        totals = errors + own * variances
        pulls, volumes = gaps / totals, np.log(totals / errors).sum(axis=1)
        if rank := loadings.shape[1]:
            # Woodbury's identity, for errors that the outputs share.
            pairs = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
            inner = ((variances / totals) @ pairs).reshape(-1, rank, rank) + np.eye(rank)
            sizes = np.sqrt(variances)
            shared, log_determinants = _solve(inner, (pulls * sizes) @ loadings)
            pulls -= sizes * (shared @ loadings.T) / totals
            volumes += log_determinants
        shift_penalty = (pulls * (gaps - errors * pulls)).sum(axis=1)
        moved = self.links[compared.nonzero()[0]].inverse(self._observed[compared] + errors * pulls)
        outputs[:, compared] = moved
        deviances = self.misfit.deviance(points, self.misfit.possible(outputs))
        return np.asarray(deviances + shift_penalty + (1 - hope) * volumes)

    @cached_property
    def _observed(self) -> Floats:
        return self.links(self.misfit.observed)

    @cached_property
    def slopes(self) -> Floats:
        """The links', over an error from each observed value, as a logarithm is steep at 0."""
        observed, errors = self.misfit.observed, self.misfit.typical_errors
        away = np.where(observed < self.links.centres, -errors, errors)
        return np.asarray((self.links(observed + away) - self._observed) / away)

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """The errors' correlation as a few shared factors, and each output's own variance."""
        scores = self.scores[:, self.misfit.compared]
        lengths = np.linalg.norm(scores, axis=0)
        _, sizes, axes = np.linalg.svd(scores / np.where(lengths, lengths, 1), full_matrices=False)
        rank = max(min(_MOST_FACTORS, len(sizes) - 1, len(scores) // 3), 0)
        # Chance gives eigenvalues up to this multiple of the rest (Marchenko and Pastur).
        edge = (1 + np.sqrt(scores.shape[1] / len(scores))) ** 2
        while (
            rank
            and sizes[rank - 1] ** 2 * (scores.shape[1] - rank) < edge * sizes[rank:] @ sizes[rank:]
        ):
            rank -= 1
        rest = np.square(sizes[rank:]).sum() / max(scores.shape[1] - rank, 1)
        loadings = axes[:rank].T * np.sqrt(np.maximum(sizes[:rank] ** 2 - rest, 0))
        return loadings, np.maximum(1 - np.square(loadings).sum(axis=1), _LEAST_OWN)

    def _parts(self, count: int) -> Iterator[slice]:
        runs = max((len(each.process.weights) for each in self.groups), default=1)
        step = max(_CELLS_AT_ONCE // max(runs, len(self.constants)), 200)
        return (slice(start, start + step) for start in range(0, count, step))


def _solve(matrices: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """For many small positive definite systems: their solutions, and log determinants."""
    roots = np.linalg.cholesky(np.nan_to_num(matrices))
    found, size = vectors.copy(), vectors.shape[1]
    for row in range(size):
        found[:, row] -= np.einsum("nk,nk->n", roots[:, row, :row], found[:, :row])
        found[:, row] /= roots[:, row, row]
    for row in reversed(range(size)):
        found[:, row] -= np.einsum("nk,nk->n", roots[:, row + 1 :, row], found[:, row + 1 :])
        found[:, row] /= roots[:, row, row]
    return found, 2 * np.log(np.einsum("nkk->nk", roots)).sum(axis=1)
