"""Makes priors of users' distributions, whether those are objects or text.

Text such as `gamma(2, scale=0.5)` is parsed, and never run as Python. scipy.stats is slow to
import, so each function imports it only when it is needed.
"""

import ast
import math
import random
from collections.abc import Callable
from typing import Any

import numpy as np

from calib import limits
from calib.arrays import Floats
from calib.config.parameters.r_conventions import order_remark, scipy_keywords
from calib.errors import InputError, suggest
from calib.priors import univariate
from calib.priors.expressions import Expression

_QUANTILE_METHODS = ("ppf", "icdf", "inv_cdf", "quantile")
"""What various libraries call the inverse of the cumulative distribution function."""
_DISTRIBUTION_METHODS = (
    *("cdf", "pdf", "pmf", "ppf", "icdf", "inv_cdf", "rvs", "logpdf", "logpmf", "log_prob"),
    *("logp", "score_samples", "computeCDF"),
)
"""An object with any of these methods is taken for a distribution."""
_JOINT_FAMILIES = {
    "dirichlet": ("alpha",),
    "multivariate_normal": ("mean", "cov"),
    "multivariate_t": ("loc", "shape", "df"),
}
"""The multivariate families, with their arguments."""
_NEW_STYLE = ("Normal", "Uniform", "Logistic", "Binomial", "Mixture", "truncate")
"""The names in scipy's newer interface to distributions, which has `icdf` in place of `ppf`."""
_CONSTANTS = {"inf": math.inf, "pi": math.pi}
_MOST_TABULATED = 1_000_000
"""The most values in the table of a count's probabilities."""


def looks_like_distribution(given: Any) -> bool:
    """Whether this is meant as a prior, from whichever library, even if it cannot serve as one."""
    if hasattr(given, "__array__") or isinstance(given, random.Random):
        return False
    module = (given if isinstance(given, type) else type(given)).__module__
    return (
        hasattr(given, "cdf")
        or any(callable(getattr(given, name, None)) for name in _DISTRIBUTION_METHODS)
        or (callable(getattr(given, "sample", None)) and not hasattr(given, "__len__"))
        or module.startswith("scipy.stats.")
        or ".distributions" in module
    )


def names_a_distribution(text: str) -> bool:
    """Whether a text begins as a call of a scipy.stats distribution."""
    name, bracket, _ = text.partition("(")
    return bool(bracket) and _without_package(name.strip()) in _families()


def parse_distribution(given: Any) -> Any:
    """Make the distribution that text like `gamma(2, scale=1/7)` names, or pass an object."""
    if not isinstance(given, str):
        return given
    limits.check("the prior", given.count(","), limits.DOCUMENT_VALUES, "values", "Give fewer.")
    # Text from a paper or a spreadsheet may have no-break spaces and a typeset minus.
    typed = " ".join(given.split()).replace("\N{MINUS SIGN}", "-")
    try:
        call = ast.parse(typed, mode="eval").body
        if isinstance(call, ast.Call):
            return _evaluate_call(call, given)
    except (SyntaxError, KeyError, RecursionError, MemoryError):
        pass
    raise InputError(
        f"cannot read the prior {given!r:.200}. Write a scipy.stats name with its arguments, such "
        "as gamma(2, scale=0.5); or a family such as beta, with a mean and an interval. A "
        "parameter with a name such as `lambda` or `R zero` needs those backquotes."
    )


def _families() -> list[str]:
    from scipy import stats

    kinds = (stats.rv_continuous, stats.rv_discrete)
    single = [key for key, value in vars(stats).items() if isinstance(value, kinds)]
    return [*single, *_JOINT_FAMILIES, *(name for name in _NEW_STYLE if hasattr(stats, name))]


def _without_package(name: str) -> str:
    return name.removeprefix("scipy.").removeprefix("stats.")


