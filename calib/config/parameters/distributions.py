"""Users' distributions, as objects or as text, turned into priors."""

import ast
import math
import random
from collections.abc import Callable
from typing import Any

import numpy as np

from calib.arrays import Floats
from calib.errors import InputError, suggest
from calib.priors import univariate as priors
from calib.priors.expressions import Expression

_QUANTILES = ("ppf", "icdf", "inv_cdf", "quantile")
_SIGNS = (
    *("cdf", "pdf", "pmf", "ppf", "icdf", "inv_cdf", "rvs", "logpdf", "logpmf", "log_prob"),
    *("logp", "score_samples", "computeCDF"),
)
_JOINT = {
    "dirichlet": ("alpha",),
    "multivariate_normal": ("mean", "cov"),
    "multivariate_t": ("loc", "shape", "df"),
}
"""The multivariate families, with their arguments."""
_NEW_STYLE = ("Normal", "Uniform", "Logistic", "Binomial", "Mixture", "truncate")
_CONSTANTS = {"inf": math.inf, "pi": math.pi}
_MOST_COUNTED = 1_000_000


def looks_like_distribution(given: Any) -> bool:
    """Whether this is meant as a prior, from whichever library, even if it cannot serve as one."""
    if hasattr(given, "__array__") or isinstance(given, random.Random):
        return False
    module = (given if isinstance(given, type) else type(given)).__module__
    return (
        hasattr(given, "cdf")
        or any(callable(getattr(given, name, None)) for name in _SIGNS)
        or (callable(getattr(given, "sample", None)) and not hasattr(given, "__len__"))
        or module.startswith("scipy.stats.")
        or ".distributions" in module
    )


def names_a_distribution(text: str) -> bool:
    name, bracket, _ = text.partition("(")
    return bool(bracket) and _bare(name.strip()) in _families()


def parsed(given: Any) -> Any:
    """The distribution that a text such as `gamma(2, scale=1/7)` names. Others are as given."""
    if not isinstance(given, str):
        return given
    try:
        call = ast.parse(given.strip(), mode="eval").body
        if isinstance(call, ast.Call):
            return _called(call, given)
    except (SyntaxError, KeyError, RecursionError):
        pass
    raise InputError(
        f"cannot read the prior {given!r}. Write a scipy.stats name with numbers, such as "
        "gamma(2, scale=0.5); or a family such as beta, with a mean and an interval."
    )


def _families() -> list[str]:
    from scipy import stats

    kinds = (stats.rv_continuous, stats.rv_discrete)
    single = [key for key, value in vars(stats).items() if isinstance(value, kinds)]
    return [*single, *_JOINT, *(name for name in _NEW_STYLE if hasattr(stats, name))]


def _bare(name: str) -> str:
    return name.removeprefix("scipy.").removeprefix("stats.")


def _called(call: ast.Call, text: str) -> Any:
    from scipy import stats

    name = _bare(ast.unparse(call.func))
    if name not in (known := _families()):
        hint = suggest(name, [each for each in known if each.islower()])
        raise InputError(f"scipy.stats has no distribution {name!r}. {hint}")
    positional = [_argument(each, text) for each in call.args]
    named = {str(each.arg): _argument(each.value, text) for each in call.keywords}
    family = getattr(stats, name)
    try:
        return family(*positional, **named)
    except (TypeError, ValueError, np.linalg.LinAlgError) as error:
        cause = str(error).rstrip(".")
        if hasattr(family, "shapes"):
            cause = f"{name} takes {', '.join(filter(None, [family.shapes, 'loc', 'scale']))}"
        raise InputError(f"wrong arguments in {text!r}: {cause}.") from None


def _argument(node: ast.expr, text: str) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_argument(each, text) for each in node.elts]
    if isinstance(node, ast.Call) and _bare(ast.unparse(node.func)) in _NEW_STYLE:
        return _called(node, text)
    try:
        return float(Expression(ast.unparse(node).replace("np.", ""))(_CONSTANTS))
    except ValueError:
        raise SyntaxError from None


def joint_family(source: Any) -> str | None:
    """The name of a frozen multivariate distribution's family, if it can be a prior."""
    name = type(source).__name__.removesuffix("_frozen")
    return name if name in _JOINT else None


