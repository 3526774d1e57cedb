"""Gaussian process regression for many outputs at once (Rasmussen and Williams 2006, MIT Press).

The covariance is a Matérn 5/2 kernel plus a linear one, in a learned metric. calib adds a nugget
that grows with a run's misfit. Runs far from the data then rule out their neighbourhood, yet are
not fitted at the expense of those near it.

Outputs share a kernel, and each has its own amplitude and size of nugget. One eigendecomposition
then serves hundreds of outputs. scikit-learn's regressor cannot do that, so the marginal likelihood
and its gradient are written here. Inputs are in the two forms of `InputScaling`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats

_MOST_TILTED = 8
"""With up to this many inputs the metric may be oblique, which suits a ridge."""
_LEAST_NUGGET = 1e-11
_MOST_WORTH = 2
"""A model's outputs are far from independent, so in the marginal likelihood they count as two."""
_SPREAD_OF_SCALES, _SPREAD_OF_LEVEL, _SPREAD_OF_TILTS = 1.5, 1.5, 1.0
"""The standard deviations of the hyperparameters' normal priors: the log inverse lengths around
their mean, that mean, and the metric's off-diagonal tilts.
"""
_EXTRAS = 4
"""The number of last hyperparameters: the logs of the linear kernel's weight, of the nugget and of
the misfit's nugget, and the misfit's power.
"""
_NUGGET_FACTORS = 10.0 ** np.arange(-2, 6.1, 0.25)
"""The factors by which an output's nugget may differ from the kernel's."""
_LEAST_EIGENVALUE = 0.02
"""A direction whose eigenvalue is less than this share of the nugget adds nothing to a variance."""


