"""Intervals for every output and every paired difference."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.diagnostics.validation import REPLICATES, filled, validation_table
from calib.prediction.runs import OutputChunk, PairedRuns, mean_of_repeats
from calib.targets.likelihood.observations import Observations

_QUANTILES = {"low": 0.025, "high": 0.975, "median": 0.5, "q25": 0.25, "q75": 0.75}


@dataclass(eq=False)
class Summaries:
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """`summary`, `differences` and `drivers`, and any `validation`."""
    kept: dict[str, Floats] = field(default_factory=dict)
    """The outputs that were asked for. Axes: scenario, draw."""
    lacking: dict[str, int] = field(default_factory=dict)
    """The outputs that some runs lack, and how many."""


def summarise(
    paired: PairedRuns,
    observers: list[Observations],
    drivers: "Drivers",
    unfitted: Mapping[str, float],
    validated: str | None,
    keep: Collection[str | None],
    rng: np.random.Generator,
) -> Summaries:
    """`observers` go with the scenarios, and `unfitted` has the data for the one `validated`."""
    found, scenarios = Summaries(), [each.scenario for each in paired.runs]
    parts: dict[str, list[pd.DataFrame]] = {
        name: [] for name in ("summary", "differences", "drivers", "validation")
    }
    draws, repeats = np.nonzero(~paired.failed[paired.kept])
    runs = np.resize(rng.permutation(len(draws)), max(REPLICATES, min(len(draws), 4 * REPLICATES)))
    draws, repeats = draws[runs], repeats[runs]
    for chunk in paired.chunks():
        means, names = mean_of_repeats(chunk.values), np.array(chunk.names, dtype=object)
        found.kept |= {n: means[:, :, at].copy() for at, n in enumerate(chunk.names) if n in keep}
        found.lacking |= {n: int(k) for n, k in zip(chunk.names, chunk.lacking, strict=True) if k}
        for number, (scenario, observer) in enumerate(zip(scenarios, observers, strict=True)):
            outputs, values = (
                chunk.values[number, draws, repeats],
                scenario.values(paired.kept[draws]),
            )
            drawn, noisy = observer.draw(rng, chunk.names, outputs, values)
            table = _described(chunk, chunk.values[number], scenario.name)
            if noisy.any():
                ends = np.quantile(filled(drawn.copy()), [0.025, 0.975], axis=0)
                table["observation_low"], table["observation_high"] = np.where(noisy, ends, np.nan)
            parts["summary"].append(table[chunk.present[number]])
            held = np.isin(names, list(unfitted)) & chunk.present[number]
            if scenario.name == validated and held.any():
                observed = np.array([unfitted[name] for name in names[held]])
                table = validation_table(names[held], observed, drawn[:, held], noisy[held])
                parts["validation"].append(table)
            if number:
                table = _described(
                    chunk, chunk.values[number] - chunk.values[0], scenario.name, True
                )
                parts["differences"].append(table[chunk.present[number] & chunk.present[0]])
            if number or len(scenarios) == 1:
                table = drivers.of(chunk.names, means[number] - (means[0] if number else 0))
                table.insert(0, "scenario", scenario.name)
                parts["drivers"].append(table)
    parts["differences"] = parts["differences"] or [
        _described(chunk, chunk.values[0], "", True)[:0]
    ]
    places = {
        "scenario": [each.name for each in scenarios],
        "output": paired.names,
        "name": list(unfitted),
    }
    found.tables = {name: _in_order(each, places) for name, each in parts.items() if each}
    return found


def _described(
    chunk: OutputChunk, values: Floats, scenario: str, signs: bool = False
) -> pd.DataFrame:
    """Axes of `values`: draw, repeat, output."""
    means = mean_of_repeats(values)
    counts = (~np.isnan(means)).sum(axis=0)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # An output that a scenario does not have is all NaN.
        warnings.simplefilter("ignore", RuntimeWarning)
        quantiles = np.quantile(means, list(_QUANTILES.values()), axis=0)
        if (gaps := (counts > 0) & (counts < len(means))).any():
            quantiles[:, gaps] = np.nanquantile(means[:, gaps], list(_QUANTILES.values()), axis=0)
        # Measured from the median, a constant output has a spread of exactly 0.
        deviations = means - quantiles[2]
        spread = np.nanstd(deviations, axis=0, ddof=1)
        columns = {"scenario": scenario, "output": chunk.names}
        table = pd.DataFrame(columns).assign(mean=quantiles[2] + np.nanmean(deviations, axis=0))
        table = table.assign(**dict(zip(_QUANTILES, quantiles, strict=True)), sd=spread)
        table = table.assign(mc_error=spread / np.sqrt(counts), draws=counts)
        if signs:
            table["p_positive"], table["p_negative"] = (
                (s * means > 0).sum(0) / counts for s in (1, -1)
            )
        if values.shape[1] > 1:
            noise = np.nanmean(np.nanvar(values - means[:, None], axis=1, ddof=1), axis=0)
            repeats = (~np.isnan(values)).sum(axis=1)
            left = noise * np.nanmean(np.where(repeats > 0, 1 / repeats, np.nan), axis=0)
            table["parameter_sd"] = np.sqrt(np.maximum(spread**2 - left, 0))
            table["noise_sd"] = np.sqrt(noise)
    return table


def _in_order(parts: list[pd.DataFrame], places: Mapping[str, list[str]]) -> pd.DataFrame:
    table = pd.concat([each for each in parts if len(each)] or parts[:1], ignore_index=True)
    ranks = {key: {name: at for at, name in enumerate(names)} for key, names in places.items()}
    keys = [key for key in places if key in table]
    ordered = table.sort_values(
        keys, key=lambda column: column.map(ranks[column.name]), kind="stable"
    )
    return ordered.reset_index(drop=True)


COLUMNS = ["output", "parameter", "share", "partial_correlation"]
MOST_DRAWS = 5000
_DEGREE = 3
_MOST_LISTED = 10
_FEWEST_DRAWS = 20


class Drivers:
    """`share` is of the variance, and what a cubic in the parameter's rank explains.

    A parameter shares in the effects of those that it is correlated with. Its partial rank
    correlation is free of that, but sees only what rises or falls throughout.
    """

    def __init__(self, columns: Mapping[str, Floats]) -> None:
        varying = {name: each[:MOST_DRAWS] for name, each in columns.items()}
        varying = {
            n: each for n, each in varying.items() if len(each) >= _FEWEST_DRAWS and np.ptp(each)
        }
        self._names = np.array(list(varying), dtype=object)
        if not varying:
            return
        self._ranks = ranks = _unit(_ranked(np.column_stack(list(varying.values()))))
        powers = ranks.T[:, :, None] ** np.arange(1, _DEGREE + 1)
        bases, sizes, _ = np.linalg.svd(_unit(powers, axis=1), full_matrices=False)
        # A parameter with two or three values has fewer shapes than a cubic.
        self._bases, self._freedom = bases * (sizes > 1e-8)[:, None], (sizes > 1e-8).sum(axis=1)
        self._inverse = np.linalg.pinv(ranks.T @ ranks, 1e-10, hermitian=True)

    def of(self, names: Sequence[str], values: Floats) -> pd.DataFrame:
        """The strongest few for each output. Axes of `values`: draw, output."""
        values = values[:MOST_DRAWS]
        known = ~np.isnan(values)
        means = values.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
        values = np.where(known, values, means)
        varies = np.ptp(values, axis=0) > 1e-10 * np.abs(means)
        if not len(self._names) or not varies.any():
            return pd.DataFrame(columns=COLUMNS)
        values, count = values[:, varies], len(values)
        explained = np.square(self._bases.mT @ _unit(values)).sum(axis=1)
        freedom = self._freedom[:, None]
        shares = np.maximum(1 - (1 - explained) * (count - 1) / (count - 1 - freedom), 0)
        along = self._ranks.T @ _unit(_ranked(values))
        slopes = self._inverse @ along
        left = np.maximum(1 - (slopes * along).sum(axis=0), 1e-12)
        partial = slopes / np.sqrt(slopes**2 + left * self._inverse.diagonal()[:, None])
        partial = partial if count > 2 * len(self._names) else np.full(partial.shape, np.nan)
        order = np.argsort(-shares, axis=0, kind="stable")[:_MOST_LISTED]
        columns = [
            np.repeat(np.array(names, dtype=object)[varies], len(order)),
            self._names[order.T.ravel()],
            *(np.take_along_axis(each, order, axis=0).T.ravel() for each in (shares, partial)),
        ]
        return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def _ranked(values: Floats) -> Floats:
    return np.asarray(pd.DataFrame(values).rank().to_numpy())


def _unit(values: Floats, axis: int = 0) -> Floats:
    """Centred, and of length 1."""
    centred = values - values.mean(axis=axis, keepdims=True)
    lengths = np.linalg.norm(centred, axis=axis, keepdims=True)
    return np.asarray(
        centred
        / np.where(lengths > 1e-12 * np.abs(values).max(axis, keepdims=True), lengths, np.inf)
    )
