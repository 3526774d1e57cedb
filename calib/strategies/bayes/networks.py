"""A surrogate of the log-likelihood by small neural networks, as in nautilus (Lange 2023, MNRAS).

The networks are for funnels, plateaus and walls, which no polynomial follows. They are written in
NumPy because each round's training goes on from the last one's weights under a change of
coordinates, which scikit-learn's networks cannot do. They predict the log-likelihood on an inverse
hyperbolic sine scale, which draws in the very poor runs.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from calib.arrays import Floats, Ints
from calib.stats.mixture import Mixture, bounded
from calib.stats.weighted import weighted_quantile
from calib.strategies.bayes.particles import LikelihoodParticles

Singles = NDArray[np.float32]
Layers = list[tuple[Singles, Singles]]
"""Each layer's weights and biases. Axes: network, input, output."""

_NETWORKS = 2
"""The surrogate is the ensemble's maximum, so that a region on which they disagree is simulated."""
_HIDDEN = (48, 32, 32)
_BATCH = 96
_FEWEST_STEPS, _MOST_STEPS = 150, 2000
_RATE = 0.01
_DEEPEST = 5.0
"""The lowest output. Worse runs, and failed ones, all look this bad."""
_OUTLIER = 0.1
"""A larger error of an output pulls no harder than this, as in Huber's loss."""


@dataclass(frozen=True, eq=False)
class Networks:
    """An ensemble of networks, which is called as a `Surrogate`."""

    frame: Mixture
    """A single normal component, whose standardised coordinates are the inputs."""
    layers: Layers
    level: float
    scale: float
    """An output y stands for the log-likelihood `level` + `scale` sinh(y)."""
    ceiling: float
    """The highest output that is believed, which is just above that of the best run."""

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        around: Mixture,
        pool: LikelihoodParticles,
        power: float,
        last: "Networks | None",
    ) -> "Networks":
        """Train on the runs `around` a component that matter at this power of the likelihood."""
        frame, dimension, weights = (
            _frame(rng, around),
            pool.cells.shape[1],
            pool.tempered_weights(power),
        )
        inputs = frame.standardised(_features(pool.cells))[0].T
        level = float(weighted_quantile(pool.log_likelihoods, weights, 0.7))
        scale = (3 + math.sqrt(dimension)) / 2 / power
        deepest = scale * math.sinh(_DEEPEST)
        wanted = np.arcsinh(np.clip(pool.log_likelihoods - level, -deepest, deepest) / scale)
        near = _beyond(inputs) == 0
        # Poor runs matter less, and a heavy one shows where the last surrogate fell short.
        chances = near * (1 / (1 + wanted**2 / _DEEPEST) + 0.3 * near.sum() * weights) + 1e-300
        steps = int(np.clip(0.7 * near.sum(), _FEWEST_STEPS, _MOST_STEPS))
        batches = rng.choice(len(pool), (steps, _NETWORKS, _BATCH), p=chances / chances.sum())
        layers = last.layers_in(frame) if last else _random_layers(rng, inputs.shape[1])
        layers = _trained(layers, _singles(inputs), _singles(wanted[:, None]), batches)
        return cls(frame, layers, level, scale, float(wanted.max()) + 0.1)

    def __call__(self, cells: Floats, power: float) -> Floats:
        """Predict the log of the likelihood to this power."""
        inputs = self.frame.standardised(_features(cells))[0].T
        parts = np.split(_singles(inputs), range(512, len(inputs), 512))
        outputs = np.hstack([_forward(self.layers, part)[0][-1][:, :, 0] for part in parts])
        heights = np.sinh(np.clip(outputs.max(axis=0).astype(float), -_DEEPEST, self.ceiling))
        return np.asarray(power * (self.level + self.scale * heights) - 0.5 * _beyond(inputs) ** 2)

    def layers_in(self, frame: Mixture) -> Layers:
        """The layers of the same functions, with inputs in another frame's coordinates."""
        (weights, biases), *rest = self.layers
        linear = self.frame.inverse_roots[0] @ frame.roots[0]
        shift = self.frame.standardised(frame.means).mT
        return [(_singles(linear.T @ weights), _singles(biases + shift @ weights)), *rest]


