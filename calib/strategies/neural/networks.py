"""Trains an ensemble of networks, each stopped early by runs that it holds out."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
import optax

from calib.arrays import Bools, Floats, Ints
from calib.strategies.neural.density import Rows, Weights, first_weights, log_density, roughness
from calib.strategies.neural.linear import regress

Form = Literal["linear", "plain", "mixed"]
"""The regression alone; one normal distribution that varies with the inputs; and mixtures."""

MEMBERS = 5
_BATCH, _STEPS = 96, 40
"""Runs in a step, and steps between two looks at the held-out runs."""
_PATIENCE = 6
"""Looks without a gain after which training ends, besides half of those before."""
_ROWS = 256
"""Evaluated at once. Every other number of rows would be compiled anew."""
_MOST_HELD_OUT = 1024
_AVERAGING = 0.03
"""The weights that count are a moving average, which smooths the steps' noise."""
_FADING = 0.75
"""The penalty falls with this power of the runs: between a lasso's 0.5, and a fixed prior's 1."""
_STIFFER = 4.0
"""Times the penalty on the plain form, which so covers the ground between the other two."""
_WORST, _WILD = 0.02, 5.0
"""A held-out run counts as no worse than so many nats below this quantile of them."""
_OPTIMISER = optax.flatten(
    optax.chain(optax.zero_nans(), optax.clip_by_global_norm(3.0), optax.adam(0.015, b2=0.99))
)


@dataclass(frozen=True, eq=False)
class Ensemble:
    weights: Weights
    """Each has the member as its first axis."""
    used: Bools
    cells: bool

    def log_density(self, rows: Rows) -> Floats:
        """Axes: member, row. The rows are those of each member, or else for all."""
        rows = Rows(*(np.broadcast_to(np.float32(e), (MEMBERS, *e.shape[-2:])) for e in rows))
        count, parts = rows.inputs.shape[1], []
        for start in range(0, count, _ROWS):
            part = Rows(*(each[:, np.arange(start, start + _ROWS) % count] for each in rows))
            parts.append(_evaluate(self.weights, part, self.used, self.cells))
        logs = np.hstack([np.empty((MEMBERS, 0)), *parts])[:, :count]
        return np.nan_to_num(logs, nan=-1e30, neginf=-1e30)


def train(
    rng: np.random.Generator,
    rows: Rows,
    used: Bools,
    cells: bool,
    importance: Floats,
    folds: Ints,
    form: Form,
    effort: float,
) -> Ensemble:
    """Member m holds out the fold m. The most steps are `effort` times the root of the runs."""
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
        Rows(*(each[held] for each in rows)),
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
        batches = Rows(*(np.float32(each[picks]) for each in rows))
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
def _advance(state: Any, batches: Rows, used: Any, settings: Any, cells: bool) -> Any:
    penalty, rate = settings

    def loss(weights: Weights, rows: Rows) -> Any:
        return penalty * roughness(weights) - log_density(weights, rows, used, cells).mean()

    def step(state: Any, rows: Rows) -> tuple[Any, None]:
        weights, average, moments = state
        changes, moments = _OPTIMISER.update(jax.grad(loss)(weights, rows), moments)
        weights = jax.tree.map(lambda old, change: old + rate * change, weights, changes)
        return (weights, optax.incremental_update(weights, average, _AVERAGING), moments), None

    return jax.lax.map(lambda own: jax.lax.scan(step, *own)[0], (state, batches))


@partial(jax.jit, static_argnames="cells")
def _evaluate(weights: Weights, rows: Rows, used: Any, cells: bool) -> Any:
    return jax.lax.map(lambda own: log_density(own[0], own[1], used, cells), (weights, rows))
