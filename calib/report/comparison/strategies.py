"""Ranks strategies and seeds on the same targets, in a table and a page.

Converged runs come first. Among them the most trusted posterior leads, followed by those that agree
with it, the cheapest first, and then by the others, the nearest first. Runs without a posterior
come after those with one, in the order of their best sets' distances.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import listed
from calib.problem.findings import Section, Table
from calib.report.comparison.agreement import Gap, gap_between
from calib.report.comparison.charts import overlaid_posteriors, progress_chart, winners_chart
from calib.report.comparison.contract import Comparison
from calib.report.comparison.runs import ComparedRun, Estimates, estimate_tables
from calib.report.page import Page

_OF_POSTERIORS = {
    "rank": "Rank",
    "strategy": "Strategy",
    "runs": "Runs",
    "converged": "Converged",
    "simulations": "Simulations",
    "reused": "Reused",
    "posterior_distance": "Gap",
    "mean_shift": "Mean shift",
    "sd_ratio": "SD ratio",
    "log_evidence": "Log evidence",
    "distance": "Distance",
    "seconds": "Seconds",
}
_OF_BEST_SETS = {
    "rank": "Rank",
    "strategy": "Strategy",
    "runs": "Runs",
    "converged": "Converged",
    "distance": "Distance",
    "lowest": "Lowest",
    "highest": "Highest",
    "search_distance": "Search's own",
    "simulations": "Simulations",
    "seconds": "Seconds",
    "failed": "Failed",
}
"""The columns that a reader is shown, with their headings."""
_ON_POSTERIORS = (
    "Converged runs come first. The most trusted posterior leads: one weighted by the model's own "
    "likelihood if there is one, with no clearly higher evidence beside it, and the smallest Monte "
    "Carlo error. Those that agree with it follow, the cheapest first. The gap is the most that "
    "two posteriors differ in the probability of a parameter's lying below a value. The mean "
    "shift, in standard deviations, and the SD ratio are each those of the worst parameter."
)
_ON_BEST_SETS = (
    "Each run's best set is simulated again, on seeds that no search used and that all runs share, "
    "so a lucky draw cannot win. That measures the best single fit, and says nothing of a "
    "posterior."
)


@dataclass(frozen=True, eq=False)
class _Row:
    """The runs of one line of the ranking, of which no two disagree."""

    label: str
    runs: list[ComparedRun]

    @cached_property
    def estimates(self) -> Estimates:
        """The estimates of the runs that converged, or of all if none did."""
        return Estimates([run for run in self.runs if run.converged] or self.runs)

    @property
    def question(self) -> int:
        return self.runs[0].question

    @property
    def converged(self) -> int:
        return sum(run.converged for run in self.runs)

    @property
    def score(self) -> float:
        return float(np.mean([run.score for run in self.runs]))

    @property
    def simulations(self) -> int:
        return round(np.mean([run.simulations for run in self.runs]))

    @property
    def searches(self) -> set[tuple[str, int]]:
        """The strategy and seed of each converged run that reused no others' runs."""
        own = (run.summary for run in self.runs if run.converged and not run.summary["reused"])
        return {(each["strategy"], each["seed"]) for each in own}

    def can_confirm(self, other: "_Row") -> bool:
        """Whether both searched by themselves, so that they need not have missed the same mode."""
        return bool(other.searches and self.searches - other.searches)


