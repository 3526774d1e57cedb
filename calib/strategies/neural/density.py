"""Mixture density networks (Bishop 1994) in JAX: the density of a run's outputs, given its inputs.

A network corrects the mean of a linear regression, and lets its errors' scales and correlations
vary. In a mixed one, each output's error is then a mixture of normal distributions that depends on
the outputs before it (Uria, Murray and Larochelle 2013, NeurIPS). A count has the probability of
its *cell*, which is the interval that rounds to it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from calib.arrays import Floats

Weights = dict[str, Any]

_HIDDEN, _CONTEXT, _COMPONENTS = 48, 24, 4
_GENTLE = 0.3
"""The last layers' factor, so that a step moves a density less than it moves the features."""
_LOG_SCALES = 6.0
"""The most by which a network may change the logarithm of a scale."""
_PENALTIES = {"marginal": 1.6, "pairs": 8.0, "mixture": 0.5, "hidden": 0.27, "earlier": 0.05}
"""The weight of each part of `roughness`. The first three are group lassos by output, so that what
does not vary comes out so. Correlations are the most numerous, and the least likely to vary.
"""


class NetworkRows(NamedTuple):
    """Runs as a network takes them. Axes: run, and then input or output."""

    inputs: Any
    values: Any
    below: Any
    above: Any
    """How far each value's cell reaches down and up. Both are 0 if it has none."""


def first_weights(
    rng: np.random.Generator, linear: Floats, whitening: Floats, mixed: bool
) -> Weights:
    """The weights of a network that begins as this linear regression."""
    (inputs, size), normal = linear[:-1].shape, rng.standard_normal
    heads = 2 * size + size * (size - 1) // 2
    weights = {
        "linear": linear,
        "whitening": whitening,
        "first": normal((inputs, _HIDDEN)) / math.sqrt(inputs),
        "first_bias": 0.5 * normal(_HIDDEN),
        "second": normal((_HIDDEN, _HIDDEN)) / math.sqrt(_HIDDEN),
        "second_bias": np.zeros(_HIDDEN),
        "heads": np.zeros((_HIDDEN, heads)),
        "heads_bias": np.zeros(heads),
    }
    if not mixed:
        return weights
    # Components that began alike would stay so.
    shared = 0.2 * normal((3, _COMPONENTS))
    shared[1] += np.linspace(-0.5, 0.3, _COMPONENTS)
    return weights | {
        "context": normal((_HIDDEN, _CONTEXT)) / _HIDDEN,
        "context_bias": 0.5 * normal((size, _CONTEXT)),
        "earlier": 0.5 * normal((size + 1, _CONTEXT)) / math.sqrt(size),
        "mixture": np.zeros((size + 1, _CONTEXT, shared.size)),
        "mixture_bias": np.vstack([np.zeros((size, shared.size)), shared.ravel()]),
    }


def roughness(weights: Weights) -> Any:
    """The penalty on a network for departing from the linear regression."""

    def lengths(name: str, axis: int) -> Any:
        return jnp.sqrt(jnp.square(weights[name]).sum(axis=axis) + 1e-4)

    marginal, pairs = jnp.split(lengths("heads", 0), [2 * len(weights["whitening"])])
    hidden = (
        jnp.square(weights[each]).sum()
        for each in ("first", "second", "context")
        if each in weights
    )
    parts = {"marginal": marginal.sum(), "pairs": pairs.sum(), "hidden": sum(hidden)}
    if "mixture" in weights:
        parts |= {
            "mixture": lengths("mixture", 1).sum(),
            "earlier": jnp.square(weights["earlier"]).sum(),
        }
    return sum(_PENALTIES[name] * each for name, each in parts.items())


def log_density(weights: Weights, rows: NetworkRows, used: Any, cells: bool) -> Any:
    """Each run's log density.

    `used` marks the outputs that count, and `cells` says whether any has cells.
    """
    size = used.shape[0]
    later, earlier = (np.eye(size, dtype=np.float32)[each] for each in np.tril_indices(size, -1))
    hidden = jax.nn.silu(rows.inputs @ weights["first"] + weights["first_bias"])
    hidden += jax.nn.silu(hidden @ weights["second"] + weights["second_bias"])
    heads = _GENTLE * hidden @ weights["heads"] + weights["heads_bias"]
    mean, log_scale, pairs = jnp.split(heads, [size, 2 * size], axis=1)
    linear, whitening = jax.lax.stop_gradient((weights["linear"], weights["whitening"]))
    mean, log_scale = mean + rows.inputs @ linear[:-1] + linear[-1], _bounded(log_scale)
    standard = (rows.values - mean) * jnp.exp(-log_scale) * used
    white = standard @ whitening.T
    white = (white - (pairs * (white @ earlier.T)) @ later)[:, None]
    log_scale, log_shares = (log_scale - jnp.log(jnp.diagonal(whitening)))[:, None], jnp.zeros(())
    if "mixture" in weights:
        shifts, narrowing, odds = jnp.split(_mixtures(weights, hidden, standard), 3, axis=1)
        narrowing, log_shares = _bounded(narrowing), jax.nn.log_softmax(odds, axis=1)
        white, log_scale = (white - shifts) * jnp.exp(-narrowing), log_scale + narrowing
    # Axes: run, component, output.
    logs = -0.5 * white**2 - log_scale - 0.5 * math.log(2 * math.pi)
    if cells:
        has_cell, factor = (rows.above > 0)[:, None], jnp.exp(-log_scale)
        below, above = (
            jnp.where(has_cell, e[:, None] * factor, 1) for e in (rows.below, rows.above)
        )
        logs = jnp.where(has_cell, _log_between(white - below, white + above), logs)
    return (jax.nn.logsumexp(logs + log_shares, axis=1) * used).sum(axis=1)


def _mixtures(weights: Weights, hidden: Any, standard: Any) -> Any:
    """Each output's mixture, from the inputs and from the outputs before it.

    The last of each set of weights is shared by all outputs, as suits a series.
    """
    size, seen = standard.shape[1], standard * jax.lax.rsqrt(1 + standard**2 / 9)
    before, previous = (
        e.astype(np.float32)[..., None] for e in (np.tri(size, k=-1).T, np.eye(size, k=1))
    )
    reach = before * weights["earlier"][:-1, None] + previous * weights["earlier"][-1]
    context = (seen @ reach.reshape(size, -1)).reshape(-1, size, _CONTEXT)
    context = jax.nn.silu(
        context + (hidden @ weights["context"])[:, None] + weights["context_bias"]
    )
    slopes, levels = (
        each[:-1] + each[-1] for each in (weights["mixture"], weights["mixture_bias"])
    )
    return _GENTLE * jnp.einsum("rjc,jck->rkj", context, slopes) + levels.T


def _bounded(logs: Any) -> Any:
    return _LOG_SCALES * jnp.tanh(logs / _LOG_SCALES)


def _log_between(low: Any, high: Any) -> Any:
    """The log of a normal probability. Its log odds are approximated, within 1%, for speed."""
    low, high = (1.596 * each * jnp.sqrt(1 + 0.097 * each**2) for each in (low, high))
    gap = jnp.log(1e-6 - jnp.expm1(jnp.minimum(low - high, 0)))
    return jax.nn.log_sigmoid(high) + jax.nn.log_sigmoid(-low) + gap
