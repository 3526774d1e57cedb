"""Ranks runs of one problem by their best sets, in a table and a page."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.errors import listed
from calib.problem.findings import Chart, Mark, Panel, Section, Table
from calib.report.page import Page
from calib.stats.weighted import weighted_quantile

_MOST_PARAMETERS = 12
_BINS = 30


_SOLID_LINES = 6
"""Lines beyond this many are dashed, since their colours are harder to tell apart."""


@dataclass(frozen=True, eq=False)
class ComparedRun:
    """One finished run. Runs with one label differ only in their seed."""

    label: str
    summary: dict[str, Any]
    progress: pd.DataFrame
    posterior: pd.DataFrame | None
    fresh: Floats
    """The winner's distances in new simulations; empty if there could be none."""

    @property
    def score(self) -> float:
        """The mean distance in new simulations, or else the search's own best distance."""
        # A winner that fails on a fresh seed scores infinity.
        return float(self.fresh.mean() if len(self.fresh) else self.summary["best_distance"])

    @property
    def simulations(self) -> int:
        """The number of simulations, with any that were reused."""
        return int(self.summary["evaluations"] + self.summary.get("reused", 0))

    @property
    def effective_samples(self) -> float:
        """The posterior's effective sample size, or NaN if there is no posterior."""
        return float(self.summary["metrics"].get("effective_sample_size") or np.nan)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Runs of one problem, ranked by how their best sets do in new simulations."""

    entries: Sequence[ComparedRun]
    warnings: Sequence[str]

    @cached_property
    def groups(self) -> dict[str, list[ComparedRun]]:
        """The runs by label, best first."""
        groups: dict[str, list[ComparedRun]] = {}
        for entry in self.entries:
            groups.setdefault(entry.label, []).append(entry)
        return dict(
            sorted(groups.items(), key=lambda item: np.mean([run.score for run in item[1]]))
        )

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """A table with a row for each label, of means over its seeds."""
        rows = []
        for rank, (label, runs) in enumerate(self.groups.items(), 1):
            scores = [run.score for run in runs]
            figures = pd.DataFrame([run.summary for run in runs])
            efficiency = [run.effective_samples / run.simulations for run in runs]
            rows.append(
                {
                    "rank": rank,
                    "strategy": label,
                    "runs": len(runs),
                    "distance": float(np.mean(scores)),
                    "lowest": min(scores),
                    "highest": max(scores),
                    "search_distance": figures["best_distance"].mean(),
                    "simulations": round(figures["evaluations"].mean()),
                    "seconds": figures["search_seconds"].mean(),
                    "effective_samples_per_simulation": float(np.mean(efficiency)),
                    "failed": int(figures["failed"].sum()),
                    "converged": int(figures["converged"].sum()),
                }
            )
        return pd.DataFrame(rows)

    @property
    def table(self) -> Table:
        """The ranking, with headings for a reader."""
        headings = {
            "search_distance": "Search's own",
            "effective_samples_per_simulation": "ESS per simulation",
        }
        columns = {
            headings.get(str(name), str(name).capitalize()): values.tolist()
            for name, values in self.ranking.dropna(axis=1, how="all").items()
        }
        return Table("Means over seeds; the last two columns are counts", columns)

    @property
    def verdict(self) -> str:
        """A sentence or two on the winner, and on whether chance could explain its lead."""
        first, *others = self.groups
        how = (
            "on fresh simulations" if len(self.entries[0].fresh) else "by the searches' own account"
        )
        text = f"{first} has the smallest distance {how}: {self.ranking['distance'][0]:.4g}."
        if close := [label for label in others if self._overlaps(first, label)]:
            return f"{text} Seeds or simulation noise could explain its lead over {listed(close)}."
        if others and len(self.groups[first]) == 1:
            return f"{text} That is one seed; add seed=1,2,3 to a sweep to see the spread."
        return text

    @property
    def cautions(self) -> list[str]:
        """The reasons to read the ranking with care."""
        cautions = list(self.warnings)
        if len({entry.summary["budget"] for entry in self.entries}) > 1:
            cautions.append("The budgets differ, so read the ranking with the simulations spent.")
        if unstable := [entry.label for entry in self.entries if np.isinf(entry.fresh).any()]:
            names = listed(dict.fromkeys(unstable))
            cautions.append(f"A winner failed on a fresh seed, and ranks last: {names}.")
        return cautions

    @property
    def metrics(self) -> dict[str, dict[str, float]]:
        """The figures for MLflow, by label, with the best first."""
        return {"fresh_distance": dict(self.ranking.set_index("strategy")["distance"])}

    def page(self) -> Page:
        """Describe the comparison's page."""
        return _page(self)

    def _overlaps(self, leader: str, other: str) -> bool:
        """Whether the gap between two labels is within two standard errors."""
        means, variances = [], []
        for runs in (self.groups[leader], self.groups[other]):
            draws = np.array([run.score for run in runs]) if len(runs) > 1 else runs[0].fresh
            if not np.isfinite(draws).all():
                return False
            means.append(np.mean([run.score for run in runs]))
            variances.append(draws.var(ddof=1) / len(draws) if len(draws) > 1 else 0.0)
        return bool(means[1] - means[0] <= 2 * np.sqrt(sum(variances)))


