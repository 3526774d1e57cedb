"""The likelihood that ensembles of networks learn from the runs in one region of the parameters.

Runs of another *kind* than the data, such as outbreaks that died out at once, are set aside. The
likelihood is the probability of a run of the data's kind, times the density among those runs. That
holds for any rule on the outputs, so the rule need only be convenient.

The density is a product of experts: ensembles of several forms, each raised to a share.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.surrogate.gaussian_process import MaternKernel
from calib.inference.surrogate.inputs import InputScaling
from calib.inference.surrogate.success import SuccessClassifier, fit_success
from calib.strategies.neural.density import NetworkRows
from calib.strategies.neural.encoding import Encoded, Representation, encode, residual_of
from calib.strategies.neural.networks import MEMBERS, Ensemble, Form, train

_ANY_PATTERN = 0.995
"""The classifier of failed runs is used if its log loss is at most this share of a constant's. The
limit is lenient, because even a weak trend in failures moves a posterior.
"""
_STEEPNESS = 10.0
"""How steeply the log-likelihood falls beyond the region, where the networks would extrapolate."""
_MOST_SCORED, _CONTRASTS = 400, 16
"""A network is scored by how well it tells a held-out run's own parameters from other runs'. These
are the most runs that are scored, and the number of parameter sets that each is offered.
"""
_LARGEST_LOSS = 10.0
"""The most nats by which a wrong parameter set can beat a run's own, so that no wild run decides.
"""
_NEGLIGIBLE = 0.05
"""An expert with a smaller share than this is dropped."""
_MARGIN = 1.3
"""The region reaches this many times as far out as the remotest draw."""
_ROUNDNESS = 1e-6
"""The least variance in any direction, where each input has 1. A choice's inputs sum to 1."""
_APART = 0.85
"""Runs are split into two kinds, such as outbreaks that took off and those that did not, if the
split explains this share of a total's variance. Halving a uniform distribution explains 0.75.
"""
_FEWEST_OF_A_KIND, _LEAST_SHARE = 20, 0.03
"""The fewest runs of the data's kind, and the least share of the other kind."""
_FEWEST_EQUAL, _LEAST_EQUAL = 40, 0.05
"""If at least this number and this share of the runs equal the data exactly, the likelihood is
simply the probability of such a run.
"""
_NEAR_THE_GAP = 0.02
"""The data must not be among this share of their kind that is closest to the other."""


@dataclass(frozen=True, eq=False)
class TrainingRegion:
    """A ball in whitened inputs. Call it on points for the networks' inputs."""

    inputs: InputScaling
    forms: np.ndarray
    """For each input, 1 if its logarithm is the more symmetric, and so is used."""
    centre: Floats
    whitening: Floats
    radius: float

    @classmethod
    def around(cls, inputs: InputScaling, points: Floats) -> "TrainingRegion":
        """The region around these draws."""
        both = inputs(points)
        deviations = both - both.mean(axis=1, keepdims=True)
        skews = np.abs((deviations**3).mean(axis=1)) / (both.std(axis=1) ** 3 + 1e-300)
        forms = np.where(np.abs(skews[0] - skews[1]) > 0.5, skews.argmin(axis=0), inputs.skewed)
        values = np.where(forms, both[1], both[0])
        centre = values.mean(axis=0)
        # A whole number that all draws share still has neighbours, a long way off.
        spreads = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1e-2)
        standard = (values - centre) / spreads
        variances, axes = np.linalg.eigh(standard.T @ standard / len(values))
        variances = np.where(variances > _ROUNDNESS, variances, 1)
        whitening = (axes / np.sqrt(variances)) @ axes.T / spreads[:, None]
        radius = np.linalg.norm((values - centre) @ whitening, axis=1).max()
        return cls(inputs, forms, centre, whitening, _MARGIN * max(float(radius), 1))

    def __call__(self, points: Floats) -> Floats:
        both = self.inputs(points)
        return np.asarray((np.where(self.forms, both[1], both[0]) - self.centre) @ self.whitening)

    def reaching(self, points: Floats) -> "TrainingRegion":
        """The region, enlarged if need be to hold these points."""
        farthest = (1 + 1e-9) * np.linalg.norm(self(points), axis=1).max()
        return replace(self, radius=max(self.radius, float(farthest)))

    def beyond(self, placed: Floats) -> Floats:
        """How far outside the region these inputs lie, in standard deviations."""
        return np.asarray(np.maximum(np.linalg.norm(placed, axis=1) - self.radius, 0))


