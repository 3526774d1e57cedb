"""Gaussian processes that share a kernel, each with its own amplitude and size of nugget."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats
from calib.strategies.surrogates.kernel import Kernel

_FACTORS = 10.0 ** np.arange(-2, 6.1, 0.25)
"""By which an output's nugget may differ from the kernel's."""
_SLIGHT = 0.02


@dataclass(frozen=True, eq=False)
class Basis:
    """A kernel's eigenvectors at some runs, in which any size of nugget is quick to try."""

    kernel: Kernel
    places: Floats
    nuggets: Floats
    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, kernel: Kernel, inputs: Floats, misfits: Floats) -> "Basis":
        places = kernel.place(inputs)
        covariance = kernel.between(places, places)
        # Below this, rounding error would pass for signal.
        nuggets = kernel.nuggets(misfits) + 1e-13 * np.trace(covariance)
        roots = np.sqrt(nuggets)
        values, vectors = np.linalg.eigh(covariance / roots / roots[:, None])
        return cls(kernel, places, nuggets, np.maximum(values, 0), vectors / roots[:, None])

    def costs(self, outputs: Floats) -> Floats:
        """Minus the marginal log-likelihoods, but for a constant. Axes: nugget's factor, output."""
        totals = self.values + _FACTORS[:, None]
        squares = (1 / totals) @ np.square(self.vectors.T @ (outputs - outputs.mean(axis=0)))
        logs = len(outputs) * np.log(squares + 1e-300) + np.log(totals).sum(axis=1, keepdims=True)
        return np.asarray(logs / 2)


class Process:
    """Arrays of outputs have the axes (point, output)."""

    def __init__(self, basis: Basis, outputs: Floats) -> None:
        self._basis, self.kernel, self._mean = basis, basis.kernel, outputs.mean(axis=0)
        factors = _FACTORS[basis.costs(outputs).argmin(axis=0)]
        self._shrink = 1 / (basis.values[:, None] + factors)
        along = basis.vectors.T @ (outputs - self._mean)
        self.weights = basis.vectors @ (along * self._shrink)
        self.amplitudes = (np.square(along) * self._shrink).mean(axis=0)
        self.nuggets = self.amplitudes * factors * basis.nuggets.min()
        """The variance that the kernel leaves in a run that fits: noise, or else roughness."""
        precisions = np.square(basis.vectors) @ self._shrink
        self.misses = self.weights / precisions
        """Each run's output, less what the other runs predict."""
        self.miss_variances = self.amplitudes / precisions
        self._factor = float(np.median(factors))
        # The other eigenvectors are lost in the nugget, and would only slow a prediction.
        telling = basis.values > _SLIGHT * factors.min()
        self._telling = basis.vectors[:, telling], self._shrink[telling]

    def mean(self, inputs: Floats) -> Floats:
        across = self.kernel.between(self.kernel.place(inputs), self._basis.places)
        return np.asarray(self._mean + across @ self.weights)

    def predict(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The mean, and its variance without the nugget."""
        places = self.kernel.place(inputs)
        across = self.kernel.between(places, self._basis.places)
        known = np.square(across @ self._telling[0]) @ self._telling[1]
        left = np.maximum(self.kernel.at(places)[:, None] - known, 1e-14)
        return self._mean + across @ self.weights, self.amplitudes * left

    def covariance(self, inputs: Floats) -> Floats:
        """Between these points, of a typical output's mean, over its amplitude."""
        basis, places = self._basis, self.kernel.place(inputs)
        known = self.kernel.between(places, basis.places) @ basis.vectors
        known /= np.sqrt(basis.values + self._factor)
        return np.asarray(self.kernel.between(places, places) - known @ known.T)

    @property
    def noise(self) -> float:
        """A typical output's nugget, over its amplitude."""
        return self._factor * float(self._basis.nuggets.min())