def as_text(source: Any) -> str:
    """What `parsed` reads back, or else a mark that the object is not stored."""
    from scipy import stats

    def written(value: Any) -> str:
        return repr(np.asarray(value).tolist())

    if joint := joint_family(source):
        return f"{joint}({', '.join(written(getattr(source, key)) for key in _JOINT[joint])})"
    family = getattr(source, "dist", None)
    name = str(getattr(family, "name", ""))
    if family is None or type(getattr(stats, name, None)) is not type(family):
        return f"<python prior {type(source).__name__}>"
    named = [f"{key}={written(value)}" for key, value in source.kwds.items()]
    return f"{name}({', '.join([*map(written, source.args), *named])})"


def elements(source: Any) -> list[Any] | None:
    """One distribution for each element, if this one has arrays for arguments."""
    try:
        shape = np.shape(source.support()[0])
    except (TypeError, ValueError, AttributeError):
        return None
    if len(shape) > 1:
        raise InputError(f"the prior's arguments have the shape {shape}. A vector has one axis.")
    if not shape:
        return None
    if not hasattr(source, "dist"):
        return [_Element(source, place) for place in range(shape[0])]
    return [
        source.dist(
            *(np.broadcast_to(value, shape)[place] for value in source.args),
            **{key: np.broadcast_to(value, shape)[place] for key, value in source.kwds.items()},
        )
        for place in range(shape[0])
    ]


def weighted_choices(source: Any) -> dict[Any, float] | None:
    """The values and probabilities of an `rv_discrete(values=...)`, but for a run of integers."""
    family = getattr(source, "dist", source)
    if not hasattr(family, "xk"):
        return None
    values = (family.xk + (source.support()[0] - family.xk[0]))[family.pk > 0]
    whole = not (values % 1).any()
    if whole and (np.diff(values) == 1).all():
        return None
    typed = values.astype(np.int64 if whole else float).tolist()
    return dict(zip(typed, family.pk[family.pk > 0].tolist(), strict=True))


def scalar_prior(source: Any, most: float | None = None) -> priors.Prior:
    """The prior of one parameter, which is to be cut off at `most` if that is given."""
    if type(source).__name__ == "gaussian_kde" and source.d == 1:
        return _kernel_density(source)
    if type(source).__module__ == "optuna.distributions" and hasattr(source, "low"):
        whole = isinstance(source.low, int)
        if source.step == (1 if whole else None):
            return (priors.integers if whole else priors.Uniform)(
                source.low, source.high, source.log
            )
    try:
        prior = _adapted(source)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, NotImplementedError, StopIteration):
        raise InputError(
            "the prior must be a distribution of one variable, with its arguments, such as "
            f"scipy.stats.norm(0, 1); or one of {', '.join(_JOINT)} with theirs. Another "
            f"library's needs `cdf`, and `ppf` or `icdf`. Found {source!r:.80}. If it is a "
            "fixed input, write {'value': ...}."
        ) from None
    if not prior.low < prior.high:
        raise InputError(
            f"the prior {as_text(source)} has invalid arguments, or only one value. "
            "Note that scipy's uniform takes (low, width)."
        )
    if prior.discrete and math.isfinite(prior.low) and prior.low % 1:
        raise InputError("a discrete prior's values must be whole. Derive the others from them.")
    if getattr(getattr(source, "dist", None), "name", "") == "uniform":
        return priors.Uniform(prior.low, prior.high)
    return _counted(source, prior, most) or prior


def _adapted(source: Any) -> priors.Prior:
    if isinstance(source, _Element):
        return source
    if any(each.__module__.startswith("scipy.") for each in type(source).__mro__):
        return priors.Distribution(source)
    if all(callable(getattr(source, name, None)) for name in ("support", "ppf", "logpdf")):
        return priors.Distribution(source)
    return _Foreign(source)