@dataclass(frozen=True, eq=False)
class Expert:
    """An ensemble for one representation of the outputs, and the power on its density."""

    view: Representation
    ensemble: Ensemble
    share: float = 1.0

    def log_density(self, rows: Ints, placed: Floats) -> Floats:
        """The log density of these rows' outputs at these inputs. Axes: member, point."""
        return self.ensemble.log_density(NetworkRows(placed, *self.view.values[:, rows]))


@dataclass(frozen=True, eq=False)
class LearnedLikelihood:
    """The experts, with the runs that they were trained on."""

    region: TrainingRegion
    rows: Ints
    """The runs that the networks saw, in the order in which they were made."""
    points: Floats
    weights: Floats
    folds: Ints
    """The member that held out each run."""
    encoded: Encoded
    experts: list[Expert]
    success: SuccessClassifier | None
    """The probability of a run that gives outputs, and is of the data's kind."""

    def of_runs(self, rows: Ints, placed: Floats) -> Floats:
        """The log density of these runs' outputs, or with -1 the data's. Axes: member, point."""
        logs = [each.share * each.log_density(rows, placed) for each in self.experts]
        return sum(logs, np.zeros((MEMBERS, len(rows))))

    def members(self, points: Floats) -> Floats:
        """Each member's log-likelihood. Axes: member, point."""
        placed = self.region(points)
        logs = self.of_runs(np.full(len(points), -1), placed)
        logs -= _STEEPNESS * self.region.beyond(placed) ** 2
        return logs + (self.success.log_chance(np.stack([placed] * 2)) if self.success else 0)

    def log_likelihood(self, points: Floats) -> Floats:
        """The log-likelihood of the members' mixture, which is high wherever one of them is."""
        return np.asarray(np.logaddexp.reduce(self.members(points)) - math.log(MEMBERS))


@dataclass(frozen=True, eq=False)
class Training:
    """What is costly to compute of a `LearnedLikelihood`, in a form that can be stored."""

    rows: Ints
    folds: Ints
    encoded: Encoded
    experts: list[tuple[int, Ensemble, float]]
    """Each one's place among the views, its ensemble and its share."""
    success: SuccessClassifier | None

    @classmethod
    def of(cls, learned: LearnedLikelihood) -> "Training":
        """Take it from a likelihood."""
        views = learned.encoded.views
        experts = [(views.index(e.view), e.ensemble.as_arrays(), e.share) for e in learned.experts]
        return cls(learned.rows, learned.folds, learned.encoded, experts, learned.success)

    def likelihood(
        self, region: TrainingRegion, points: Floats, weights: Floats
    ) -> LearnedLikelihood:
        """Rebuild the likelihood that `learn` gave for these arguments."""
        views, rows = self.encoded.views, self.rows
        experts = [Expert(views[at], each.on_cpu(), share) for at, each, share in self.experts]
        return LearnedLikelihood(
            region,
            rows,
            points[rows],
            weights[rows],
            self.folds,
            self.encoded,
            experts,
            self.success,
        )


def learn(
    rng: np.random.Generator,
    region: TrainingRegion,
    points: Floats,
    data: Floats,
    weights: Floats,
    *,
    series: Sequence[Ints],
    widest: int,
    effort: float,
) -> LearnedLikelihood:
    """Train the experts.

    Args:
        rng: The source of all random numbers.
        region: Turns points into the networks' inputs.
        points: Those of all runs.
        data: A row for each point, which is NaN if the run failed, and then the observed row.
        weights: How much each run counts, from 0 to 1.
        series: The columns of `data` that form each series.
        widest: With more outputs than this, only their summaries are modelled.
        effort: As for `train`.
    """
    placed, near = region(points), np.flatnonzero(weights > 0)
    rows = near[np.isfinite(data[near]).all(axis=1)]
    rows = rows[like_the_data(data[rows], data[-1], residual_of(placed[rows]))]
    encoded = encode(rng, placed[rows], data[[*rows, -1]], weights[rows], series, widest)
    folds, experts = rng.permutation(len(rows)) % MEMBERS, []
    cells = any(each.values[2].any() for each in encoded.views)
    # With few runs, a simple form often does best.
    simple: list[tuple[Representation, Form]] = [
        (e, f) for e in encoded.views[:1] for f in ("linear", "plain")
    ]
    mixed: list[tuple[Representation, Form]] = [(each, "mixed") for each in encoded.views]
    for view, form in simple + mixed:
        given = NetworkRows(placed[rows], *view.values[:, :-1])
        ensemble = train(
            rng, given, weights[rows], folds, used=view.used, cells=cells, form=form, effort=effort
        )
        experts.append(Expert(view, ensemble))
    if experts:
        experts = _pooled(rng, experts, placed[rows], weights[rows], folds)
    plain = np.zeros(placed.shape[1], dtype=bool)
    inputs, counted = np.stack([placed[near]] * 2), np.isin(near, rows)
    success = fit_success(MaternKernel.first(plain, plain), inputs, counted, _ANY_PATTERN)
    return LearnedLikelihood(
        region, rows, points[rows], weights[rows], folds, encoded, experts, success
    )