def family_called(call: ast.Call) -> str:
    """The name in scipy.stats of the distribution that is called."""
    name = _without_package(ast.unparse(call.func))
    if name not in (known := _families()):
        hint = suggest(name, [each for each in known if each.islower()])
        raise InputError(f"scipy.stats has no distribution {name!r}. {hint}")
    return name


def _evaluate_call(call: ast.Call, text: str) -> Any:
    from scipy import stats

    name = family_called(call)
    positional = [_evaluate_argument(each, text) for each in call.args]
    named = {str(each.arg): _evaluate_argument(each.value, text) for each in call.keywords}
    if len(named) < len(call.keywords):
        raise InputError(f"{text!r} has an argument twice. Keep one.")
    if name == "uniform" and positional and "max" in named:
        named = {"loc": positional.pop(0), **named}
    family = getattr(stats, name)
    try:
        return family(*positional, **scipy_keywords(name, named))
    except InputError:
        raise
    except (TypeError, ValueError, np.linalg.LinAlgError) as error:
        cause = str(error).rstrip(".")
        if hasattr(family, "shapes"):
            cause = f"{name} takes {', '.join(filter(None, [family.shapes, 'loc', 'scale']))}"
        raise InputError(f"wrong arguments in {text!r}: {cause}.") from None


def _evaluate_argument(node: ast.expr, text: str) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_evaluate_argument(each, text) for each in node.elts]
    if isinstance(node, ast.Call) and _without_package(ast.unparse(node.func)) in _NEW_STYLE:
        return _evaluate_call(node, text)
    try:
        return float(Expression(ast.unparse(node).replace("np.", ""))(_CONSTANTS))
    except ValueError:
        raise SyntaxError from None


def joint_family(source: Any) -> str | None:
    """The name of a frozen multivariate distribution's family, if it can be a prior."""
    name = type(source).__name__.removesuffix("_frozen")
    return name if name in _JOINT_FAMILIES else None


def as_text(source: Any) -> str:
    """Write what `parse_distribution` reads back, or else a mark that the object is not stored."""
    from scipy import stats

    def written(value: Any) -> str:
        return repr(np.asarray(value).tolist())

    if joint := joint_family(source):
        return (
            f"{joint}({', '.join(written(getattr(source, key)) for key in _JOINT_FAMILIES[joint])})"
        )
    family = getattr(source, "dist", None)
    name = str(getattr(family, "name", ""))
    if family is None or type(getattr(stats, name, None)) is not type(family):
        return f"<python prior {type(source).__name__}>"
    named = [f"{key}={written(value)}" for key, value in source.kwds.items()]
    return f"{name}({', '.join([*map(written, source.args), *named])})"


def with_names_as_text(source: Any) -> str | None:
    """Write a scipy distribution that was given names, as in `norm("mu", "tau")`, or give None."""
    if not (hasattr(source, "dist") and hasattr(source, "kwds")):
        return None
    if not any(isinstance(each, str) for each in (*source.args, *source.kwds.values())):
        return None

    def written(value: Any) -> str:
        return value if isinstance(value, str) else repr(np.asarray(value).tolist())

    named = [f"{key}={written(value)}" for key, value in source.kwds.items()]
    return f"{source.dist.name}({', '.join([*map(written, source.args), *named])})"


def elements(source: Any) -> list[Any] | None:
    """Split a distribution whose arguments are arrays into one for each element, or give None."""
    try:
        shape = np.shape(source.support()[0])
    except (TypeError, ValueError, AttributeError):
        return None
    if len(shape) > 1:
        raise InputError(f"the prior's arguments have the shape {shape}. A vector has one axis.")
    if not shape:
        return None
    limits.check("the vector", shape[0], limits.VECTOR_ELEMENTS, "elements", "Give it fewer.")
    if not hasattr(source, "dist"):
        return [_ElementPrior(source, place) for place in range(shape[0])]
    return [
        source.dist(
            *(np.broadcast_to(value, shape)[place] for value in source.args),
            **{key: np.broadcast_to(value, shape)[place] for key, value in source.kwds.items()},
        )
        for place in range(shape[0])
    ]


