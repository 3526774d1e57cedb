"""The likelihood that an ensemble of networks learns from the runs in one region."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Floats, Ints
from calib.strategies.neural.density import Rows
from calib.strategies.neural.encoding import Encoded, View, encode, residual_of
from calib.strategies.neural.frame import Frame
from calib.strategies.neural.kinds import like_the_data
from calib.strategies.neural.networks import MEMBERS, Ensemble, Form, train
from calib.strategies.surrogates.kernel import Kernel
from calib.strategies.surrogates.success import Success, learn_success

_ANY_PATTERN = 0.995
"""Of the log loss. Even a weak trend in the chance of success moves a posterior."""
_STEEPNESS = 10.0
"""Of the fall beyond the frame, where the networks would extrapolate."""
_MOST_SCORED, _RIVALS = 400, 16
"""Held-out runs of each member, and the parameter sets among which it is to tell each one's own."""
_LARGEST_MISS = 10.0
_NEGLIGIBLE = 0.05


@dataclass(frozen=True, eq=False)
class Expert:
    view: View
    ensemble: Ensemble
    share: float = 1.0

    def log_density(self, rows: Ints, placed: Floats) -> Floats:
        return self.ensemble.log_density(Rows(placed, *self.view.values[:, rows]))


@dataclass(frozen=True, eq=False)
class Learned:
    frame: Frame
    rows: Ints
    """The runs that the networks saw, in the order in which they were made."""
    points: Floats
    weights: Floats
    folds: Ints
    encoded: Encoded
    experts: list[Expert]
    success: Success | None
    """The chance of a run that gives outputs, and of the data's kind."""

    def of_runs(self, rows: Ints, placed: Floats) -> Floats:
        """The log density of these runs' outputs, or with -1 the data's. Axes: member, point."""
        logs = [each.share * each.log_density(rows, placed) for each in self.experts]
        return sum(logs, np.zeros((MEMBERS, len(rows))))

    def members(self, points: Floats) -> Floats:
        """Each one's log-likelihood."""
        placed = self.frame(points)
        logs = self.of_runs(np.full(len(points), -1), placed)
        logs -= _STEEPNESS * self.frame.beyond(placed) ** 2
        return logs + (self.success.log_chance(np.stack([placed] * 2)) if self.success else 0)

    def log_likelihood(self, points: Floats) -> Floats:
        """Of the members' mixture, which is high wherever one of them is."""
        return np.asarray(np.logaddexp.reduce(self.members(points)) - math.log(MEMBERS))


def learn(
    rng: np.random.Generator,
    frame: Frame,
    points: Floats,
    data: Floats,
    weights: Floats,
    series: Sequence[Ints],
    widest: int,
    effort: float,
) -> Learned:
    """`data` has a row for each point, NaN if the run failed, and then the observed one."""
    placed, near = frame(points), np.flatnonzero(weights > 0)
    rows = near[np.isfinite(data[near]).all(axis=1)]
    rows = rows[like_the_data(data[rows], data[-1], residual_of(placed[rows]))]
    encoded = encode(rng, placed[rows], data[[*rows, -1]], weights[rows], series, widest)
    folds, experts = rng.permutation(len(rows)) % MEMBERS, []
    cells = any(each.values[2].any() for each in encoded.views)
    # With few runs, a simple form often does best.
    simple: list[tuple[View, Form]] = [
        (e, f) for e in encoded.views[:1] for f in ("linear", "plain")
    ]
    mixed: list[tuple[View, Form]] = [(each, "mixed") for each in encoded.views]
    for view, form in simple + mixed:
        given = Rows(placed[rows], *view.values[:, :-1])
        ensemble = train(rng, given, view.used, cells, weights[rows], folds, form, effort)
        experts.append(Expert(view, ensemble))
    experts = experts and _pooled(rng, experts, placed[rows], weights[rows], folds)
    plain = np.zeros(placed.shape[1], dtype=bool)
    inputs, counted = np.stack([placed[near]] * 2), np.isin(near, rows)
    success = learn_success(Kernel.first(plain, plain), inputs, counted, _ANY_PATTERN)
    return Learned(frame, rows, points[rows], weights[rows], folds, encoded, experts, success)


def _pooled(
    rng: np.random.Generator, experts: list[Expert], placed: Floats, weights: Floats, folds: Ints
) -> list[Expert]:
    """With the shares of their log-likelihoods that best tell a held-out run's own parameters.

    Densities of different views cannot be compared, but what they say of the parameters can.
    """
    from scipy.optimize import minimize
    from scipy.special import log_softmax, softmax

    count = min(np.bincount(folds).max(), _MOST_SCORED)
    members = [np.flatnonzero(folds == member) for member in range(MEMBERS)]
    rows = np.array([rng.permutation(np.resize(each[::-1], count)) for each in members])
    rivals = rows[:, (np.arange(count)[:, None] + np.arange(min(_RIVALS, count))) % count]
    own = np.broadcast_to(rows[..., None], rivals.shape).reshape(MEMBERS, -1)
    logs = np.array([e.log_density(own, placed[rivals.reshape(MEMBERS, -1)]) for e in experts])
    logs = logs.reshape(len(experts), -1, rivals.shape[2])
    # No single wild run may decide.
    logs = np.clip(logs - logs[..., :1], -50, _LARGEST_MISS)
    counted = weights[rows.ravel()]

    def loss(odds: Floats) -> float:
        told = log_softmax(np.tensordot(softmax(odds), logs, 1), axis=1)[:, 0]
        return float(0.1 * odds @ odds - counted @ told)

    shares = softmax(minimize(loss, np.zeros(len(experts))).x)
    shares *= shares > _NEGLIGIBLE
    return [replace(e, share=s / shares.sum()) for e, s in zip(experts, shares, strict=True) if s]
