"""Small multilayer perceptrons, many at once, in NumPy.

They are written here because scikit-learn's cannot give the derivatives by their inputs, nor go on
training under a change of coordinates, and because JAX is only an extra. Arrays of values have the
axes (network, row, unit).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Floats, Ints

Singles = NDArray[np.float32]
Layers = list[tuple[Singles, Singles]]
"""Each layer's weights and biases. Axes: network, input, output."""


_ROTATION_STEPS = 25
"""The axes in which a layer's weights are updated are found anew after this many steps."""


@dataclass(frozen=True)
class Training:
    """How networks are trained."""

    rate: float
    """The first learning rate, which falls to 0."""
    outlier: float
    """A larger error of an output pulls no harder than this, as in Huber's loss."""
    is_rotated: bool = False
    """Whether Adam's steps are taken along the principal axes of each layer's gradients, as in SOAP
    (Vyas et al. 2024, arXiv:2409.11321). A step then takes twice as long, and a smooth function is
    fitted several times as closely.
    """
    decay: float = 0.0
    """In a rotated step, the weights shrink by this share of the learning rate."""


def singles(values: Floats) -> Singles:
    """The values in single precision, and small enough to be multiplied there."""
    return np.clip(values, -1e6, 1e6).astype(np.float32)


def random_layers(rng: np.random.Generator, networks: int, widths: Sequence[int]) -> Layers:
    """Untrained layers. `widths` has the number of inputs, of each layer's units and of outputs."""
    return [
        (
            singles(rng.normal(0, before**-0.5, (networks, before, after))),
            singles(rng.normal(0, 0.3, (networks, 1, after))),
        )
        for before, after in pairwise(widths)
    ]


def forward(layers: Layers, inputs: Singles) -> tuple[list[Singles], list[Singles]]:
    """The inputs and each layer's values, and the slopes of the hidden layers' activations.

    The activation is a smooth rectifier, (x + sqrt(x² + 1/4)) / 2.
    """
    values, slopes = [inputs], []
    for weights, biases in layers[:-1]:
        sums = values[-1] @ weights
        sums += biases
        lengths = sums * sums
        lengths += np.float32(0.25)
        np.sqrt(lengths, out=lengths)
        sums += lengths
        sums *= np.float32(0.5)
        values.append(sums)
        slopes.append(np.divide(sums, lengths, out=lengths))
    return [*values, values[-1] @ layers[-1][0] + layers[-1][1]], slopes


def backward(layers: Layers, slopes: list[Singles], by_outputs: Singles) -> Singles:
    """Turn a gradient by the outputs into that by the inputs, given the slopes of `forward`."""
    gradient = by_outputs @ layers[-1][0].mT
    for (weights, _), slope in zip(layers[-2::-1], slopes[::-1], strict=True):
        gradient *= slope
        gradient = gradient @ weights.mT
    return gradient


def trained(
    start: Layers, inputs: Singles, wanted: Singles, batches: Ints, how: Training
) -> Layers:
    """Train by Adam (Kingma and Ba 2015).

    Args:
        start: The layers to start from, which are not changed.
        inputs: Axes: row, input.
        wanted: Axes: row, output.
        batches: The rows for each step. Axes: step, network, row.
        how: The settings.
    """
    flat = np.concatenate([part.ravel() for layer in start for part in layer])
    gradient, mean, square = (np.zeros_like(flat) for _ in range(3))
    layers, gradients = _views(flat, start), _views(gradient, start)
    means, squares = _views(mean, start), _views(square, start)
    axes = [_PrincipalAxes.of(weights) for weights, _ in start] if how.is_rotated else []
    for step, rows in enumerate(batches):
        values, slopes = forward(layers, inputs[rows])
        errors = np.clip(values[-1] - wanted[rows], -how.outlier, how.outlier)
        for place in reversed(range(len(layers))):
            np.matmul(values[place].mT, errors, out=gradients[place][0])
            errors.sum(axis=1, keepdims=True, out=gradients[place][1])
            if place:
                errors = (errors @ layers[place][0].mT) * slopes[place - 1]
        mean += 0.1 * (gradient - mean)
        rate = how.rate * min((step + 1) / 50, 1) * (1 - step / len(batches))
        if not how.is_rotated:
            square += 0.01 * (gradient * gradient - square)
            flat -= rate * mean / (np.sqrt(square) + 1e-8)
            continue
        for place, own in enumerate(axes):
            own.update(gradients[place][0], step)
            gradients[place][0][:] = own.rotate(gradients[place][0])
        square += max(0.05, 1 / (step + 1)) * (gradient * gradient - square)
        for place, own in enumerate(axes):
            (weights, biases), roots = layers[place], [np.sqrt(e) + 1e-8 for e in squares[place]]
            weights *= np.float32(1 - rate * how.decay)
            weights -= rate * own.rotate_back(np.divide(own.rotate(means[place][0]), roots[0]))
            biases -= rate * means[place][1] / roots[1]
    return layers


@dataclass(eq=False)
class _PrincipalAxes:
    """The eigenvectors of a weight matrix's recent gradients, over its inputs and its outputs."""

    moments: list[Singles]
    vectors: list[Singles]

    @classmethod
    def of(cls, weights: Singles) -> "_PrincipalAxes":
        count, *sizes = weights.shape
        return cls([np.zeros((count, size, size), dtype=np.float32) for size in sizes], [])

    def update(self, gradient: Singles, step: int) -> None:
        if step % 2:
            return
        for moments, side in zip(self.moments, (gradient, gradient.mT), strict=True):
            moments += 0.05 * (side @ side.mT - moments)
        if step // 2 % (_ROTATION_STEPS // 2) == 0 or step in (2, 6, 12):
            self.vectors = [np.linalg.eigh(each)[1] for each in self.moments]

    def rotate(self, matrix: Singles) -> Singles:
        return self.vectors[0].mT @ matrix @ self.vectors[1]

    def rotate_back(self, matrix: Singles) -> Singles:
        return self.vectors[0] @ matrix @ self.vectors[1].mT


def _views(flat: Singles, like: Layers) -> Layers:
    """Layers of the same shapes as `like`, which share their memory with one flat array."""
    parts = np.split(flat, np.cumsum([part.size for layer in like for part in layer]))
    return [
        (parts[2 * place].reshape(weights.shape), parts[2 * place + 1].reshape(biases.shape))
        for place, (weights, biases) in enumerate(like)
    ]
