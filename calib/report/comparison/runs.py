"""One run of a comparison, and the tables that set runs' estimates side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.problem.findings import Table
from calib.report.page import as_text
from calib.report.summary_text import posterior_as_text
from calib.stats.weighted import weighted_mean, weighted_quantile, weighted_sd

_NOT_PARAMETERS = ("weight", "evaluation")
_PER_TABLE, _MOST_PRINTED = 4, 12
"""A terminal has room for this many parameters in a line, and shows this many in all."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ComparedRun:
    """One finished run."""

    label: str
    """Runs with one label differ only in their seed."""
    name: str
    """The label, with whatever tells this run from the others that have it."""
    model: str
    """The name of its model and priors."""
    question: int
    """It is equal for the runs of one study: one model, prior, data and stated `noise`."""
    noise: str | None
    """What it took the model's noise to mean, if that is known."""
    summary: dict[str, Any]
    progress: pd.DataFrame
    posterior: pd.DataFrame | None
    fresh: Floats
    """The best set's distances in new simulations; empty if there could be none."""

    @property
    def converged(self) -> bool:
        """Whether it passed its checks."""
        return bool(self.summary["converged"])

    @property
    def failed_checks(self) -> list[str]:
        """The codes of the checks that it did not pass."""
        codes = (each["code"] for each in self.summary["checks"] if not each["passed"])
        return list(dict.fromkeys(codes))

    @property
    def score(self) -> float:
        """The mean distance in new simulations, or else the search's own best distance."""
        if not len(self.fresh):
            return float(np.nan if (own := self.summary["best_distance"]) is None else own)
        # A best set that fails on a fresh seed scores infinity.
        return float(self.fresh.mean())

    @property
    def simulations(self) -> int:
        """The number of simulations, with any that were reused."""
        return int(self.summary["evaluations"] + self.summary.get("reused", 0))

    @property
    def effective_samples(self) -> float:
        """The posterior's effective sample size, or NaN if there is no posterior."""
        return self.metric("effective_sample_size")

    def metric(self, name: str) -> float:
        """A metric of the run, or NaN if it has none of that name."""
        return float(np.nan if (value := self.summary["metrics"].get(name)) is None else value)


@dataclass(frozen=True, eq=False)
class Estimates:
    """What some runs found together: their posteriors in equal parts, or else their best set."""

    runs: Sequence[ComparedRun]

    @cached_property
    def posterior(self) -> pd.DataFrame | None:
        """The pooled draws, whose weights sum to 1."""
        frames = [run.posterior for run in self.runs if run.posterior is not None]
        if not frames:
            return None
        shares = [each["weight"] / each["weight"].sum() / len(frames) for each in frames]
        parts = [each.assign(weight=share) for each, share in zip(frames, shares, strict=True)]
        for part in parts:
            part.attrs = {}
        return pd.concat(parts, ignore_index=True, join="inner")

    @cached_property
    def figures(self) -> dict[str, Any]:
        """The estimates, under the names that a study's metrics have."""
        if (posterior := self.posterior) is None:
            best = min(self.runs, key=lambda run: run.score).summary["best"]
            return {f"best/{name}": value for name, value in best.items()}
        figures: dict[str, Any] = {}
        weights = posterior["weight"].to_numpy()
        for heading in parameters_in(posterior):
            name = heading.removeprefix("parameter.")
            if is_choice(posterior[heading]):
                shares = posterior["weight"].groupby(posterior[heading].astype(str)).sum()
                figures |= {f"posterior_probability/{name}/{k}": p for k, p in shares.items()}
                continue
            values = posterior[heading].to_numpy(dtype=float)
            low, high = weighted_quantile(values, weights, [0.05, 0.95]).tolist()
            figures[f"posterior_mean/{name}"] = float(weighted_mean(values, weights))
            figures[f"posterior_sd/{name}"] = float(weighted_sd(values, weights))
            figures[f"posterior_q05/{name}"], figures[f"posterior_q95/{name}"] = low, high
        return figures

    @cached_property
    def texts(self) -> dict[str, str]:
        """Each parameter's estimate, for a reader."""
        if self.posterior is None:
            return {key.removeprefix("best/"): as_text(each) for key, each in self.figures.items()}
        names = (each.removeprefix("parameter.") for each in parameters_in(self.posterior))
        return posterior_as_text(names, self.figures)


def estimate_tables(rows: Mapping[str, Estimates], *, brief: bool) -> list[Table]:
    """Tabulate estimates, with a column for each of the `rows`' labels.

    The `brief` tables for a terminal have a line for each label instead, and only a few parameters.
    """
    names = list(dict.fromkeys(name for each in rows.values() for name in each.texts))
    has_posterior = any(each.posterior is not None for each in rows.values())
    title = "Posterior means and 90% intervals" if has_posterior else "Best sets"
    if not brief:
        columns = {label: [each.texts.get(n, "") for n in names] for label, each in rows.items()}
        return [Table(title, {" ": names} | columns)]
    if len(names) > _MOST_PRINTED:
        title += f", of {_MOST_PRINTED} parameters; comparison.csv has all {len(names):,}"
    tables = []
    for first in range(0, min(len(names), _MOST_PRINTED), _PER_TABLE):
        shown = names[first : first + _PER_TABLE]
        columns = {name: [each.texts.get(name, "") for each in rows.values()] for name in shown}
        tables.append(Table("" if first else title, {"": list(rows)} | columns))
    return tables


def parameters_in(posterior: pd.DataFrame) -> list[str]:
    """The headings of a posterior's parameters."""
    return [str(name) for name in posterior if name not in _NOT_PARAMETERS]


def is_choice(column: pd.Series) -> bool:
    """Whether a posterior's column holds choices that have no order."""
    return column.dtype.kind not in "fiu"
