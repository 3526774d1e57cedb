"""Distances between simulated outputs and the targets."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.errors import InputError, listed, suggest
from calib.priors.arguments import arguments
from calib.targets.keyed.labels import heading
from calib.targets.likelihood.likelihood import Likelihood
from calib.targets.named_outputs import OutputGatherer, Outputs, ShortOutputs
from calib.targets.targets import Targets

_BY_SERIES = "name"
_FLAT = 0.1
"""A group that varies by less than this share of its size is scaled as if it varied by this much.
"""
FUNCTION_FAILED = "The distance function"
LIKELIHOOD_FAILED = "The likelihood function"
IMPOSSIBLE = "The likelihood is 0"
"""This stands among the causes of failure, though the run did not fail."""
NAMES = (
    "euclidean",
    "rmse",
    "weighted_rmse",
    "sum_of_squares",
    "relative",
    "standard_error",
    "mad",
    "mahalanobis",
)


@dataclass(frozen=True, eq=False)
class TargetGroups:
    """The targets in groups, such as regions, each of which is to count alike in a distance."""

    key: str
    labels: tuple[str, ...]
    members: Ints
    """Each target's group."""
    series: Ints
    """A number for each target, equal for those that are measured from one mean."""

    @classmethod
    def by(cls, key: str, targets: Targets) -> "TargetGroups":
        """Group by a key. A series that lacks it is a group of its own, as all are by `name`."""
        rows = {row.name: row for row in targets.every_row}
        keyed = [
            dict(zip(map(heading, rows[name].columns or ()), rows[name].labels, strict=False))
            for name in targets.names
        ]
        keys = dict.fromkeys(name for each in keyed for name in each if name)
        if heading(key) not in (*keys, _BY_SERIES):
            hint = suggest(key, [*keys, _BY_SERIES])
            raise InputError(f"distance.by: the targets have no key {key!r}. {hint}")
        series = [rows[name].series for name in targets.names]
        own = [each.get(heading(key), name) for each, name in zip(keyed, series, strict=True)]
        labels = {label: place for place, label in enumerate(dict.fromkeys(own))}
        members = np.array([labels[each] for each in own])
        numbers = np.unique(series, return_inverse=True)[1] * len(labels) + members
        return cls(key, tuple(labels), members, numbers)

    def total(self, values: Floats) -> Floats:
        """Add up these values of the targets within each group."""
        return np.asarray(np.bincount(self.members, values, len(self.labels)), dtype=float)

    def spread(self, values: Floats, weights: Floats, power: int = 2) -> Floats:
        """Each group's misfit, if the model gave the mean of each of its series.

        >>> groups = TargetGroups("place", ("a", "b"), *[np.array([0, 0, 1, 1])] * 2)
        >>> groups.spread(np.array([1.0, 3, 10, 30]), np.ones(4)).tolist()
        [2.0, 200.0]
        """
        means = np.nan_to_num(ratios(weights * values, weights, self.series))[self.series]
        return self.total(weights * np.abs(values - means) ** power)

    def scales(self, values: Floats, weights: Floats, power: int) -> Floats:
        """What each group's misfit is divided by."""
        sizes = self.total(weights * np.abs(_FLAT * values) ** power)
        scales = np.maximum(self.spread(values, weights, power), sizes)
        # A group of zeros has no scale of its own.
        return np.where(scales > 0, scales, scales[scales > 0].min() if scales.any() else 1.0)


def ratios(above: Floats, below: Floats, pools: Ints, count: int = 0) -> Floats:
    """The sum of `above` over the sum of `below` within each pool, from the rows that have both.

    There are at least `count` pools.

    >>> ratios(np.array([1, 3, 5, 7.0]), np.array([2, 6, np.nan, 0]), np.array([0, 0, 0, 1]))
    array([0.5, nan])
    """
    both = np.isfinite(above) & np.isfinite(below)
    top, bottom = (np.bincount(pools, np.where(both, each, 0), count) for each in (above, below))
    return np.asarray(top / np.where(bottom == 0, np.nan, bottom))


Norm = Literal["euclidean", "squares", "absolute"]


