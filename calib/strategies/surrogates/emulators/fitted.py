"""An emulator of all of a model's outputs, and the likelihood that allows for its errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Floats, Ints
from calib.inference.surrogate.gaussian_process import Eigenbasis, GaussianProcess, MaternKernel
from calib.inference.surrogate.inputs import InputScaling
from calib.inference.surrogate.success import SuccessClassifier
from calib.strategies.surrogates.emulators.links import Links
from calib.strategies.surrogates.emulators.misfit import Misfit

_MOST_FACTORS = 8
"""The most common factors in the correlation between the outputs' errors."""
_LEAST_OWN = 0.01
"""The share of an output's error that is taken to be its own, however alike the errors seem."""
_LEAST_LOG_SUCCESS = -8.0
"""An optimistic search takes the log probability of success to be at least this."""
_CELLS_AT_ONCE = 150_000


@dataclass(frozen=True, eq=False)
class OutputGroup:
    """Outputs that share a kernel, with their `values` at the fitted runs."""

    columns: Ints
    kernel: MaternKernel
    inputs: Floats
    misfits: Floats
    values: Floats

    @cached_property
    def process(self) -> GaussianProcess:
        """Their posterior process. It is fitted on first use, which in a replay may never come."""
        return GaussianProcess(Eigenbasis.of(self.kernel, self.inputs, self.misfits), self.values)