@dataclass(frozen=True, eq=False)
class MaternKernel:
    """A covariance function of `size` inputs."""

    hyperparameters: Floats
    """In order: each input's log inverse length; for each input, the weight of its logarithm in a
    blend with its plain value (see `InputScaling`); any off-diagonal tilts of the metric; and the
    `_EXTRAS`.
    """
    size: int

    @classmethod
    def first(cls, skewed: Bools, unlikely: Bools) -> "MaternKernel":
        """The kernel to start from. `unlikely` marks the inputs that the model probably ignores."""
        size = len(skewed)
        tilts = np.zeros(size * (size - 1) // 2 if size <= _MOST_TILTED else 0)
        scales = _usual_level(size) - 3.0 * unlikely
        blends = np.where(skewed, 0.9, 0.4)
        return cls(np.concatenate([scales, blends, tilts, [0, -7, -7, 1.5]]), size)

    def scaled(self, factor: float) -> "MaternKernel":
        """The same kernel with lengths that are this many times shorter."""
        shifts = math.log(factor) * (np.arange(len(self.hyperparameters)) < self.size)
        return MaternKernel(self.hyperparameters + shifts, self.size)

    @cached_property
    def _metric(self) -> Floats:
        size, tilt = self.size, np.eye(self.size)
        if len(tilts := self.hyperparameters[2 * size : -_EXTRAS]):
            tilt[np.tril_indices(size, -1)] = tilts
        return np.asarray(np.exp(self.hyperparameters[:size])[:, None] * tilt)

    @property
    def linear(self) -> float:
        """The weight of the linear kernel."""
        return math.exp(self.hyperparameters[-4])

    @property
    def nugget(self) -> float:
        """The nugget of a run that fits the data."""
        return math.exp(self.hyperparameters[-3])

    def nuggets(self, misfits: Floats) -> Floats:
        """Each run's nugget, which grows with its misfit.

        A misfit is 0 for the best runs, and about 1 for a run drawn from the prior.
        """
        return np.asarray(
            self.nugget + np.exp(self.hyperparameters[-2]) * misfits ** self.hyperparameters[-1]
        )

    def embed(self, inputs: Floats) -> Floats:
        """Turn inputs into coordinates in which the kernel is isotropic."""
        return self._blended(inputs) @ self._metric

    def covariance(self, one: Floats, other: Floats) -> Floats:
        """The covariance matrix between two sets of coordinates. It works in place, for speed."""
        products = one @ other.T
        distances = _scaled_distances(one, other, products)
        covariance = np.exp(-distances)
        distances *= 1 + distances / 3
        distances += 1
        covariance *= distances
        products *= self.linear
        covariance += products
        covariance += 1
        return np.asarray(covariance)

    def variance(self, coordinates: Floats) -> Floats:
        """The prior variance at these coordinates."""
        return np.asarray(2 + self.linear * np.square(coordinates).sum(axis=1))

    def fitted(self, inputs: Floats, values: Floats, misfits: Floats, steps: int) -> "MaternKernel":
        """Maximise the hyperparameters' posterior by L-BFGS-B, starting from this kernel.

        `values` must be centred, and `steps` limits the optimiser's iterations.
        """
        from scipy.optimize import minimize

        size, tilts = self.size, len(self.hyperparameters) - 2 * self.size - _EXTRAS
        bounds = [(-9.0, 3.5)] * size + [(0.0, 1.0)] * size + [(-20.0, 20.0)] * tilts
        bounds += [(-6, 8), (math.log(_LEAST_NUGGET), 3), (math.log(_LEAST_NUGGET), 3), (0.5, 4)]
        found = minimize(
            lambda hyperparameters: MaternKernel(hyperparameters, size)._cost(
                inputs, values, misfits
            ),
            self.hyperparameters,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": steps, "maxiter": steps, "ftol": 1e-5, "maxcor": 20},
        )
        return MaternKernel(found.x, size)

    def sensitivities(self, inputs: Floats, weights: Floats) -> Floats:
        """How much each output varies along each input. Axes: output, input.

        `weights` are the outputs times the inverse covariance.
        """
        coordinates = self.embed(inputs)
        distances = _scaled_distances(coordinates, coordinates, coordinates @ coordinates.T)
        slopes = (1 + distances) * np.exp(-distances) * (5 / 3)
        pulled, found = weights * (slopes @ weights), []
        for column in coordinates.T:
            along = weights * column[:, None]
            bent = np.einsum("nt,nt->t", along, slopes @ along) - column**2 @ pulled
            found.append(bent + self.linear * along.sum(axis=0) ** 2)
        return np.column_stack(found)

    def _blended(self, inputs: Floats) -> Floats:
        blends = self.hyperparameters[self.size : 2 * self.size]
        return np.asarray(inputs[0] + blends * (inputs[1] - inputs[0]))

    def _cost(self, inputs: Floats, values: Floats, misfits: Floats) -> tuple[float, Floats]:
        """Minus the hyperparameters' log posterior, divided by the runs, and its gradient.

        Each output's amplitude is profiled out.
        """
        from scipy.linalg import lapack

        (count, outputs), size = values.shape, self.size
        blended = self._blended(inputs)
        coordinates = blended @ self._metric
        products = coordinates @ coordinates.T
        distances = _scaled_distances(coordinates, coordinates, products)
        decay, nuggets = np.exp(-distances), self.nuggets(misfits)
        covariance = (1 + distances * (1 + distances / 3)) * decay + self.linear * products + 1
        covariance.flat[:: count + 1] += nuggets + 1e-13 * np.trace(covariance)
        root, failed = lapack.dpotrf(covariance, lower=True)
        if failed:
            return 1e6, np.zeros(len(self.hyperparameters))
        weights = lapack.dpotrs(root, values, lower=True)[0]
        variances = np.einsum("nt,nt->t", values, weights) / count + 1e-300
        cost = count / 2 * np.log(variances).mean() + np.log(root.diagonal()).sum()
        inverse = lapack.dpotri(root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        weights /= np.sqrt(variances * outputs)
        # This is twice the cost's derivative with respect to each entry of the covariance.
        derivative = inverse - weights @ weights.T
        slopes = derivative * (1 + distances) * decay * (5 / 3)
        by_coordinate = (slopes + self.linear * derivative) @ coordinates - slopes.sum(axis=1)[
            :, None
        ] * coordinates
        by_metric, scales = blended.T @ by_coordinate, self.hyperparameters[:size]
        own, far = derivative.diagonal() / 2, nuggets - self.nugget
        tilts = self.hyperparameters[2 * size : -_EXTRAS]
        gradient = np.concatenate(
            [
                (by_metric * self._metric).sum(axis=1),
                ((by_coordinate @ self._metric.T) * (inputs[1] - inputs[0])).sum(axis=0),
                (np.exp(scales)[:, None] * by_metric)[np.tril_indices(size, -1)][: len(tilts)],
                [
                    self.linear * np.vdot(derivative, products) / 2,
                    self.nugget * own.sum(),
                    own @ far,
                    own @ (far * np.log(misfits + 1e-300)),
                ],
            ]
        )
        independent = min(outputs, _MOST_WORTH)
        level = (scales.mean() - _usual_level(size)) / _SPREAD_OF_LEVEL
        apart = (scales - scales.mean()) / _SPREAD_OF_SCALES
        prior = (level**2 + apart @ apart + tilts @ tilts / _SPREAD_OF_TILTS**2) / 2
        gradient *= independent
        gradient[:size] += level / _SPREAD_OF_LEVEL / size + apart / _SPREAD_OF_SCALES
        gradient[2 * size : -_EXTRAS] += tilts / _SPREAD_OF_TILTS**2
        return (independent * cost + prior) / (independent * count), gradient / (
            independent * count
        )


def _usual_level(size: int) -> float:
    """The log inverse length at which two draws from the prior are well correlated."""
    return math.log(0.35 / math.sqrt(size))


def _scaled_distances(one: Floats, other: Floats, products: Floats) -> Floats:
    """Distances times the root of 5, as Matérn's formula has them."""
    squares = products * -10
    squares += 5 * np.square(one).sum(axis=1)[:, None]
    squares += 5 * np.square(other).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(squares, 0, out=squares), out=squares))


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """A kernel's eigendecomposition at some runs, in which any nugget is quick to try."""

    kernel: MaternKernel
    coordinates: Floats
    nuggets: Floats
    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, kernel: MaternKernel, inputs: Floats, misfits: Floats) -> "Eigenbasis":
        """Decompose the covariance at these runs, each scaled by the root of its own nugget."""
        coordinates = kernel.embed(inputs)
        covariance = kernel.covariance(coordinates, coordinates)
        # Below this, rounding error would pass for signal.
        nuggets = kernel.nuggets(misfits) + 1e-13 * np.trace(covariance)
        roots = np.sqrt(nuggets)
        values, vectors = np.linalg.eigh(covariance / roots / roots[:, None])
        return cls(kernel, coordinates, nuggets, np.maximum(values, 0), vectors / roots[:, None])

    def costs(self, outputs: Floats) -> Floats:
        """Minus the marginal log-likelihoods, but for a constant. Axes: nugget's factor, output."""
        totals = self.values + _NUGGET_FACTORS[:, None]
        squares = (1 / totals) @ np.square(self.vectors.T @ (outputs - outputs.mean(axis=0)))
        logs = len(outputs) * np.log(squares + 1e-300) + np.log(totals).sum(axis=1, keepdims=True)
        return np.asarray(logs / 2)


