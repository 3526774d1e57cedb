"""Trains an ensemble of networks, each of which is stopped early by the runs that it holds out.

Every network starts as a linear regression with normal errors, and is penalised for leaving it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
import optax

from calib.arrays import Bools, Floats, Ints
from calib.strategies.neural.density import (
    NetworkRows,
    Weights,
    first_weights,
    log_density,
    roughness,
)

Form = Literal["linear", "plain", "mixed"]
"""The linear regression alone; one normal distribution that varies with the inputs; or mixtures."""

MEMBERS = 5
_BATCH, _STEPS = 96, 40
"""The runs in one step, and the steps between two evaluations on the held-out runs."""
_PATIENCE = 6
"""Training ends after this many evaluations without a gain, plus half of those before the last
gain.
"""
_ROWS = 256
"""Rows are always evaluated this many at a time, since any other number would be compiled anew."""
_MOST_HELD_OUT = 1024
_AVERAGING = 0.03
"""The rate of the moving average of the weights that is kept, which smooths the steps' noise."""
_FADING = 0.75
"""The penalty falls with this power of the runs: between a lasso's 0.5, and a fixed prior's 1."""
_STIFFER = 4.0
"""The penalty's multiplier for the single-normal network, which so lies between the other two
forms.
"""
_WORST, _WILD = 0.02, 5.0
"""A held-out run counts as no worse than five nats below the 2% quantile of them all."""
_OPTIMISER = optax.flatten(
    optax.chain(optax.zero_nans(), optax.clip_by_global_norm(3.0), optax.adam(0.015, b2=0.99))
)
_LEAST_VARIANCE = 0.01
"""The least variance, in units of an output's noise. A member's runs may all have had one count."""
_SPARE_RUNS = 2
"""This many imagined runs without correlations are added, so that the covariance has an inverse."""


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Networks of one form."""

    weights: Weights
    """Each array has the member as its first axis."""
    used: Bools
    cells: bool

    def as_arrays(self) -> "Ensemble":
        """The same networks with their weights in NumPy's arrays, which can be stored."""
        return replace(self, weights=jax.device_get(self.weights))

    def on_cpu(self) -> "Ensemble":
        """The same networks with their weights in JAX's arrays on the CPU, where all then runs."""
        return replace(self, weights=jax.device_put(self.weights, jax.devices("cpu")[0]))

    def log_density(self, rows: NetworkRows) -> Floats:
        """Axes: member, row. Each member may have its own rows, or all may have the same."""
        rows = NetworkRows(
            *(np.broadcast_to(np.float32(e), (MEMBERS, *e.shape[-2:])) for e in rows)
        )
        count, parts = rows.inputs.shape[1], []
        for start in range(0, count, _ROWS):
            part = NetworkRows(*(each[:, np.arange(start, start + _ROWS) % count] for each in rows))
            parts.append(_evaluate(self.weights, part, self.used, self.cells))
        logs = np.hstack([np.empty((MEMBERS, 0)), *parts])[:, :count]
        return np.nan_to_num(logs, nan=-1e30, neginf=-1e30)


