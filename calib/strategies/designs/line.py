"""Finds the line along which two parameters trade off, so that later stages derive one of them."""

import keyword
from dataclasses import dataclass

import numpy as np
from pydantic import Field, PositiveFloat

from calib.arrays import Bools, Floats
from calib.errors import suggest
from calib.inference.budget import cut_short
from calib.inference.designs import hypercube_batches
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.problem.checks import Check
from calib.problem.findings import Chart, Findings, Mark, Panel, Section
from calib.problem.problem import Problem
from calib.problem.search import Outcome, Search, Strategy
from calib.stats.weighted import weighted_covariance, weighted_mean

_FEWEST_DRAWS = 10
"""A line is not fitted through fewer draws than this."""
_WEAK_R_SQUARED = 0.5
"""A line that explains less of the variance than this earns a warning."""
_MOST_SHOWN = 3000


@dataclass(frozen=True)
class _FittedLine:
    """The line y = intercept + slope · x, in the logarithm of a parameter that has `log`."""

    x: Parameter
    y: Parameter
    intercept: float
    slope: float
    r_squared: float

    def __call__(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            y = self.intercept + self.slope * _scaled(self.x, x)
            return np.asarray(np.exp(y) if self.y.log else y)

    @property
    def expression(self) -> str:
        """The line as a formula for a derived parameter, held within the parameter's bounds."""
        assert self.x.prior and self.y.prior
        name = self.x.name
        plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        term = name if plain else f"`{name}`"
        term = f"log({term})" if self.x.log else term
        sign = "-" if self.slope < 0 else "+"
        text = f"{self.intercept!r} {sign} {abs(self.slope)!r} * {term}"
        text = f"exp({text})" if self.y.log else text
        ends = self(np.array([self.x.prior.low, self.x.prior.high]))
        if (ends < self.y.prior.low).any():
            text = f"max({text}, {float(self.y.prior.low)!r})"
        if (ends > self.y.prior.high).any():
            text = f"min({text}, {float(self.y.prior.high)!r})"
        return text


class Line(Strategy):
    """Simulates a Latin hypercube, and fits a weighted least-squares line to its closest draws."""

    derive: str | None = None
    """The parameter that later stages derive. By default it is one of the most correlated pair."""
    using: str | None = None
    """The parameter that it is derived from."""
    below: PositiveFloat | None = None
    """If it is given, the line goes through the draws whose distance is below this."""
    keep: int = Field(default=50, ge=_FEWEST_DRAWS)
    """Without `below`, the line goes through this many of the closest draws."""

    def default_budget(self, problem: Problem) -> int:
        return 100 * self.keep

    def unsuited(self, problem: Problem) -> str | None:
        space = problem.space
        for key, name in (("derive", self.derive), ("using", self.using)):
            if name is not None and name not in space.names:
                hint = suggest(name, space.names)
                return f"strategy.{key} names {name!r}, which is not a free parameter. {hint}"
        if not self._pairs(space).any():
            return (
                "it needs a real parameter with a prior of its own to derive, and another number "
                "to derive it from"
            )
        return None

    def run(self, search: Search) -> Outcome:
        space = search.problem.space
        drawn, found = [np.empty((0, len(space)))], [np.empty(0)]
        for asked in hypercube_batches(search, max(search.remaining, 1)):
            batch = search.evaluate(asked)
            drawn.append(batch.points)
            found.append(batch.distances)
        points, distances = np.concatenate(drawn), np.concatenate(found)
        order = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
        within = int((distances < self.below).sum()) if self.below else self.keep
        chosen = order[: max(within, _FEWEST_DRAWS)]
        close, line = points[chosen], None
        if len(close) >= _FEWEST_DRAWS:
            line = self._fit(space, close, _closeness(distances[chosen]))
        if line is None:
            ending = f"{len(order):,} successful simulations are too few or too alike for a line."
            remedy = "Allow more simulations."
            check = Check("line_fitted", False, ending, remedy=remedy, more_runs_help=True)
            return Outcome.from_checks(ending, [check, *cut_short(search)])
        ending = f"A line was fitted through the {len(close):,} closest of {len(order):,} draws."
        checks = [Check("line_fitted", True, ending), *cut_short(search)]
        if self.below:
            checks.append(
                Check(
                    "close_draws",
                    within >= _FEWEST_DRAWS,
                    f"{within:,} draws had a distance below {self.below:g}.",
                    value=within,
                    limit=_FEWEST_DRAWS,
                    remedy="Raise the budget or `below`.",
                    more_runs_help=True,
                )
            )
        return Outcome.from_checks(
            ending,
            checks,
            findings=_describe(space, line, points[np.sort(order)], close),
            derived={line.y.name: line.expression},
        )

    def _pairs(self, space: Space) -> Bools:
        """Find the pairs in which the row's parameter may be derived from the column's."""
        names = np.array(space.names)
        has_own_prior = np.array([each.joint is None for each in space.free])
        has_own_prior &= ~space.conditional & ~space.parents
        derivable, usable = has_own_prior & ~space.discrete, ~space.categorical
        if self.derive:
            derivable &= names == self.derive
        if self.using:
            usable &= names == self.using
        return np.asarray(np.outer(derivable, usable) & ~np.eye(len(space), dtype=bool))

    def _fit(self, space: Space, close: Floats, weights: Floats) -> _FittedLine | None:
        """Fit the line of the most correlated pair, or return None if no pair is correlated."""
        columns = np.array([_scaled(*pair) for pair in zip(space.free, close.T, strict=True)])
        means = weighted_mean(columns.T, weights)
        covariance = weighted_covariance(columns.T, weights)
        spread = np.sqrt(np.diag(covariance))
        with np.errstate(all="ignore"):
            correlations = np.nan_to_num(covariance / np.outer(spread, spread))
            r_squared = np.where(self._pairs(space), correlations**2, 0.0)
        if not r_squared.any():
            return None
        # Rounding makes the first of a pair the derived one, whatever the last digit.
        y, x = np.unravel_index(r_squared.round(12).argmax(), r_squared.shape)
        slope = covariance[x, y] / covariance[x, x]
        intercept = means[y] - slope * means[x]
        return _FittedLine(
            x=space.free[x],
            y=space.free[y],
            # Ten digits are plenty, and keep the expression readable.
            intercept=float(f"{intercept:.10g}"),
            slope=float(f"{slope:.10g}"),
            r_squared=float(r_squared[y, x]),
        )


def _closeness(distances: Floats) -> Floats:
    """Return weights that fall from 1 at the closest draw to nearly 0 at the farthest.

    The draws near the cut are the most numerous, and seldom lie evenly on both sides of the ridge.
    With equal weights they would pull the line off it.
    """
    return np.asarray(1 - 0.99 * (distances - distances.min()) / (np.ptp(distances) or 1))


def _scaled(parameter: Parameter, values: Floats) -> Floats:
    return np.log(values) if parameter.log else values


def _describe(space: Space, line: _FittedLine, drawn: Floats, close: Floats) -> Findings:
    """Chart the line among the draws, and warn if it explains little."""
    import pandas as pd

    x, y = space.names.index(line.x.name), space.names.index(line.y.name)
    along = np.linspace(drawn[:, x].min(), drawn[:, x].max(), 200)
    drawn = drawn[:_MOST_SHOWN]
    marks = [
        Mark("cloud", drawn[:, x], drawn[:, y], label="draws from the prior", colour="guide"),
        Mark("points", close[:_MOST_SHOWN, x], close[:_MOST_SHOWN, y], label="closest draws"),
        Mark("line", along, np.clip(line(along), space.low[y], space.high[y]), colour="flag"),
    ]
    panel = Panel(
        marks, x_label=line.x.name, y_label=line.y.name, x_log=line.x.log, y_log=line.y.log
    )
    headline = (
        f"The close draws follow {line.y.name} = {line.expression} (R² {line.r_squared:.2f})."
    )
    text = (
        f"{headline} Later stages derive {line.y.name} from this line, so their intervals leave "
        "out the scatter around it."
    )
    warnings = []
    if line.r_squared < _WEAK_R_SQUARED:
        warnings.append(
            f"{line.x.name} explains only {line.r_squared:.0%} of the variance of {line.y.name} "
            "among the close draws. Deriving it will hide much of its uncertainty."
        )
    chart = Chart("line", f"{line.y.name} against {line.x.name}", [panel])
    return Findings(
        metrics={
            "line_intercept": line.intercept,
            "line_slope": line.slope,
            "line_r_squared": line.r_squared,
            "line_draws": len(close),
        },
        headlines=[headline],
        warnings=warnings,
        sections=[Section("The fitted line", [text, chart])],
        files={"line_draws.csv": pd.DataFrame(space.columns(close))},
    )