def _features(cells: Floats) -> Floats:
    """Scores and quantiles. Near a uniform prior's bound, a model is smoother in the second."""
    from scipy.special import ndtr

    return np.hstack([cells, ndtr(cells)])


def _frame(rng: np.random.Generator, around: Mixture) -> Mixture:
    """Coordinates that standardise this one component's scores and, separately, its quantiles."""
    from scipy.linalg import block_diag

    mean, root = around.means[0], around.roots[0]
    draws = mean + rng.standard_normal((100 + 20 * len(mean), len(mean))) @ root.T
    quantiles = _features(draws)[:, len(mean) :]
    centre = quantiles.mean(axis=0)
    spread = np.asarray(np.linalg.qr(quantiles - centre, mode="r")).T / math.sqrt(len(draws))
    return Mixture.normal(np.append(mean, centre), block_diag(root, bounded(spread)))


def _singles(values: Floats) -> Singles:
    return np.clip(values, -1e6, 1e6).astype(np.float32)


def _beyond(inputs: Floats) -> Floats:
    """How far each point lies outside the ball in which the networks are trained."""
    scores = inputs[:, : inputs.shape[1] // 2]
    radius = 7 + 1.5 * math.sqrt(scores.shape[1])
    return np.asarray(np.maximum(np.linalg.norm(scores, axis=1) - radius, 0))


def _random_layers(rng: np.random.Generator, inputs: int) -> Layers:
    return [
        (
            _singles(rng.normal(0, before**-0.5, (_NETWORKS, before, after))),
            _singles(rng.normal(0, 0.3, (_NETWORKS, 1, after))),
        )
        for before, after in pairwise([inputs, *_HIDDEN, 1])
    ]


def _forward(layers: Layers, inputs: Singles) -> tuple[list[Singles], list[Singles]]:
    """The inputs and each layer's values, and the slopes of the hidden layers' activations.

    The activation is a smooth rectifier, (x + sqrt(x² + 1/4)) / 2.
    """
    values, slopes = [inputs], []
    for weights, biases in layers[:-1]:
        sums = values[-1] @ weights + biases
        lengths = np.sqrt(sums * sums + np.float32(0.25))
        values.append(np.float32(0.5) * (sums + lengths))
        slopes.append(values[-1] / lengths)
    return [*values, values[-1] @ layers[-1][0] + layers[-1][1]], slopes


def _trained(start: Layers, inputs: Singles, wanted: Singles, batches: Ints) -> Layers:
    """Train by Adam (Kingma and Ba 2015), with a learning rate that falls to 0.

    `batches` has the axes (step, network, row).
    """
    flat = np.concatenate([part.ravel() for layer in start for part in layer])
    gradient, mean, square = (np.zeros_like(flat) for _ in range(3))
    layers, gradients = _views(flat, start), _views(gradient, start)
    for step, rows in enumerate(batches):
        values, slopes = _forward(layers, inputs[rows])
        errors = np.clip(values[-1] - wanted[rows], -_OUTLIER, _OUTLIER)
        for place in reversed(range(len(layers))):
            np.matmul(values[place].mT, errors, out=gradients[place][0])
            errors.sum(axis=1, keepdims=True, out=gradients[place][1])
            if place:
                errors = (errors @ layers[place][0].mT) * slopes[place - 1]
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient * gradient - square)
        rate = _RATE * min((step + 1) / 50, 1) * (1 - step / len(batches))
        flat -= rate * mean / (np.sqrt(square) + 1e-8)
    return layers


def _views(flat: Singles, like: Layers) -> Layers:
    """Layers of the same shapes as `like`, which share their memory with one flat array."""
    parts = np.split(flat, np.cumsum([part.size for layer in like for part in layer]))
    return [
        (parts[2 * place].reshape(weights.shape), parts[2 * place + 1].reshape(biases.shape))
        for place, (weights, biases) in enumerate(like)
    ]
