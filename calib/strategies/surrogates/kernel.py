"""A Gaussian process's covariance, fitted by the marginal likelihood of several outputs.

It is a Matérn 5/2 kernel and a linear one, in a metric that is learned, with a nugget that grows
with a run's misfit. Runs far from the data then rule out their neighbourhood, yet are not fitted
at the expense of those near it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats

_MOST_TILTED = 8
"""With up to so many inputs the metric may be oblique, which suits a ridge."""
_LEAST_NUGGET = 1e-11
_MOST_WORTH = 2
"""Outputs of one model are far from independent, and count as no more than so many."""
_SPREAD_OF_SCALES, _SPREAD_OF_LEVEL, _SPREAD_OF_TILTS = 1.5, 1.5, 1.0
_EXTRAS = 4
"""The linear kernel's weight, the nugget, the misfit's nugget and the misfit's power."""


@dataclass(frozen=True, eq=False)
class Kernel:
    settings: Floats
    """Each input's log inverse length, its share of the second form, any tilts, and the extras."""
    size: int

    @classmethod
    def first(cls, skewed: Bools, unlikely: Bools) -> "Kernel":
        """`unlikely` are inputs that the model probably ignores."""
        size = len(skewed)
        tilts = np.zeros(size * (size - 1) // 2 if size <= _MOST_TILTED else 0)
        scales = _usual_level(size) - 3.0 * unlikely
        blends = np.where(skewed, 0.9, 0.4)
        return cls(np.concatenate([scales, blends, tilts, [0, -7, -7, 1.5]]), size)

    def scaled(self, factor: float) -> "Kernel":
        """With lengths that are this many times shorter."""
        shifts = math.log(factor) * (np.arange(len(self.settings)) < self.size)
        return Kernel(self.settings + shifts, self.size)

    @cached_property
    def _metric(self) -> Floats:
        size, tilt = self.size, np.eye(self.size)
        if len(tilts := self.settings[2 * size : -_EXTRAS]):
            tilt[np.tril_indices(size, -1)] = tilts
        return np.asarray(np.exp(self.settings[:size])[:, None] * tilt)

    @property
    def linear(self) -> float:
        return math.exp(self.settings[-4])

    @property
    def nugget(self) -> float:
        """That of a run which fits."""
        return math.exp(self.settings[-3])

    def nuggets(self, misfits: Floats) -> Floats:
        """`misfits` are 0 for the runs that fit best, and 1 for a typical run from the prior."""
        return np.asarray(self.nugget + np.exp(self.settings[-2]) * misfits ** self.settings[-1])

    def place(self, inputs: Floats) -> Floats:
        """Coordinates in which the kernel is alike in every direction."""
        return self._blended(inputs) @ self._metric

    def between(self, one: Floats, other: Floats) -> Floats:
        """The covariance of two sets of places."""
        products = one @ other.T
        gaps = _gaps(one, other, products)
        covariance = np.exp(-gaps)
        gaps *= 1 + gaps / 3
        gaps += 1
        covariance *= gaps
        products *= self.linear
        covariance += products
        covariance += 1
        return np.asarray(covariance)

    def at(self, places: Floats) -> Floats:
        return np.asarray(2 + self.linear * np.square(places).sum(axis=1))

    def fitted(self, inputs: Floats, values: Floats, misfits: Floats, steps: int) -> "Kernel":
        """After so many steps of a search that starts from this one. `values` are centred."""
        from scipy.optimize import minimize

        size, tilts = self.size, len(self.settings) - 2 * self.size - _EXTRAS
        bounds = [(-9.0, 3.5)] * size + [(0.0, 1.0)] * size + [(-20.0, 20.0)] * tilts
        bounds += [(-6, 8), (math.log(_LEAST_NUGGET), 3), (math.log(_LEAST_NUGGET), 3), (0.5, 4)]
        found = minimize(
            lambda settings: Kernel(settings, size)._cost(inputs, values, misfits),
            self.settings,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": steps, "maxiter": steps, "ftol": 1e-5, "maxcor": 20},
        )
        return Kernel(found.x, size)

    def strains(self, inputs: Floats, weights: Floats) -> Floats:
        """How much each output varies along each input. Axes: output, input.

        `weights` are the outputs times the inverse covariance.
        """
        places = self.place(inputs)
        gaps = _gaps(places, places, places @ places.T)
        slopes = (1 + gaps) * np.exp(-gaps) * (5 / 3)
        pulled, found = weights * (slopes @ weights), []
        for column in places.T:
            along = weights * column[:, None]
            bent = np.einsum("nt,nt->t", along, slopes @ along) - column**2 @ pulled
            found.append(bent + self.linear * along.sum(axis=0) ** 2)
        return np.column_stack(found)

    def _blended(self, inputs: Floats) -> Floats:
        blends = self.settings[self.size : 2 * self.size]
        return np.asarray(inputs[0] + blends * (inputs[1] - inputs[0]))

    def _cost(self, inputs: Floats, values: Floats, misfits: Floats) -> tuple[float, Floats]:
        """Minus the log posterior of the settings for each run, and its gradient."""
        from scipy.linalg import lapack

        (count, outputs), size = values.shape, self.size
        blended = self._blended(inputs)
        places = blended @ self._metric
        products = places @ places.T
        gaps = _gaps(places, places, products)
        decay, nuggets = np.exp(-gaps), self.nuggets(misfits)
        covariance = (1 + gaps * (1 + gaps / 3)) * decay + self.linear * products + 1
        covariance.flat[:: count + 1] += nuggets + 1e-13 * np.trace(covariance)
        root, failed = lapack.dpotrf(covariance, lower=True)
        if failed:
            return 1e6, np.zeros(len(self.settings))
        weights = lapack.dpotrs(root, values, lower=True)[0]
        variances = np.einsum("nt,nt->t", values, weights) / count + 1e-300
        cost = count / 2 * np.log(variances).mean() + np.log(root.diagonal()).sum()
        inverse = lapack.dpotri(root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        weights /= np.sqrt(variances * outputs)
        # Twice the cost's derivative by each covariance.
        pull = inverse - weights @ weights.T
        slopes = pull * (1 + gaps) * decay * (5 / 3)
        by_place = (slopes + self.linear * pull) @ places - slopes.sum(axis=1)[:, None] * places
        by_metric, scales = blended.T @ by_place, self.settings[:size]
        own, far = pull.diagonal() / 2, nuggets - self.nugget
        tilts = self.settings[2 * size : -_EXTRAS]
        gradient = np.concatenate(
            [
                (by_metric * self._metric).sum(axis=1),
                ((by_place @ self._metric.T) * (inputs[1] - inputs[0])).sum(axis=0),
                (np.exp(scales)[:, None] * by_metric)[np.tril_indices(size, -1)][: len(tilts)],
                [
                    self.linear * np.vdot(pull, products) / 2,
                    self.nugget * own.sum(),
                    own @ far,
                    own @ (far * np.log(misfits + 1e-300)),
                ],
            ]
        )
        worth = min(outputs, _MOST_WORTH)
        level = (scales.mean() - _usual_level(size)) / _SPREAD_OF_LEVEL
        apart = (scales - scales.mean()) / _SPREAD_OF_SCALES
        prior = (level**2 + apart @ apart + tilts @ tilts / _SPREAD_OF_TILTS**2) / 2
        gradient *= worth
        gradient[:size] += level / _SPREAD_OF_LEVEL / size + apart / _SPREAD_OF_SCALES
        gradient[2 * size : -_EXTRAS] += tilts / _SPREAD_OF_TILTS**2
        return (worth * cost + prior) / (worth * count), gradient / (worth * count)


def _usual_level(size: int) -> float:
    """The log inverse length at which two draws from the prior are well correlated."""
    return math.log(0.35 / math.sqrt(size))


def _gaps(one: Floats, other: Floats, products: Floats) -> Floats:
    """Distances times the root of 5, as Matérn's formula has them."""
    squares = products * -10
    squares += 5 * np.square(one).sum(axis=1)[:, None]
    squares += 5 * np.square(other).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(squares, 0, out=squares), out=squares))