@dataclass(frozen=True, eq=False)
class StrategyComparison(Comparison):
    """Runs on the same targets, ranked."""

    @cached_property
    def groups(self) -> dict[str, list[ComparedRun]]:
        """The runs by label, best first. Seeds that disagree each have a label of their own."""
        return {row.label: row.runs for row in self._ranked}

    @property
    def estimates(self) -> dict[str, Estimates]:
        return {row.label: row.estimates for row in self._ranked}

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """A table with a row for each label, of means over its seeds."""
        rows: list[dict[str, Any]] = []
        for row in self._ranked:
            runs, question = row.runs, self._rivals(row)
            figures = pd.DataFrame([run.summary for run in runs])
            efficiency = [run.effective_samples / run.simulations for run in runs]
            logs = [run.metric("log_evidence") for run in row.estimates.runs]
            rows.append(
                {
                    "rank": 1 + sum(each["question"] == question for each in rows),
                    "strategy": row.label,
                    "runs": len(runs),
                    "distance": row.score,
                    "lowest": min(run.score for run in runs),
                    "highest": max(run.score for run in runs),
                    "search_distance": figures["best_distance"].mean(),
                    "simulations": round(figures["evaluations"].mean()),
                    "seconds": figures["search_seconds"].mean(),
                    "effective_samples_per_simulation": float(np.mean(efficiency)),
                    "failed": int(figures["failed"].sum()),
                    "converged": row.converged,
                    "reused": round(figures["reused"].mean()),
                    "question": question,
                    "agrees": self._agrees(row),
                    **self._gaps[row]._asdict(),
                    "log_evidence": float(np.mean(logs)),
                    **row.estimates.figures,
                }
            )
        return pd.DataFrame(rows)

    @property
    def table(self) -> Table:
        if not self.agreements:
            return self._table("Means over seeds", _OF_BEST_SETS)
        title = f"The distance is that of the best set, {self._basis}"
        if self._references:
            title = f"The gap, from 0 to 1, is to the most trusted posterior. {title}"
        asked = {"question": "Question"} if len(self.agreements) > 1 else {}
        return self._table(title, asked | _OF_POSTERIORS)

    @property
    def verdict(self) -> str:
        first, *others = self._ranked
        if len(self.agreements) > 1:
            cause = "their models, priors, likelihoods or repeats differ"
            if len({run.noise for run in self.entries} - {None}) > 1:
                cause = "some take the model's noise as real, and others as sampling error"
            return (
                f"These posteriors answer {len(self.agreements)} different questions, since "
                f"{cause}. Each is ranked among its own."
            )
        if self.agreements and not self._references:
            text = "No posterior converged, so there is none to trust or to measure the others by."
            has_winner = first.estimates.posterior is None
            return f"{text} {self._on_best_sets(first, others)}" if has_winner else text
        if first.estimates.posterior is None:
            return self._on_best_sets(first, others)
        text = (
            f"{first.label} is the most trusted posterior, from {first.simulations:,} simulations"
        )
        if self.agreements[first.question].warnings:
            return f"{text}, but read the warning before you rely on it."
        if agreeing := [row for row in others if self._agrees(row) and row.can_confirm(first)]:
            named = listed((f"{row.label} from {row.simulations:,}" for row in agreeing), 4)
            return f"{text}. It is confirmed by {named}."
        if len(first.searches) > 1:
            return f"{text}. Its {len(first.searches)} converged seeds agree."
        return f"{text}. No independent run confirms it; add seed=1,2,3 to a sweep."

    @property
    def cautions(self) -> list[str]:
        cautions = super().cautions
        if not self.agreements and len({run.summary["budget"] for run in self.entries}) > 1:
            cautions.append("The budgets differ, so read the ranking with the simulations spent.")
        if unstable := [run.label for run in self.entries if np.isinf(run.fresh).any()]:
            names = listed(dict.fromkeys(unstable))
            cautions.append(
                f"A best set failed on a fresh seed, so its distance is infinite: {names}."
            )
        return cautions

    @property
    def metrics(self) -> dict[str, dict[str, float]]:
        ranking = self.ranking.set_index("strategy")
        gaps = {name: dict(ranking[name]) for name in Gap._fields}
        return {"fresh_distance": dict(ranking["distance"]), **gaps}

    def page(self) -> Page:
        summary = self.entries[0].summary
        facts = {
            "Runs": str(len(self.entries)),
            "Converged": str(sum(run.converged for run in self.entries)),
            "Distance": summary["distance"],
            "Fresh simulations per best set": str(max(len(run.fresh) for run in self.entries)),
        }
        best_sets = self._table("Means over seeds", _OF_BEST_SETS)
        sections = [
            *([Section("Ranking", [_ON_POSTERIORS, self.table])] if self.agreements else []),
            Section("Estimates", estimate_tables(self.estimates, brief=False)),
            *overlaid_posteriors(self.estimates),
            Section("Best sets", [_ON_BEST_SETS, best_sets, winners_chart(self.groups)]),
            Section("Progress", [progress_chart(self.groups)]),
            Section("Every run", [_runs(self)]),
        ]
        title = f"{summary['experiment']}: comparison"
        return Page(title, "", facts, [self.verdict], self.cautions, sections)

    @cached_property
    def _rows(self) -> list[_Row]:
        by_label: dict[str, list[ComparedRun]] = {}
        for run in self.entries:
            by_label.setdefault(run.label, []).append(run)
        rows = []
        for label, runs in by_label.items():
            mixes_noise = len({run.noise for run in runs} - {None}) > 1
            if mixes_noise or any(each.differ(runs) for each in self.agreements.values()):
                rows += [_Row(run.name, [run]) for run in runs]
            else:
                rows.append(_Row(label, runs))
        return rows

    @cached_property
    def _references(self) -> dict[int, _Row]:
        """By question, the row that holds the most trusted run."""
        trusted = [each.reference for each in self.agreements.values()]
        return {row.question: row for row in self._rows if any(run in trusted for run in row.runs)}

    @cached_property
    def _gaps(self) -> dict[_Row, Gap]:
        trusted = {question: row.estimates.posterior for question, row in self._references.items()}
        return {
            row: gap_between(row.estimates.posterior, trusted.get(row.question))
            for row in self._rows
        }

    @cached_property
    def _ranked(self) -> list[_Row]:
        def place(row: _Row) -> tuple[float, ...]:
            is_point = row.estimates.posterior is None
            gap = self._gaps[row].posterior_distance
            figure = row.simulations if self._agrees(row) else row.score if np.isnan(gap) else gap
            return (
                not row.converged or self._was_lucky(row),
                self._rivals(row),
                row not in self._references.values(),
                0 < row.converged < len(row.runs),
                is_point,
                not self._agrees(row),
                float(np.nan_to_num(figure, nan=np.inf)),
            )

        return sorted(self._rows, key=place)

    def _was_lucky(self, row: _Row) -> bool:
        """Whether a best set passed by a lucky draw: afresh, it is worse than one that is far."""
        if row.estimates.posterior is not None:
            return False
        own = np.mean([run.summary["best_distance"] for run in row.runs])
        far = (run for run in self.entries if run.metric("far_targets") > 0 and not run.converged)
        return any(own < run.score < row.score for run in far if run not in row.runs)

    def _rivals(self, row: _Row) -> int:
        """Number the rows that are ranked together. Best sets alone are, even across models."""
        return row.question if len(self.agreements) > 1 else 1

    def _agrees(self, row: _Row) -> bool | None:
        """Whether a row agrees with the most trusted run. None if it has no converged posterior."""
        if not row.converged or row.estimates.posterior is None:
            return None
        agreement = self.agreements[row.question]
        return not agreement.differ([*agreement.by_trust[:1], *row.runs])

    @property
    def _basis(self) -> str:
        is_fresh = len(self.entries[0].fresh)
        return "on fresh simulations" if is_fresh else "by the searches' own account"

    def _table(self, title: str, headings: dict[str, str]) -> Table:
        shown = self.ranking[list(headings)].dropna(axis=1, how="all")
        if "reused" in shown and not shown["reused"].any():
            del shown["reused"]
        shown = shown.round(dict.fromkeys([*Gap._fields, "log_evidence", "seconds"], 2))
        if "log_evidence" in shown:
            shown["log_evidence"] = shown["log_evidence"].map("{:,.2f}".format, "ignore")
        return Table(title, {headings[str(name)]: each.tolist() for name, each in shown.items()})

    def _on_best_sets(self, first: _Row, others: list[_Row]) -> str:
        """A sentence or two on the winner, and on whether chance could explain its lead."""
        text = f"{first.label} has the smallest distance {self._basis}: {first.score:.4g}."
        if any(row.score < first.score for row in others):
            return f"Of the runs that converged, {text}"
        if not any(row.converged for row in self._rows):
            text = f"No run converged. {text}"
        if close := [row.label for row in others if self._overlaps(first.label, row.label)]:
            return f"{text} Seeds or simulation noise could explain its lead over {listed(close)}."
        if others and len(first.runs) == 1:
            return f"{text} That is one seed; add seed=1,2,3 to a sweep to see the spread."
        return text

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


def _runs(comparison: StrategyComparison) -> Table:
    runs = [run for group in comparison.groups.values() for run in group]
    columns: dict[str, list[Any]] = {
        "Strategy": [run.name for run in runs],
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