@dataclass(frozen=True, eq=False)
class Distance:
    """A norm of scaled differences, a likelihood's deviance, or else a user's function.

    Arrays of outputs have shape (simulations, targets). `values` have every parameter of those
    simulations, which only a likelihood needs.
    """

    name: str
    targets: Targets
    factors: Floats
    """The factor on each target's difference."""
    norm: Norm = "euclidean"
    whitening: Floats | None = None
    """For a Mahalanobis distance, the matrix that decorrelates the scaled differences."""
    function: Callable[..., float] | None = None
    learns: bool = False
    """Whether the scale comes from simulations, through `fitted`."""
    ready: bool = True
    """Whether it has its scale. One that `learns` has none until it is `fitted`."""
    constant: tuple[str, ...] = ()
    """Targets left out because the simulations given to `fitted` never varied in them."""
    further: set[str] = field(default_factory=set)
    """The outputs beyond the targets that a user's function has so far been seen to read."""
    likelihood: Likelihood | None = None
    groups: TargetGroups | None = None
    """The groups that the `factors` make count alike."""

    @property
    def power(self) -> int:
        """The power to which the residuals are raised before they are summed."""
        return 1 if self.norm == "absolute" else 2

    def by(self, key: str) -> "Distance":
        """Scale each group's part to 1 where the model gives the group's own means."""
        if self.function or self.learns or self.whitening is not None:
            raise InputError(
                f"distance.by needs a sum over the targets, which {self.name} is not. Use "
                "sum_of_squares, euclidean or relative."
            )
        groups = TargetGroups.by(key, self.targets)
        scales = groups.scales(self.targets.values, self.factors**self.power, self.power)
        factors = self.factors / scales[groups.members] ** (1 / self.power)
        return replace(self, factors=factors, groups=groups)

    def __call__(self, outputs: Floats, values: Floats | None = None) -> Floats:
        if self.function:
            # The targets alone cannot stand in for outputs that go beyond them.
            if self.further:
                return np.full(len(outputs), np.nan)
            return self.by_function(outputs, values=values)[0]
        if self.likelihood:
            return self.likelihood.deviance(outputs, values)
        residuals = self.residuals(outputs)
        with np.errstate(over="ignore"):
            if self.norm == "absolute":
                return np.asarray(np.abs(residuals).sum(axis=1))
            squares: Floats = (residuals * residuals).sum(axis=1)
        return squares if self.norm == "squares" else np.sqrt(squares)

    def residuals(self, outputs: Floats, values: Floats | None = None) -> Floats:
        """The vectors whose `norm` is the distance, or differences under a user's function."""
        if self.likelihood and not self.function:
            return self.likelihood.residuals(outputs, values)
        # C order fixes the order of summation, and so the last digit, for any batch.
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.ascontiguousarray((outputs - self.targets.values) * self.factors)
        # A value that no weighted target needs may be missing.
        if not self.targets.weights.all():
            unused = self.targets.weights == 0
            scaled[:, unused] = np.nan_to_num(scaled[:, unused], nan=0, posinf=0, neginf=0)
        if self.whitening is None:
            return scaled
        # Unlike BLAS, einsum gives a row the same digits whatever rows come with it.
        return np.asarray(np.einsum("st,rt->sr", scaled, self.whitening))

    @property
    def sizes(self) -> Floats:
        """The observed values, on the scale of the residuals."""
        if self.likelihood and not self.function:
            with np.errstate(all="ignore"):
                sizes = np.nan_to_num(
                    np.abs(self.targets.values) / self.likelihood.errors, posinf=0
                )
            return np.append(sizes, 0.0) if self.likelihood.is_fitted else np.asarray(sizes)
        return np.asarray(np.abs(self.residuals(np.zeros((1, len(self.targets)))))[0])

    def fitted(self, outputs: Floats) -> "Distance":
        """This distance on the scale of these simulations, if it is one that `learns`."""
        if not self.learns:
            return self
        outputs = np.where(np.isfinite(outputs) | (self.targets.weights > 0), outputs, 0)
        finite = outputs[np.isfinite(outputs).all(axis=1)]
        if len(finite) < 2:
            raise InputError(f"distance={self.name} needs two or more successful simulations.")
        centre = np.median(finite, axis=0)
        deviations = np.abs(finite - centre)
        # Rounding error in a constant output must not pass for spread.
        floor = 1e-12 * np.abs(centre)
        varies = deviations.max(axis=0) > floor
        if not (varies & (self.targets.weights > 0)).any():
            raise InputError(
                f"No output varied over {len(finite)} simulations, so distance={self.name} has "
                "no scale. Check that the model uses its parameters."
            )
        spread = np.median(deviations, axis=0)
        # A count that is mostly zero has a median deviation of zero, yet carries information.
        spread = np.where(spread > floor, spread, deviations.mean(axis=0))
        factors = np.zeros(len(centre))
        factors[varies] = np.sqrt(self.targets.weights[varies]) / spread[varies]
        whitening = None
        if self.name == "mahalanobis":
            whitening = _estimated_whitening(finite, factors > 0)
            factors = np.where(varies, np.sqrt(self.targets.weights), 0.0)
        constant = tuple(self.targets.named(~varies))
        return replace(self, factors=factors, whitening=whitening, ready=True, constant=constant)

    def by_function(
        self, outputs: Floats, further: tuple[str, ...] = (), values: Floats | None = None
    ) -> tuple[Floats, dict[int, str]]:
        """Call the user's function on each row, and give its values and why any rows failed.

        The columns of `outputs` are the targets, and then the outputs that `further` names.
        """
        assert self.function
        count, distances, causes = len(self.targets), np.full(len(outputs), np.nan), {}
        wholes = _wholes(self.targets, further[: outputs.shape[1] - count])
        declared = _wholes(self.targets, ())
        lacking = ~np.isfinite(outputs[:, :count]) & (self.targets.weights > 0)
        subject, sets = f"{FUNCTION_FAILED} {self.name}", None
        if self.likelihood:
            subject = f"{LIKELIHOOD_FAILED} {getattr(self.function, '__name__', '')}".rstrip()
            values = np.tile(self.likelihood.start, (len(outputs), 1)) if values is None else values
            sets = arguments(self.likelihood.parameters, values)
        for row, lacks in enumerate(np.count_nonzero(lacking, axis=1).tolist()):
            held, observed = outputs[row], Outputs(declared, self.targets.values, True)
            given = ShortOutputs(wholes, held, lacking[row]) if lacks else Outputs(wholes, held)
            try:
                if sets is None:
                    distances[row] = self.function(given, observed)
                else:
                    distances[row] = -2 * self.function(given, observed, next(sets))
            except Exception as error:
                if not lacks:
                    causes[row] = f"{subject} failed with {error!r:.500}"
            if sets and not lacks and distances[row] == np.inf:
                causes[row] = IMPOSSIBLE
            for name, columns in given.looked_up.items():
                if lacks or columns.max() >= count:
                    self.further.add(name)
                lacking[row, columns[columns < count]] = False
            if lacks and lacking[row].any():
                distances[row] = np.nan
        return distances, causes