def weighted_choices(source: Any) -> dict[Any, float] | None:
    """The probability of each value of an `rv_discrete(values=...)`, which is treated as choices.

    The result is None for any other distribution, and for consecutive integers.
    """
    family = getattr(source, "dist", source)
    if not hasattr(family, "xk"):
        return None
    values = (family.xk + (source.support()[0] - family.xk[0]))[family.pk > 0]
    whole = not (values % 1).any()
    if whole and (np.diff(values) == 1).all():
        return None
    typed = values.astype(np.int64 if whole else float).tolist()
    return dict(zip(typed, family.pk[family.pk > 0].tolist(), strict=True))


def scalar_prior(source: Any, most: float | None = None) -> univariate.Prior:
    """Make the prior of one parameter. `most` is where the caller will cut it off, if anywhere."""
    if type(source).__name__ == "gaussian_kde" and source.d == 1:
        return _kernel_density(source)
    if type(source).__module__ == "optuna.distributions" and hasattr(source, "low"):
        whole = isinstance(source.low, int)
        if source.step == (1 if whole else None):
            make = univariate.integers if whole else univariate.Uniform
            return make(source.low, source.high, source.log)
    try:
        prior = _adapted(source)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, NotImplementedError, StopIteration):
        raise InputError(
            "the prior must be a distribution of one variable, with its arguments, such as "
            f"scipy.stats.norm(0, 1); or one of {', '.join(_JOINT_FAMILIES)} with theirs. "
            f"Another library's needs `cdf`, and `ppf` or `icdf`. Found {source!r:.80}. If it is a "
            "fixed input, write {'value': ...}."
        ) from None
    if not prior.low < prior.high:
        raise InputError(
            f"the prior {as_text(source)} has invalid arguments, or only one value. "
            + (order_remark(source) or "Note that scipy's uniform takes (low, width).")
        )
    if prior.discrete and math.isfinite(prior.low) and prior.low % 1:
        raise InputError("a discrete prior's values must be whole. Derive the others from them.")
    if getattr(getattr(source, "dist", None), "name", "") == "uniform":
        return univariate.Uniform(prior.low, prior.high)
    return _tabulated(source, prior, most) or prior


def _adapted(source: Any) -> univariate.Prior:
    """Wrap a distribution in the `Prior` that suits its library."""
    if isinstance(source, _ElementPrior):
        return source
    if any(each.__module__.startswith("scipy.") for each in type(source).__mro__):
        return univariate.Distribution(source)
    if all(callable(getattr(source, name, None)) for name in ("support", "ppf", "logpdf")):
        return univariate.Distribution(source)
    return _ForeignPrior(source)


def _tabulated(source: Any, prior: univariate.Prior, most: float | None) -> univariate.Prior | None:
    """Tabulate a long-tailed count, whose quantiles scipy would seek by summing without end.

    The result is None for a distribution that needs no table.
    """
    from scipy import stats

    family = type(getattr(source, "dist", source))
    if getattr(family, "_cdf", None) is not stats.rv_discrete._cdf or math.isfinite(prior.high):
        return None
    if source.pmf(prior.low + np.arange(1000)).sum() > 1 - 1e-12:
        return None
    masses = source.pmf(prior.low + np.arange(_MOST_TABULATED))
    if masses.sum() < 1 - 1e-4 and (most is None or most >= _MOST_TABULATED):
        raise InputError(
            f"{1 - masses.sum():.2%} of the prior lies beyond {_MOST_TABULATED:,}, which is too "
            "far to count. Give a `high` below that, or a continuous prior with `integer: true`."
        )
    return univariate.Masses(prior.low, masses)