def _page(comparison: Comparison) -> Page:
    summary = comparison.entries[0].summary
    repeats = max(len(each.fresh) for each in comparison.entries)
    facts = {
        "Runs": str(len(comparison.entries)),
        "Distance": summary["distance"],
        "Fresh simulations per winner": str(repeats),
    }
    method = (
        "Each run's best set is simulated again, on seeds that no search used and that all runs "
        "share. The ranking is by the mean of those distances, so a lucky draw cannot win. It "
        "measures the best single fit. For uncertainty, compare the posteriors and their "
        "effective sample size (ESS)."
    )
    sections = [
        Section("Ranking", [method, comparison.table, _winners(comparison)]),
        Section("Progress", [_progress(comparison)]),
        *overlaid_posteriors(comparison.groups),
        Section("Every run", [_runs(comparison)]),
    ]
    title = f"{summary['experiment']}: comparison"
    return Page(
        title,
        about="",
        facts=facts,
        headlines=[comparison.verdict],
        warnings=comparison.cautions,
        sections=sections,
    )


def _winners(comparison: Comparison) -> Chart:
    """Chart each run's own best distance beside that of its new simulations."""
    runs = [(row, run) for row, group in enumerate(comparison.groups.values()) for run in group]
    rows = np.array([row for row, _ in runs], dtype=float)
    own = np.array([run.summary["best_distance"] for _, run in runs])
    scores = np.array([run.score for _, run in runs])
    marks = [Mark("points", own, rows + 0.15, label="the search's own best", colour="before")]
    if len(runs[0][1].fresh):
        marks.append(Mark("points", scores, rows - 0.15, label="simulated afresh"))
    panel = Panel(
        marks, x_label="distance", x_log=bool(own.min() > 0), y_ticks=list(comparison.groups)
    )
    return Chart("winners", "Each run's winner", [panel], "One point per seed.")


def _progress(comparison: Comparison) -> Chart:
    """Chart the best distance so far, against simulations and against seconds."""
    positive = all((each.progress["best_distance"] > 0).all() for each in comparison.entries)
    panels = []
    for axis, label in (("evaluations", "simulations"), ("seconds", "seconds of search")):
        marks = []
        for colour, (name, runs) in enumerate(comparison.groups.items()):
            x = np.unique(np.concatenate([run.progress[axis] for run in runs]))
            x = x[x >= max(1e-4, *(run.progress[axis].iloc[0] for run in runs))]
            curves = np.array(
                [_held(run.progress[axis], run.progress["best_distance"], x) for run in runs]
            )
            marks.append(
                Mark(
                    "steps",
                    x,
                    np.median(curves, axis=0),
                    label=name,
                    colour=colour,
                    dashed=colour >= _SOLID_LINES,
                )
            )
            if len(runs) > 1:
                low, high = (np.repeat(edge, 2)[:-1] for edge in (curves.min(0), curves.max(0)))
                marks.append(Mark("band", np.repeat(x, 2)[1:], low, high, colour=colour))
        panels.append(
            Panel(marks, x_label=label, y_label="best distance so far", x_log=True, y_log=positive)
        )
    caption = (
        "Lines are medians over seeds, and bands span the seeds. Both show the main stage only."
    )
    return Chart("progress", "Best distance against effort", panels, caption, columns=1)


