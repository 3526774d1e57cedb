"""Summarises each output and each paired difference, and finds the parameters that drive them."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.diagnostics.validation import REPLICATES, filled, validation_table
from calib.prediction.runs import PairedRuns, mean_of_repeats
from calib.targets.likelihood.observations import ObservationModel

_QUANTILES = {"low": 0.025, "high": 0.975, "median": 0.5, "q25": 0.25, "q75": 0.75}
_DRIVER_COLUMNS = ["output", "parameter", "share", "partial_correlation"]
_MOST_DRAWS = 5000
"""The most draws that drivers are found from. A correlation is then known to about 0.014."""
_FEWEST_DRAWS = 20
_DEGREE = 3
"""Of the polynomial in a parameter's rank. A cubic can follow a U or an S."""
_MOST_DRIVERS = 10
"""How many parameters are listed for each output."""


_ROUNDING = 1e-12
"""Scenarios agree if they differ by no more than this share. It is the rounding error of some
thousands of operations, and far below any change that matters.
"""


class Drivers:
    """Measures how much each parameter matters to an output, in two ways.

    `share` estimates the first-order Sobol index: it is the adjusted R² of a cubic in the
    parameter's rank. It includes the effects of any parameters that this one is correlated with.

    `partial_correlation` is the partial rank correlation coefficient (Marino, Hogue, Ray and
    Kirschner 2008, Journal of Theoretical Biology). It is free of those effects, but sees only a
    monotonic relation.
    """

    def __init__(self, columns: Mapping[str, Floats]) -> None:
        """Prepare what all outputs share, from each parameter's values in the draws."""
        varying = {
            name: values[:_MOST_DRAWS]
            for name, values in columns.items()
            if len(values) >= _FEWEST_DRAWS and np.ptp(values[:_MOST_DRAWS])
        }
        self._names = np.array(list(varying), dtype=object)
        if not varying:
            return
        self._ranks = _standardised(_ranked(np.column_stack(list(varying.values()))))
        # Axes: parameter, draw, power.
        powers = self._ranks.T[:, :, None] ** np.arange(1, _DEGREE + 1)
        bases, singular_values, _ = np.linalg.svd(
            _standardised(powers, axis=1), full_matrices=False
        )
        # A parameter with only two or three values has fewer degrees of freedom than a cubic.
        spanned = singular_values > 1e-8
        self._bases, self._freedom = bases * spanned[:, None], spanned.sum(axis=1)
        self._precision = np.linalg.pinv(self._ranks.T @ self._ranks, 1e-10, hermitian=True)

    def of(self, names: Sequence[str], values: Floats) -> pd.DataFrame:
        """List each output's strongest parameters. Axes of `values`: draw, output."""
        values = values[:_MOST_DRAWS]
        known = ~np.isnan(values)
        means = values.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
        values = np.where(known, values, means)
        varies = np.ptp(values, axis=0) > 1e-10 * np.abs(means)
        if not len(self._names) or not varies.any():
            return pd.DataFrame(columns=_DRIVER_COLUMNS)
        shares, partial = self._shares(values[:, varies]), self._partial(values[:, varies])
        order = np.argsort(-shares, axis=0, kind="stable")[:_MOST_DRIVERS]
        columns = [
            np.repeat(np.array(names, dtype=object)[varies], len(order)),
            self._names[order.T.ravel()],
            np.take_along_axis(shares, order, axis=0).T.ravel(),
            np.take_along_axis(partial, order, axis=0).T.ravel(),
        ]
        return pd.DataFrame(dict(zip(_DRIVER_COLUMNS, columns, strict=True)))

    def _shares(self, values: Floats) -> Floats:
        """The adjusted R². Axes: parameter, output."""
        count, freedom = len(values), self._freedom[:, None]
        explained = np.square(self._bases.mT @ _standardised(values)).sum(axis=1)
        return np.asarray(np.maximum(1 - (1 - explained) * (count - 1) / (count - 1 - freedom), 0))

    def _partial(self, values: Floats) -> Floats:
        """The partial rank correlations, from one regression on all parameters. Axes as above."""
        if len(values) <= 2 * len(self._names):
            return np.full((len(self._names), values.shape[1]), np.nan)
        correlations = self._ranks.T @ _standardised(_ranked(values))
        slopes = self._precision @ correlations
        residual = np.maximum(1 - (slopes * correlations).sum(axis=0), 1e-12)
        variances = residual * self._precision.diagonal()[:, None]
        return np.asarray(slopes / np.sqrt(slopes**2 + variances))