@dataclass(frozen=True, eq=False)
class FittedEmulator:
    """Means, variances and residuals are on the scales of the `links`. Axes: point, output."""

    inputs: InputScaling
    misfit: Misfit
    links: Links
    groups: Sequence[OutputGroup]
    constants: Floats
    """The values of the outputs that are in no group. It is NaN for those that some run lacks."""
    near: Ints
    """Which of the fitted runs came closest to the data. The errors are measured on these."""
    noisy: bool
    real_noise: bool
    """Whether the data have the model's noise too."""
    success: SuccessClassifier | None
    """It is None if any failures follow no pattern."""

    @cached_property
    def standardised_residuals(self) -> Floats:
        """The near runs' leave-one-out residuals, in predicted standard deviations."""
        scores = np.zeros((len(self.near), len(self.constants)))
        for each in self.groups:
            misses, variances = each.process.residuals, each.process.residual_variances
            scores[:, each.columns] = misses[self.near] / np.sqrt(variances[self.near])
        return scores

    def correlated_errors(self, rng: np.random.Generator, count: int) -> Floats:
        """Standard normal errors for so many points, correlated between outputs as the runs' are.

        They are random sums of the runs' own residuals.
        """
        residuals = self.standardised_residuals
        residuals = residuals / (np.linalg.norm(residuals, axis=0) + 1e-300)
        return np.asarray(rng.standard_normal((count, len(residuals))) @ residuals)

    @cached_property
    def inflation(self) -> Floats:
        """The factor on each output's variances that makes them agree with those residuals."""
        squares = np.square(self.standardised_residuals).sum(axis=0)
        return np.asarray(np.maximum((squares + 2) / (len(self.near) + 2), 0 if self.noisy else 1))

    @cached_property
    def nuggets(self) -> Floats:
        """The variance that the kernel leaves in each output: noise, or else roughness."""
        nuggets = np.zeros(len(self.constants))
        for each in self.groups:
            nuggets[each.columns] = each.process.nuggets
        return nuggets * self.inflation

    @property
    def noise(self) -> Floats:
        """Each output's variance from one seed to another."""
        return self.nuggets if self.noisy else np.zeros(len(self.nuggets))

    @property
    def noise_to_errors(self) -> Floats:
        """Each compared output's standard deviation between seeds, over its target's error."""
        errors = self.misfit.typical_errors * self.slopes
        return np.asarray(np.sqrt(self.noise / errors**2)[self.misfit.compared])

    def means(self, points: Floats) -> Floats:
        """The emulator's means, which are quicker to compute without their variances."""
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
        # The mean of a logarithm is not the logarithm of the mean, so this averages over the noise
        # by three-point Gauss-Hermite quadrature.
        reach = np.sqrt(3 * self.noise)
        sides = self.links.inverse(means + reach) + self.links.inverse(means - reach)
        return self.misfit.possible((4 * self.links.inverse(means) + sides) / 6)

    def expected(self, points: Floats) -> Floats:
        """The model's expected outputs at these points."""
        return self.outputs(self.means(points))

    def log_success(self, points: Floats) -> Floats:
        """The log probability that a run at each point gives outputs."""
        return (
            self.success.log_chance(self.inputs(points)) if self.success else np.zeros(len(points))
        )

    def log_likelihood(
        self, points: Floats, optimism: float = 0.0, given: tuple[Floats, Floats] | None = None
    ) -> Floats:
        """The log-likelihood, averaged over the emulator's errors, times the chance of success.

        The average is by Laplace's method: the outputs move towards the data as far as their errors
        make worth while. Where the errors are large, a fit is possible but improbable.

        Args:
            points: Where to evaluate it.
            optimism: From 0 to 1, how much of that improbability to ignore, so as to explore.
            given: Means and variances to use in place of what `predict` gives.
        """
        means, variances = given or self.predict(points)
        parts = [
            self._deviance(points[rows], means[rows], variances[rows], optimism)
            for rows in self._parts(len(points))
        ]
        success = self.log_success(points)
        if optimism:
            success = np.maximum(success, _LEAST_LOG_SUCCESS)
        return np.concatenate(parts) / -2 + success

    def implausibility(self, points: Floats, outputs: Floats, variances: Floats) -> Floats:
        """Each output's residual over the root of all its variances, or 0 if it has no target.

        The variances of the data and of the model's noise are added to the emulator's `variances`.
        """
        gaps = self.links(outputs) - self._observed
        with np.errstate(all="ignore"):
            inverse = self.misfit.residuals(points, outputs) ** -2.0
            found = (inverse + (variances + self.noise) / gaps**2) ** -0.5
        return np.where(self.misfit.compared, np.nan_to_num(found), 0)

    def _gaps(self, points: Floats, outputs: Floats) -> tuple[Floats, Floats]:
        """These outputs' differences from the data, and the data's variances that go with them."""
        misfit = self.misfit
        gaps = self.links(outputs) - self._observed
        local = np.square(misfit.errors(points) * self.slopes)
        # A likelihood is normal only near its peak. This variance gives its value farther off.
        errors = (gaps**2 + local) / (np.square(misfit.residuals(points, outputs)) + 1)
        return gaps[:, misfit.compared], errors[:, misfit.compared]

    def _deviance(
        self, points: Floats, means: Floats, variances: Floats, optimism: float
    ) -> Floats:
        outputs, compared = self.outputs(means), self.misfit.compared
        gaps, errors = self._gaps(points, outputs)
        variances = (variances + self.noise if self.real_noise else variances)[:, compared]
        loadings, own = self._factors
        totals = errors + own * variances
        pulls, volumes = gaps / totals, np.log(totals / errors).sum(axis=1)
        if rank := loadings.shape[1]:
            # Woodbury's identity takes in the errors that the outputs share.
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
        return np.asarray(deviances + shift_penalty + (1 - optimism) * volumes)

    @cached_property
    def _observed(self) -> Floats:
        return self.links(self.misfit.observed)

    @cached_property
    def slopes(self) -> Floats:
        """Each link's slope, over one error from the observed value.

        The slope at the value itself would not do, since a logarithm is steep at 0.
        """
        observed, errors = self.misfit.observed, self.misfit.typical_errors
        away = np.where(observed < self.links.centres, -errors, errors)
        return np.asarray((self.links(observed + away) - self._observed) / away)

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """A factor model of the errors' correlation: loadings, and each output's own variance."""
        scores = self.standardised_residuals[:, self.misfit.compared]
        lengths = np.linalg.norm(scores, axis=0)
        _, sizes, axes = np.linalg.svd(scores / np.where(lengths, lengths, 1), full_matrices=False)
        rank = max(min(_MOST_FACTORS, len(sizes) - 1, len(scores) // 3), 0)
        # Chance gives eigenvalues up to this multiple of the rest (Marchenko and Pastur 1967).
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
        """Slices of the points that are small enough to stay in the processor's cache."""
        runs = max((len(each.process.weights) for each in self.groups), default=1)
        step = max(_CELLS_AT_ONCE // max(runs, len(self.constants)), 200)
        return (slice(start, start + step) for start in range(0, count, step))


def _solve(matrices: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """Solve many small positive definite systems, and give their log determinants too."""
    roots = np.linalg.cholesky(np.nan_to_num(matrices))
    found, size = vectors.copy(), vectors.shape[1]
    for row in range(size):
        found[:, row] -= np.einsum("nk,nk->n", roots[:, row, :row], found[:, :row])
        found[:, row] /= roots[:, row, row]
    for row in reversed(range(size)):
        found[:, row] -= np.einsum("nk,nk->n", roots[:, row + 1 :, row], found[:, row + 1 :])
        found[:, row] /= roots[:, row, row]
    return found, 2 * np.log(np.einsum("nkk->nk", roots)).sum(axis=1)