class GaussianProcess:
    """The posterior process of some outputs. Arrays of outputs have the axes (point, output)."""

    def __init__(self, basis: Eigenbasis, outputs: Floats) -> None:
        self._basis, self.kernel, self._mean = basis, basis.kernel, outputs.mean(axis=0)
        factors = _NUGGET_FACTORS[basis.costs(outputs).argmin(axis=0)]
        self._shrink = 1 / (basis.values[:, None] + factors)
        along = basis.vectors.T @ (outputs - self._mean)
        self.weights = basis.vectors @ (along * self._shrink)
        self.amplitudes = (np.square(along) * self._shrink).mean(axis=0)
        self.nuggets = self.amplitudes * factors * basis.nuggets.min()
        """The variance that the kernel leaves in a run that fits: noise, or else roughness."""
        precisions = np.square(basis.vectors) @ self._shrink
        self.residuals = self.weights / precisions
        """The leave-one-out residuals: each run's output, less what the other runs predict."""
        self.residual_variances = self.amplitudes / precisions
        self._factor = float(np.median(factors))
        # The other eigenvectors are lost in the nugget, and would only slow a prediction.
        leading = basis.values > _LEAST_EIGENVALUE * factors.min()
        self._leading = basis.vectors[:, leading], self._shrink[leading]

    def mean(self, inputs: Floats) -> Floats:
        """The posterior mean at these inputs."""
        across = self.kernel.covariance(self.kernel.embed(inputs), self._basis.coordinates)
        return np.asarray(self._mean + across @ self.weights)

    def predict(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The posterior mean, and its variance without the nugget."""
        coordinates = self.kernel.embed(inputs)
        across = self.kernel.covariance(coordinates, self._basis.coordinates)
        known = np.square(across @ self._leading[0]) @ self._leading[1]
        left = np.maximum(self.kernel.variance(coordinates)[:, None] - known, 1e-14)
        return self._mean + across @ self.weights, self.amplitudes * left

    def covariance(self, inputs: Floats) -> Floats:
        """The posterior covariance between these inputs, for a typical output of amplitude 1."""
        basis, coordinates = self._basis, self.kernel.embed(inputs)
        known = self.kernel.covariance(coordinates, basis.coordinates) @ basis.vectors
        known /= np.sqrt(basis.values + self._factor)
        return np.asarray(self.kernel.covariance(coordinates, coordinates) - known @ known.T)

    @property
    def noise(self) -> float:
        """A typical output's nugget, over its amplitude."""
        return self._factor * float(self._basis.nuggets.min())
