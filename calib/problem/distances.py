"""How far simulated outputs are from the targets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from calib.arrays import Bools, Floats
from calib.errors import InputError, listed, suggest
from calib.problem.targets import Targets

Norm = Literal["euclidean", "squares", "absolute"]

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
class Distance:
    """A norm of scaled differences, or else a user's function.

    Arrays of outputs have shape (simulations, targets).
    """

    name: str
    targets: Targets
    factors: Floats
    """Multiplies each target's difference."""
    norm: Norm = "euclidean"
    whitening: Floats | None = None
    function: Callable[[dict[str, float], dict[str, float]], float] | None = None
    learns: bool = False
    """Whether the scale comes from simulations, through `fitted`."""
    ready: bool = True
    constant: tuple[str, ...] = ()
    """Targets left out because the simulations given to `fitted` never varied in them."""

    def __call__(self, outputs: Floats) -> Floats:
        if self.function:
            return self._by_function(outputs)
        residuals = self.residuals(outputs)
        with np.errstate(over="ignore"):
            if self.norm == "absolute":
                return np.asarray(np.abs(residuals).sum(axis=1))
            squares: Floats = (residuals * residuals).sum(axis=1)
        return squares if self.norm == "squares" else np.sqrt(squares)

    def residuals(self, outputs: Floats) -> Floats:
        """The vectors whose `norm` is the distance. Plain differences under a user's function."""
        # C order fixes the order of summation, and so the last digit, for any batch.
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.ascontiguousarray((outputs - self.targets.values) * self.factors)
        if self.whitening is None:
            return scaled
        # Unlike BLAS, einsum gives a row the same digits whatever rows come with it.
        return np.asarray(np.einsum("st,rt->sr", scaled, self.whitening))

    def fitted(self, outputs: Floats) -> "Distance":
        """This distance on the scale of these simulations, if it is one that `learns`."""
        if not self.learns:
            return self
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

    def _by_function(self, outputs: Floats) -> Floats:
        assert self.function
        names = self.targets.names
        observed = dict(zip(names, self.targets.values.tolist(), strict=True))
        distances = np.full(len(outputs), np.nan)
        for row in np.flatnonzero(np.isfinite(outputs).all(axis=1)):
            simulated = dict(zip(names, outputs[row].tolist(), strict=True))
            try:
                distances[row] = self.function(simulated, observed)
            except Exception as error:
                raise InputError(
                    f"The distance function {self.name} failed with {error!r}. It gets two dicts, "
                    "simulated and observed, and must return one number."
                ) from error
        return distances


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