def _ranked(values: Floats) -> Floats:
    """Rank each column, with ties at their mean rank."""
    return np.asarray(pd.DataFrame(values).rank().to_numpy())


def _standardised(values: Floats, axis: int = 0) -> Floats:
    """Centre the values along an axis, and scale them to length 1. A constant becomes 0."""
    centred = values - values.mean(axis=axis, keepdims=True)
    lengths = np.linalg.norm(centred, axis=axis, keepdims=True)
    varies = lengths > 1e-12 * np.abs(values).max(axis, keepdims=True)
    return np.asarray(centred / np.where(varies, lengths, np.inf))


@dataclass(eq=False)
class Summaries:
    """What one pass through a prediction's outputs gives."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """`summary`, `differences` and `drivers`, and any `validation`."""
    kept: dict[str, Floats] = field(default_factory=dict)
    """The values of the outputs that were asked to be kept. Axes: scenario, draw."""
    lacking: dict[str, int] = field(default_factory=dict)
    """How many runs lack each output, for those that some do."""


def summarise(
    paired: PairedRuns,
    *,
    observations: list[ObservationModel],
    drivers: Drivers,
    unfitted: Mapping[str, float],
    validated: str | None,
    keep: Collection[str],
    rng: np.random.Generator,
) -> Summaries:
    """Summarise every output, a chunk at a time.

    Args:
        paired: The runs.
        observations: For each scenario, how new data would scatter about its outputs.
        drivers: The parameters' draws.
        unfitted: The observed values of the targets that the study did not fit.
        validated: The scenario that is set against those, if any.
        keep: The outputs whose every draw is needed later.
        rng: For the new data.
    """
    found, scenarios = Summaries(), [each.scenario for each in paired.runs]
    parts: dict[str, list[pd.DataFrame]] = {
        name: [] for name in ("summary", "differences", "drivers", "validation")
    }
    # New data are drawn about a sample of the runs, in which a run recurs if there are few.
    draws, repeats = np.nonzero(~paired.failed[paired.kept])
    size = max(REPLICATES, min(len(draws), 4 * REPLICATES))
    sample = np.resize(rng.permutation(len(draws)), size)
    draws, repeats = draws[sample], repeats[sample]
    for chunk in paired.chunks():
        tied, names = tie_rounding(chunk.values), np.array(chunk.names, dtype=object)
        means = mean_of_repeats(tied)
        for column, name in enumerate(chunk.names):
            if name in keep:
                found.kept[name] = means[:, :, column].copy()
            if chunk.lacking[column]:
                found.lacking[name] = int(chunk.lacking[column])
        for position, scenario in enumerate(scenarios):
            values, present = chunk.values[position], chunk.present[position]
            parameters = scenario.values(paired.kept[draws])
            new_data, noisy = observations[position].draw(
                rng, chunk.names, values[draws, repeats], parameters
            )
            table = _statistics(scenario.name, chunk.names, values)
            if noisy.any():
                ends = np.quantile(filled(new_data.copy()), [0.025, 0.975], axis=0)
                table["observation_low"], table["observation_high"] = np.where(noisy, ends, np.nan)
            parts["summary"].append(table[present])
            held_out = np.isin(names, list(unfitted)) & present
            if scenario.name == validated and held_out.any():
                observed = np.array([unfitted[name] for name in names[held_out]])
                parts["validation"].append(
                    validation_table(
                        names[held_out], observed, new_data[:, held_out], noisy[held_out]
                    )
                )
            if position:
                table = _statistics(
                    scenario.name, chunk.names, tied[position] - tied[0], signs=True
                )
                parts["differences"].append(table[present & chunk.present[0]])
            # With several scenarios, it is the differences whose drivers matter.
            if position or len(scenarios) == 1:
                table = drivers.of(chunk.names, means[position] - (means[0] if position else 0))
                table.insert(0, "scenario", scenario.name)
                parts["drivers"].append(table)
    if not parts["differences"]:
        # A lone scenario still has the table, with its columns and no rows.
        parts["differences"] = [_statistics("", chunk.names, chunk.values[0], signs=True)[:0]]
    orders = {
        "scenario": [each.name for each in scenarios],
        "output": paired.names,
        "name": list(unfitted),
    }
    found.tables = {name: _in_order(each, orders) for name, each in parts.items() if each}
    return found


def tie_rounding(values: Floats) -> Floats:
    """Give one value to the scenarios whose outputs in a run differ only by rounding error.

    A total that two scenarios add up in another order would otherwise have a sign, drivers and a
    cost-effectiveness ratio. Axes of `values`: scenario, draw, repeat, output.

    >>> tie_rounding(np.reshape([0.1 + 0.2, 0.31, 0.3], (3, 1, 1, 1))).ravel().tolist()
    [0.3, 0.31, 0.3]
    """
    if len(values) == 1:
        return values
    order = np.argsort(values, axis=0)
    rising = np.take_along_axis(values, order, axis=0)
    sizes = np.abs(rising)
    # An output of either sign, such as a net cost, keeps the error of its terms when it is near 0.
    has_both_signs = (values > 0).any(axis=(0, 1, 2)) & (values < 0).any(axis=(0, 1, 2))
    typical = np.where(has_both_signs, np.median(np.nan_to_num(sizes[0]), axis=(0, 1)), 0)
    agrees = np.diff(rising, axis=0) <= _ROUNDING * np.maximum(sizes[1:], typical)
    for place in range(1, len(rising)):
        np.copyto(rising[place], rising[place - 1], where=agrees[place - 1])
    tied = np.empty_like(values)
    np.put_along_axis(tied, order, rising, axis=0)
    return tied


def _statistics(
    scenario: str, names: list[str], values: Floats, signs: bool = False
) -> pd.DataFrame:
    """A row for each output, on the draws' means. Axes of `values`: draw, repeat, output."""
    means = mean_of_repeats(values)
    counts, levels = (~np.isnan(means)).sum(axis=0), list(_QUANTILES.values())
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # An output that a scenario does not have is all NaN.
        warnings.simplefilter("ignore", RuntimeWarning)
        quantiles = np.quantile(means, levels, axis=0)
        # nanquantile is slow, and is kept for the outputs that need it.
        if (has_gaps := (counts > 0) & (counts < len(means))).any():
            quantiles[:, has_gaps] = np.nanquantile(means[:, has_gaps], levels, axis=0)
        by_name = dict(zip(_QUANTILES, quantiles, strict=True))
        # Measured from the median, a constant output has a spread of exactly 0.
        deviations = means - by_name["median"]
        sd = np.nanstd(deviations, axis=0, ddof=1)
        columns = {
            "scenario": scenario,
            "output": names,
            "mean": by_name["median"] + np.nanmean(deviations, axis=0),
            **by_name,
            "sd": sd,
            "mc_error": sd / np.sqrt(counts),
            "draws": counts,
        }
        if signs:
            columns["p_positive"] = (means > 0).sum(axis=0) / counts
            columns["p_negative"] = (means < 0).sum(axis=0) / counts
        if values.shape[1] > 1:
            # A one-way analysis of variance: the noise within draws is taken out of that between.
            within = np.nanmean(np.nanvar(values - means[:, None], axis=1, ddof=1), axis=0)
            repeats = (~np.isnan(values)).sum(axis=1)
            in_means = within * np.nanmean(np.where(repeats > 0, 1 / repeats, np.nan), axis=0)
            columns["parameter_sd"] = np.sqrt(np.maximum(sd**2 - in_means, 0))
            columns["noise_sd"] = np.sqrt(within)
    return pd.DataFrame(columns)


def _in_order(parts: list[pd.DataFrame], orders: Mapping[str, list[str]]) -> pd.DataFrame:
    """Join the chunks' tables, and sort them by those columns of `orders` that they have."""
    table = pd.concat([each for each in parts if len(each)] or parts[:1], ignore_index=True)
    ranks = {key: {name: rank for rank, name in enumerate(own)} for key, own in orders.items()}
    keys = [key for key in orders if key in table]
    ordered = table.sort_values(
        keys, key=lambda column: column.map(ranks[column.name]), kind="stable"
    )
    return ordered.reset_index(drop=True)