def _pooled(
    rng: np.random.Generator, experts: list[Expert], placed: Floats, weights: Floats, folds: Ints
) -> list[Expert]:
    """Give the experts the shares that best pick out a held-out run's own parameters.

    Densities of different representations cannot be compared, but what they say of the parameters
    can. The loss is the contrastive one of Durkan, Murray and Papamakarios (2020, ICML).
    """
    from scipy.optimize import minimize
    from scipy.special import log_softmax, softmax

    count = min(np.bincount(folds).max(), _MOST_SCORED)
    members = [np.flatnonzero(folds == member) for member in range(MEMBERS)]
    rows = np.array([rng.permutation(np.resize(each[::-1], count)) for each in members])
    contrasts = rows[:, (np.arange(count)[:, None] + np.arange(min(_CONTRASTS, count))) % count]
    own = np.broadcast_to(rows[..., None], contrasts.shape).reshape(MEMBERS, -1)
    logs = np.array([e.log_density(own, placed[contrasts.reshape(MEMBERS, -1)]) for e in experts])
    logs = logs.reshape(len(experts), -1, contrasts.shape[2])
    # No single wild run may decide.
    logs = np.clip(logs - logs[..., :1], -50, _LARGEST_LOSS)
    counted = weights[rows.ravel()]

    def loss(odds: Floats) -> float:
        told = log_softmax(np.tensordot(softmax(odds), logs, 1), axis=1)[:, 0]
        return float(0.1 * odds @ odds - counted @ told)

    shares = softmax(minimize(loss, np.zeros(len(experts))).x)
    shares[shares <= _NEGLIGIBLE] = 0
    return [replace(e, share=s / shares.sum()) for e, s in zip(experts, shares, strict=True) if s]


def like_the_data(outputs: Floats, observed: Floats, residual: Callable[[Floats], Floats]) -> Bools:
    """Which runs are of the data's kind.

    `residual` takes from some values what a plain regression on the parameters explains.
    """
    both, like = np.vstack([outputs, observed]), np.ones(len(outputs), dtype=bool)
    if len(outputs) < 2 * _FEWEST_OF_A_KIND or not (varying := np.ptp(outputs, axis=0) > 0).any():
        return like
    both = both[:, varying]
    equal = (both[:-1] == both[-1]).all(axis=1)
    if equal.sum() >= max(_FEWEST_EQUAL, _LEAST_EQUAL * len(equal)):
        return np.asarray(equal)
    amounts = both.min(axis=0) >= 0
    standard = both / both[:-1].std(axis=0)
    # A sum of amounts is of another order of magnitude where nothing happened.
    sizes = standard[:, amounts].sum(axis=1)
    totals = both[:, amounts & ~(both % 1).any(axis=0)].sum(axis=1)
    best = _APART
    for values in (np.log1p(totals), np.sqrt(totals), np.sqrt(sizes)):
        if np.ptp(values[:-1]) == 0 or residual(values[:-1]).var() < 0.1 * values[:-1].var():
            continue
        share, edge = _otsu_split(values[:-1])
        own = (values[:-1] > edge) == (values[-1] > edge)
        closer = np.mean(np.abs(values[:-1][own] - edge) <= abs(values[-1] - edge))
        if (
            share > best
            and own.sum() >= _FEWEST_OF_A_KIND
            and closer > _NEAR_THE_GAP
            and 1 - own.mean() > _LEAST_SHARE
        ):
            best, like = share, own
    return like


def _otsu_split(values: Floats) -> tuple[float, float]:
    """The largest share of the variance that an edge leaves between its sides, and that edge.

    This is the threshold of Otsu (1979, IEEE Transactions on Systems, Man, and Cybernetics).
    """
    ordered, count = np.sort(values - values.mean()), len(values)
    below = np.arange(1, count)
    shares = np.cumsum(ordered)[:-1] ** 2 / (below * (count - below)) / values.var()
    at = int(np.where(np.diff(ordered) > 0, shares, 0).argmax())
    return float(shares[at]), float(ordered[at : at + 2].mean() + values.mean())