def _kernel_density(source: Any) -> univariate.Prior:
    """Interpolate the cdf of a `gaussian_kde`, which has no quantile function."""
    from scipy.special import ndtr

    centres, spread = source.dataset[0], math.sqrt(source.covariance[0, 0])
    # The knots are a fortieth of a bandwidth apart, within seven bandwidths of any kernel.
    nearby = np.unique(np.rint(centres / spread))[:, None] + np.arange(-7, 8)
    knots = spread * (np.unique(nearby)[:, None] + np.arange(40) / 40).ravel()
    levels = np.array([ndtr((knot - centres) / spread) @ source.weights for knot in knots])
    return univariate.Interpolated(knots, np.maximum.accumulate(levels))


class _ElementPrior:
    """Implements `Prior` for one element of a distribution in scipy's new style."""

    def __init__(self, whole: Any, place: int) -> None:
        self._whole, self._place = whole, place
        self.low, self.high = (float(edge[place]) for edge in whole.support())
        self.discrete = univariate.is_discrete(whole)

    def quantile(self, probability: Floats) -> Floats:
        return self._own(self._whole.icdf, probability)

    def cumulative(self, value: Floats) -> Floats:
        return self._own(self._whole.cdf, np.floor(value) if self.discrete else value)

    def log_density(self, value: Floats) -> Floats:
        return self._own(self._whole.logpmf if self.discrete else self._whole.logpdf, value)

    def _own(self, method: Callable[..., Any], given: Floats) -> Floats:
        return np.asarray(method(given[:, None])[:, self._place], dtype=float)


class _ForeignPrior:
    """Implements `Prior` for another library's distribution, from only its quantiles and `cdf`.

    Libraries differ in what they call a density, so it is taken as the slope of `cdf`.
    """

    def __init__(self, source: Any) -> None:
        self._inverse = next(
            getattr(source, name) for name in _QUANTILE_METHODS if hasattr(source, name)
        )
        self._forward = source.cdf
        # These levels avoid round fractions, at which a continuous quantile might be whole.
        levels = (np.arange(32) + 0.4142) / 32
        inner = _vectorised(self._inverse, levels)
        self.discrete = not (inner % 1).any()
        error = _vectorised(self._forward, inner) - levels
        if not (error > -1e-4).all() or not (self.discrete or (error < 1e-4).all()):
            raise ValueError("its quantiles are not those of its cdf")
        self.low, self.high = self._end(0.0, -math.inf), self._end(1.0, math.inf)
        if self.discrete and math.isfinite(self.low):
            self.low = float(_vectorised(self._inverse, np.array([1e-300]))[0])
        interquartile_range = float(inner[24] - inner[8])
        self._step = 1e-6 * interquartile_range

    def quantile(self, probability: Floats) -> Floats:
        inside = np.clip(probability, 2.0**-53, 1 - 2.0**-53)
        return np.clip(_vectorised(self._inverse, inside), self.low, self.high)

    def cumulative(self, value: Floats) -> Floats:
        within = (value >= self.low) & (value < self.high) & np.isfinite(value)
        levels = (value >= self.high).astype(float)
        levels[within] = _vectorised(self._forward, value[within])
        return levels

    def log_density(self, value: Floats) -> Floats:
        if self.discrete:
            return univariate.log_mass(self, value)
        under, over = (np.clip(value + side * self._step, self.low, self.high) for side in (-1, 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log((self.cumulative(over) - self.cumulative(under)) / (over - under))

    def _end(self, level: float, otherwise: float) -> float:
        """The quantile at 0 or 1, or `otherwise` if the library cannot give it."""
        try:
            with np.errstate(all="ignore"):
                end = float(_vectorised(self._inverse, np.array([level]))[0])
        except (ValueError, ArithmeticError):
            return otherwise
        return otherwise if math.isnan(end) else end


def _vectorised(function: Callable[..., Any], values: Floats) -> Floats:
    """Apply a function to an array, though it may take only one number at a time."""
    try:
        return np.asarray(function(values), dtype=float).reshape(values.shape)
    except (TypeError, ValueError):
        return np.array([float(function(each)) for each in values.tolist()])