def train(
    rng: np.random.Generator,
    rows: NetworkRows,
    importance: Floats,
    folds: Ints,
    *,
    used: Bools,
    cells: bool,
    form: Form,
    effort: float,
) -> Ensemble:
    """Train an ensemble.

    Args:
        rng: The source of the first weights and of the batches.
        rows: The runs.
        importance: How much each run counts.
        folds: The member that holds out each run.
        used: Which output columns count. The others are padding.
        cells: Whether any output is a count, or has a value that many runs share.
        form: What kind of density to learn.
        effort: The most steps are this many times the root of the number of runs.
    """
    count, own = float(importance.sum()), folds == np.arange(MEMBERS)[:, None]
    chances = importance * ~own
    starts = [
        first_weights(rng, *regress(rows.inputs, rows.values, used, e), form == "mixed")
        for e in chances
    ]
    # With its weights there, all else runs on the CPU too.
    weights = jax.device_put(
        jax.tree.map(lambda *each: np.array(each, np.float32), *starts), jax.devices("cpu")[0]
    )
    best = Ensemble(weights, used, cells)
    if form == "linear":
        return best
    held = np.argsort(-importance * own, axis=1, kind="stable")[
        :, : min(own.sum(1).max(), _MOST_HELD_OUT)
    ]
    counted, tests = (
        np.take_along_axis(importance * own, held, 1),
        NetworkRows(*(each[held] for each in rows)),
    )

    def gain(ensemble: Ensemble) -> float:
        logs = ensemble.log_density(tests)
        floor = np.quantile(logs[counted > 0], _WORST) - _WILD
        return float(np.average(np.maximum(logs, floor), weights=counted))

    state, highest, found = (weights, weights, _moments(weights)), gain(best), 0
    turns = math.ceil(effort * math.sqrt(count) / _STEPS)
    penalty = (_STIFFER if form == "plain" else 1) / count**_FADING
    for turn in range(1, turns + 1):
        picks = np.array([rng.choice(len(e), (_STEPS, _BATCH), p=e / e.sum()) for e in chances])
        batches = NetworkRows(*(np.float32(each[picks]) for each in rows))
        # The rate falls to nearly 0 over the second half.
        rate = min(1, 2.05 - 2 * turn / turns)
        state = _advance(state, batches, used, np.array([penalty, rate], np.float32), cells)
        if (now := gain(tried := Ensemble(state[1], used, cells))) > highest:
            best, highest, found = tried, now, turn
        if turn - found > _PATIENCE + found / 2:
            break
    return best


_moments = jax.jit(jax.vmap(_OPTIMISER.init))


@partial(jax.jit, static_argnames="cells")
def _advance(state: Any, batches: NetworkRows, used: Any, settings: Any, cells: bool) -> Any:
    penalty, rate = settings

    def loss(weights: Weights, rows: NetworkRows) -> Any:
        return penalty * roughness(weights) - log_density(weights, rows, used, cells).mean()

    def step(state: Any, rows: NetworkRows) -> tuple[Any, None]:
        weights, average, moments = state
        changes, moments = _OPTIMISER.update(jax.grad(loss)(weights, rows), moments)
        weights = jax.tree.map(lambda old, change: old + rate * change, weights, changes)
        return (weights, optax.incremental_update(weights, average, _AVERAGING), moments), None

    return jax.lax.map(lambda own: jax.lax.scan(step, *own)[0], (state, batches))


@partial(jax.jit, static_argnames="cells")
def _evaluate(weights: Weights, rows: NetworkRows, used: Any, cells: bool) -> Any:
    return jax.lax.map(lambda own: log_density(own[0], own[1], used, cells), (weights, rows))


def regress(inputs: Floats, values: Floats, used: Bools, weights: Floats) -> tuple[Floats, Floats]:
    """Fit the linear regression, with slopes and correlations shrunk by their standard errors.

    Most of those that are 0 then come out so. The result has the slopes, with the intercepts last,
    and the matrix that whitens the errors.
    """
    count, size = weights.sum(), inputs.shape[1]
    centre, level = (np.average(each, 0, weights) for each in (inputs, values))
    design, aims = (
        (each - mean) * np.sqrt(weights)[:, None]
        for each, mean in ((inputs, centre), (values, level))
    )
    variances, axes = np.linalg.eigh(design.T @ design)
    halves = (axes / np.sqrt(variances + 1e-6)) @ axes.T
    scores = halves @ design.T @ aims
    misses = aims - design @ halves @ scores
    covariance = misses.T @ misses / max(count - size - 1, count / 4)
    apart = np.diag(np.where(used, covariance.diagonal() + _LEAST_VARIANCE, 1))
    root = np.linalg.cholesky(covariance + (apart - covariance) * min(_SPARE_RUNS / count, 1))
    slopes = halves @ _shrunk(np.linalg.solve(root, scores.T)).T @ root.T
    errors = root.diagonal()[:, None] / np.sqrt(count)
    root = np.tril(errors * _shrunk(root / errors), -1) + np.diag(root.diagonal())
    return np.vstack([slopes, level - centre @ slopes]), np.linalg.inv(root)


def _shrunk(scores: Floats) -> Floats:
    """The non-negative garrote (Breiman 1995, Technometrics), for estimates in standard errors."""
    return np.asarray(scores * np.maximum(1 - 1 / (scores**2 + 1e-300), 0))