@lru_cache(maxsize=4)
def _wholes(targets: Targets, further: tuple[str, ...]) -> OutputGatherer:
    return OutputGatherer(targets, further)


def deviance_of(likelihood: Likelihood) -> Distance:
    """The distance that is least where the likelihood is greatest."""
    return Distance(
        name="-2 log-likelihood" if likelihood.function else "deviance",
        targets=likelihood.targets,
        factors=np.ones(len(likelihood.targets)),
        norm="squares",
        function=likelihood.function,
        likelihood=likelihood,
    )


def make_distance(
    kind: str | Callable[..., Any], targets: Targets, covariance: Floats | None = None
) -> Distance:
    """The distance of this name, or one that calls `kind(simulated, observed)`.

    >>> targets = Targets.of(["a", "b"], [1.0, 2.0])
    >>> make_distance("euclidean", targets)(np.array([[4.0, 6.0]])).tolist()
    [5.0]
    """
    weights, ones = targets.weights, np.ones(len(targets))
    if callable(kind):
        return Distance(getattr(kind, "__name__", "function"), targets, ones, function=kind)
    if covariance is not None and kind != "mahalanobis":
        raise InputError(f"A covariance goes with distance=mahalanobis, not with {kind}.")
    match kind:
        case "euclidean":
            return Distance(kind, targets, np.sqrt(weights))
        case "sum_of_squares":
            return Distance(kind, targets, np.sqrt(weights), norm="squares")
        case "rmse":
            counted = weights > 0
            return Distance(kind, targets, np.sqrt(counted / counted.sum()))
        case "weighted_rmse":
            return Distance(kind, targets, np.sqrt(weights / weights.sum()))
        case "relative":
            advice = "is 0, which a relative distance cannot divide by. Choose another distance"
            scale = _scale(np.abs(targets.values), targets, advice)
            return Distance(kind, targets, weights / weights.sum() / scale, norm="absolute")
        case "standard_error":
            advice = "has no se, and no low and high, which distance=standard_error needs. Add them"
            scale = _scale(targets.standard_errors, targets, advice)
            return Distance(kind, targets, np.sqrt(weights) / scale)
        case "mahalanobis" if covariance is not None:
            whitening = _given_whitening(covariance, len(targets))
            return Distance(kind, targets, np.sqrt(weights), whitening=whitening)
        case "mad" | "mahalanobis":
            return Distance(kind, targets, ones, learns=True, ready=False)
    raise InputError(f"Unknown distance {kind!r}. {suggest(kind, NAMES)}")


def _scale(scale: Floats, targets: Targets, advice: str) -> Floats:
    unusable = ~(scale > 0)
    if names := targets.named(unusable & (targets.weights > 0)):
        raise InputError(f"Target {listed(map(repr, names))} {advice}, or give it weight 0.")
    return np.where(unusable, 1.0, scale)


def _given_whitening(covariance: Floats, count: int) -> Floats:
    if covariance.shape != (count, count):
        raise InputError(
            f"The covariance has shape {covariance.shape}; {count} targets need ({count}, {count})."
        )
    try:
        if not np.allclose(covariance, covariance.T, atol=0):
            raise np.linalg.LinAlgError
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)), dtype=float)
    except np.linalg.LinAlgError:
        raise InputError("The covariance must be symmetric and positive definite.") from None


def _estimated_whitening(outputs: Floats, used: Bools) -> Floats:
    varying = outputs[:, used]
    if len(varying) <= used.sum() + 1:
        raise InputError(
            f"{len(varying)} simulations cannot estimate the covariance of {used.sum()} targets. "
            "Raise the budget or distance.pilot, or give distance.covariance."
        )
    variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(varying, rowvar=False)))
    # Outputs that are sums of others add no direction.
    kept = variances > 1e-10 * variances.max()
    whitening = np.zeros((kept.sum(), outputs.shape[1]))
    whitening[:, used] = (directions[:, kept] / np.sqrt(variances[kept])).T / varying.std(0, ddof=1)
    return whitening