def _counted(source: Any, prior: priors.Prior, most: float | None) -> priors.Prior | None:
    """A table for a long-tailed count, whose quantiles scipy would seek by summing without end."""
    from scipy import stats

    family = type(getattr(source, "dist", source))
    if getattr(family, "_cdf", None) is not stats.rv_discrete._cdf or math.isfinite(prior.high):
        return None
    if source.pmf(prior.low + np.arange(1000)).sum() > 1 - 1e-12:
        return None
    masses = source.pmf(prior.low + np.arange(_MOST_COUNTED))
    if masses.sum() < 1 - 1e-4 and (most is None or most >= _MOST_COUNTED):
        raise InputError(
            f"{1 - masses.sum():.2%} of the prior lies beyond {_MOST_COUNTED:,}, which is too far "
            "to count. Give a `high` below that, or a continuous prior with `integer: true`."
        )
    return priors.Masses(prior.low, masses)


def _kernel_density(source: Any) -> priors.Prior:
    from scipy.special import ndtr

    centres, spread = source.dataset[0], math.sqrt(source.covariance[0, 0])
    # Knots a fortieth of a kernel's width apart, wherever there is a kernel.
    nearby = np.unique(np.rint(centres / spread))[:, None] + np.arange(-7, 8)
    knots = spread * (np.unique(nearby)[:, None] + np.arange(40) / 40).ravel()
    levels = np.array([ndtr((knot - centres) / spread) @ source.weights for knot in knots])
    return priors.Interpolated(knots, np.maximum.accumulate(levels))


class _Element:
    """Implements `Prior` for one element of a distribution in scipy's new style."""

    def __init__(self, whole: Any, place: int) -> None:
        self._whole, self._place = whole, place
        self.low, self.high = (float(edge[place]) for edge in whole.support())
        self.discrete = priors.is_discrete(whole)

    def quantile(self, probability: Floats) -> Floats:
        return self._own(self._whole.icdf, probability)

    def cumulative(self, value: Floats) -> Floats:
        return self._own(self._whole.cdf, np.floor(value) if self.discrete else value)

    def log_density(self, value: Floats) -> Floats:
        return self._own(self._whole.logpmf if self.discrete else self._whole.logpdf, value)

    def _own(self, method: Callable[..., Any], given: Floats) -> Floats:
        return np.asarray(method(given[:, None])[:, self._place], dtype=float)


class _Foreign:
    """Implements `Prior` for another library's distribution, from its quantiles and `cdf` alone."""

    def __init__(self, source: Any) -> None:
        self._inverse = next(getattr(source, name) for name in _QUANTILES if hasattr(source, name))
        self._forward = source.cdf
        levels = (np.arange(32) + 0.4142) / 32
        inner = _each(self._inverse, levels)
        self.discrete = not (inner % 1).any()
        error = _each(self._forward, inner) - levels
        if not (error > -1e-4).all() or not (self.discrete or (error < 1e-4).all()):
            raise ValueError("its quantiles are not those of its cdf")
        self.low, self.high = self._end(0.0, -math.inf), self._end(1.0, math.inf)
        if self.discrete and math.isfinite(self.low):
            self.low = float(_each(self._inverse, np.array([1e-300]))[0])
        self._step = 1e-6 * float(inner[24] - inner[8])

    def quantile(self, probability: Floats) -> Floats:
        inside = np.clip(probability, 2.0**-53, 1 - 2.0**-53)
        return np.clip(_each(self._inverse, inside), self.low, self.high)

    def cumulative(self, value: Floats) -> Floats:
        within = (value >= self.low) & (value < self.high) & np.isfinite(value)
        levels = (value >= self.high).astype(float)
        levels[within] = _each(self._forward, value[within])
        return levels

    def log_density(self, value: Floats) -> Floats:
        if self.discrete:
            return priors.log_mass(self, value)
        under, over = (np.clip(value + side * self._step, self.low, self.high) for side in (-1, 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log((self.cumulative(over) - self.cumulative(under)) / (over - under))

    def _end(self, level: float, otherwise: float) -> float:
        try:
            with np.errstate(all="ignore"):
                end = float(_each(self._inverse, np.array([level]))[0])
        except (ValueError, ArithmeticError):
            return otherwise
        return otherwise if math.isnan(end) else end


def _each(function: Callable[..., Any], values: Floats) -> Floats:
    """Of an array, from a function that may take only one number at a time."""
    try:
        return np.asarray(function(values), dtype=float).reshape(values.shape)
    except (TypeError, ValueError):
        return np.array([float(function(each)) for each in values.tolist()])