def _held(at: pd.Series, values: pd.Series, x: Floats) -> Floats:
    """Evaluate at `x` the step function that takes each of the `values` from its place `at`."""
    return np.asarray(values.to_numpy()[np.searchsorted(at.to_numpy(), x, side="right") - 1])


def overlaid_posteriors(groups: dict[str, list[ComparedRun]]) -> list[Section]:
    """Chart every label's posterior on the same axes. There is no section if none has one."""
    pooled = {
        (colour, label): pd.concat(frames, ignore_index=True)
        for colour, (label, runs) in enumerate(groups.items())
        if (frames := [run.posterior for run in runs if run.posterior is not None])
    }
    names = dict.fromkeys(name for frame in pooled.values() for name in frame)
    names = {name: None for name in names if name not in ("weight", "evaluation")}
    panels = [_overlay(name, pooled) for name in list(names)[:_MOST_PARAMETERS]]
    caption = "Weighted, with seeds pooled."
    if len(names) > _MOST_PARAMETERS:
        caption += f" These are the first {_MOST_PARAMETERS} of {len(names)} parameters."
    chart = Chart("posteriors", "Posteriors overlaid", panels, caption, columns=3)
    return [Section("Posteriors", [chart])] if pooled else []


def _overlay(name: str, pooled: dict[tuple[int, str], pd.DataFrame]) -> Panel:
    """Show one parameter: as bars if it has few values, and otherwise as densities."""
    frames = {key: frame for key, frame in pooled.items() if name in frame}
    values = pd.concat([frame[name] for frame in frames.values()])
    marks = []
    if values.dtype.kind != "f" and (values.dtype.kind != "i" or values.nunique() <= _BINS):
        levels = sorted(values.unique())
        for (colour, label), frame in frames.items():
            shares = frame.groupby(name)["weight"].sum().reindex(levels, fill_value=0)
            marks.append(
                Mark(
                    "bars",
                    np.arange(len(levels)),
                    shares / shares.sum(),
                    label=label,
                    colour=colour,
                )
            )
        return Panel(
            marks, x_label=name, y_label="probability", x_ticks=[str(each) for each in levels]
        )
    for (colour, label), frame in frames.items():
        # Each posterior has its own bins, since one may be far narrower than another.
        draws, weights = frame[name].to_numpy(float), frame["weight"].to_numpy()
        edges = np.histogram_bin_edges(weighted_quantile(draws, weights, [0.002, 0.998]), _BINS)
        mass, _ = np.histogram(frame[name], edges, weights=frame["weight"] / frame["weight"].sum())
        centres = (edges[1:] + edges[:-1]) / 2
        marks.append(
            Mark(
                "line",
                centres,
                mass / np.diff(edges),
                label=label,
                colour=colour,
                dashed=colour >= _SOLID_LINES,
            )
        )
    return Panel(marks, x_label=name, y_label="density", from_zero=True)


def _runs(comparison: Comparison) -> Table:
    runs = [run for group in comparison.groups.values() for run in group]
    columns: dict[str, list[Any]] = {
        "Strategy": [run.label for run in runs],
        "Seed": [str(run.summary["seed"]) for run in runs],
        "Distance": [run.score for run in runs],
        "Search's own": [run.summary["best_distance"] for run in runs],
        "Simulations": [run.summary["evaluations"] for run in runs],
        "Failed": [run.summary["failed"] for run in runs],
        "Seconds": [run.summary["search_seconds"] for run in runs],
        "ESS": [run.effective_samples for run in runs],
        "Converged": [run.summary["converged"] for run in runs],
        "Ending": [run.summary["reason"] for run in runs],
    }
    return Table("Runs", columns)
