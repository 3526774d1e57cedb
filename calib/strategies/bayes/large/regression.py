"""Regressions of groups of responses on their own inputs: a linear fit, and a network for the rest.

Groups of about one size are fitted and evaluated together, as one `Regressions`. Arrays then have
the axes (group, run, input or response), and smaller groups are padded with zeros.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from calib.arrays import Floats, Ints
from calib.stats.networks import (
    Layers,
    Training,
    backward,
    forward,
    random_layers,
    singles,
    trained,
)

_CLOSE = 0.02
"""A linear fit needs no network if it misses the responses by so many standard errors in all."""
_WIDEST = 64
"""The most units in each of a network's two hidden layers. More outputs than this are trained
through their principal components.
"""
_BATCH, _STEPS_PER_RUN, _FEWEST_STEPS, _MOST_STEPS = 128, 1.5, 300, 4000
"""The training of one network of full width. Many networks get fewer and smaller batches."""
_TRAINING = Training(rate=0.03, outlier=0.05, is_rotated=True, decay=0.05)
_FLATTENING = 0.25
"""Networks of a smooth function weigh the runs by this power of their weights. They can bend, and
so learn more from distant runs than a linear fit does.
"""
_HELD_OUT = 8
"""One run in so many is kept from the networks, to decide how far to trust them."""
_OUTLIER = 3.0
"""A run that is missed by more than this many times the usual amount counts for less."""


@dataclass(frozen=True, eq=False)
class Regressions:
    """The regressions of some groups."""

    inputs: Ints
    responses: Ints
    """Each group's columns. The padding is -1."""
    centres: Floats
    whitening: Floats
    """Turns a group's centred inputs into uncorrelated ones of variance 1."""
    coefficients: Floats
    """Those of the whitened inputs, and then the intercepts."""
    layers: Layers
    """There are none if the linear fit is close enough."""

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        groups: list[tuple[Ints, Ints]],
        inputs: Floats,
        responses: Floats,
        weights: Floats,
        precisions: Floats,
        shape: Literal["linear", "smooth", "rough"] = "smooth",
    ) -> "Regressions":
        """Fit the groups' responses to their inputs.

        Args:
            rng: For the networks' first weights and their batches.
            groups: Each group's columns of `inputs` and of `responses`.
            inputs: Axes: run, input.
            responses: Axes: run, response.
            weights: How much each run matters.
            precisions: How much an error of each response matters, which is 1 for a standard error.
            shape: What the responses are like. A model's outputs are `smooth` far beyond where the
                runs lie, and in every direction alike. A log-likelihood is `rough`: it changes as
                fast as the runs thin out. `linear` fits no networks.
        """
        of_inputs, of_responses = (_padded([each[side] for each in groups]) for side in (0, 1))
        own, wanted = _gathered(inputs, of_inputs), _gathered(responses, of_responses)
        scales, weights = _gathered(precisions[None], of_responses), weights / weights.sum()
        centres, whitening = whitening_of(own, weights)
        whitened = (own - centres) @ whitening
        design = np.concatenate([whitened, np.ones((*own.shape[:2], 1))], axis=2)
        coefficients = _robust_fit(design, wanted, weights, scales)
        linear = cls(of_inputs, of_responses, centres, whitening, coefficients, [])
        misses = wanted - design @ coefficients
        error = math.sqrt(weights @ np.square(misses * scales).sum(axis=(0, 2)))
        if shape == "linear" or error < _CLOSE or len(weights) < 10 * _HELD_OUT:
            return linear
        spreads = np.sqrt(weights @ np.square(own - centres))[:, :, None]
        stretches = np.linalg.norm(whitening * spreads, axis=1, keepdims=True)
        lengths = 1 / np.where(stretches > 0, stretches, np.inf)
        if shape == "smooth":
            weights = weights**_FLATTENING
        else:
            lengths = np.ones(lengths.shape)
        layers, correction = _networks(rng, design, lengths, misses, weights, scales)
        return replace(linear, coefficients=coefficients + correction, layers=layers)

    @property
    def cost(self) -> int:
        """The multiplications in one prediction."""
        return self.coefficients.size + sum(weights.size for weights, _ in self.layers)

    def with_pullback(self, inputs: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """The groups' predictions, and the function from a gradient by those to one by `inputs`."""
        whitened = (inputs.take(self.inputs, axis=1).swapaxes(0, 1) - self.centres) @ self.whitening
        predicted = whitened @ self.coefficients[:, :-1]
        predicted += self.coefficients[:, -1:]
        if self.layers:
            values, slopes = forward(self.layers, whitened.astype(np.float32))
            predicted += values[-1]

        def pullback(by_predicted: Floats) -> Floats:
            by_whitened = by_predicted @ self.coefficients[:, :-1].mT
            if self.layers:
                by_whitened += backward(self.layers, slopes, by_predicted.astype(np.float32))
            by_own = (by_whitened @ self.whitening.mT).swapaxes(0, 1).reshape(len(inputs), -1)
            order, starts, columns = self._sums
            by_inputs = np.zeros(inputs.shape)
            by_inputs[:, columns] = np.add.reduceat(by_own.take(order, axis=1), starts, axis=1)
            return by_inputs

        return predicted, pullback

    @cached_property
    def _sums(self) -> tuple[Ints, Ints, Ints]:
        """The places of all groups' inputs in order, where each input's begin, and those inputs."""
        flat = np.maximum(self.inputs.ravel(), 0)
        order = np.argsort(flat, kind="stable")
        columns, starts = np.unique(flat[order], return_index=True)
        return order, starts, columns


def whitening_of(inputs: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted means, and the matrices that whiten. A direction without spread is left out."""
    weights = weights / weights.sum()
    centres = (weights @ inputs)[:, None]
    rows = (inputs - centres) * np.sqrt(weights)[:, None]
    spreads = np.linalg.norm(rows, axis=1, keepdims=True)
    spreads = np.where(spreads > 1e-13 * np.abs(centres), spreads, np.inf)
    values, vectors = np.linalg.eigh((rows / spreads).mT @ (rows / spreads))
    lengths = np.where(values > 1e-13, np.sqrt(np.abs(values)), np.inf)
    return centres, vectors / spreads.mT / lengths[:, None]


def _padded(columns: list[Ints]) -> Ints:
    width = max(1, *map(len, columns))
    return np.array([np.append(each, np.full(width - len(each), -1)) for each in columns])


def _gathered(values: Floats, columns: Ints) -> Floats:
    return np.ascontiguousarray(np.where(columns >= 0, values[:, columns], 0).swapaxes(0, 1))


def _least_squares(
    design: Floats, wanted: Floats, weights: Floats, ridge: Floats | float
) -> Floats:
    weighted = (design * weights[..., None]).mT
    gram = weighted @ design + ridge * np.eye(design.shape[2])
    return np.asarray(np.linalg.solve(gram, weighted @ wanted))


def _robust_fit(
    design: Floats, wanted: Floats, weights: Floats, scales: Floats, ridge: float = 1e-12
) -> Floats:
    """Least squares, and then once more with less weight on the runs that it missed by far."""
    first = _least_squares(design, wanted, weights, ridge)
    errors = np.linalg.norm((wanted - design @ first) * scales, axis=2) + 1e-300
    usual = np.exp(np.log(errors) @ weights / weights.sum())[:, None]
    return _least_squares(design, wanted, weights * np.minimum(_OUTLIER * usual / errors, 1), ridge)


def _networks(
    rng: np.random.Generator,
    design: Floats,
    lengths: Floats,
    misses: Floats,
    weights: Floats,
    scales: Floats,
) -> tuple[Layers, Floats]:
    """Networks for what the linear fit `misses`, and what to add to its coefficients beside them.

    They are trained on the whitened inputs times their `lengths`. Only the hidden layers are kept
    from the training. The last one is then found by least squares, and shrunk by as much as the
    runs that were held out call for.
    """
    (groups, count, size), inputs = design.shape, singles(design[:, :, :-1] * lengths)
    width, is_held = min(4 * size + 4, _WIDEST), np.arange(count) % _HELD_OUT == 0
    taught = np.where(is_held, 0, weights)
    taught /= taught.sum()
    wanted = _principal_components(rng, misses * scales, taught)
    wanted /= np.sqrt(np.square(wanted).mean(axis=2) @ taught + 1e-300)[:, None, None]
    thrift = math.sqrt(min(_WIDEST / (groups * width), 1))
    steps = round(max(thrift * min(_STEPS_PER_RUN * count, _MOST_STEPS), _FEWEST_STEPS))
    batch = round(_BATCH * max(thrift, 0.25))
    rows = rng.choice(count, (steps, 1, batch), p=taught) + count * np.arange(groups)[:, None]
    start = random_layers(rng, groups, [size - 1, width, width, wanted.shape[2]])
    # The networks begin at 0, and all but straight.
    start[0][0][:] *= 0.2
    start[-1][0][:] = 0
    flat = inputs.reshape(groups * count, -1), singles(wanted).reshape(groups * count, -1)
    layers = trained(start, *flat, rows, _TRAINING)
    features = np.concatenate([design, forward(layers, inputs)[0][-2]], axis=2)
    last = _robust_fit(features, misses, taught, scales, ridge=1e-8)
    found, truth = features[:, is_held] @ last * scales, misses[:, is_held] * scales
    agreement = (found * truth).sum(axis=2) @ weights[is_held]
    trust = agreement / (np.square(found).sum(axis=2) @ weights[is_held] + 1e-300)
    # Chance alone would shrink a close fit by more than its own error.
    last *= np.clip(trust / 0.8, 0, 1)[:, None, None]
    layers[0][0][:] *= lengths.mT
    biases = np.zeros((groups, 1, misses.shape[2]), dtype=np.float32)
    return [*layers[:-1], (last[:, size:].astype(np.float32), biases)], last[:, :size]


def _principal_components(rng: np.random.Generator, values: Floats, weights: Floats) -> Floats:
    """The values, or if there are over `_WIDEST`, about their leading components.

    Those are found by one step of the power method (Halko, Martinsson and Tropp 2011, SIAM Review).
    """
    if values.shape[2] <= _WIDEST:
        return values
    sketch = weights[:, None] * (values @ rng.standard_normal((values.shape[2], _WIDEST)))
    return np.asarray(values @ np.linalg.qr(values.mT @ sketch).Q)
