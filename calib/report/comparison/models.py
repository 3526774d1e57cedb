"""Compares models by their Bayes factors, on the same data and likelihood."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calib.errors import listed
from calib.problem.findings import Chart, Mark, Panel, Section, Table
from calib.report.comparison.charts import overlaid_posteriors
from calib.report.comparison.contract import Comparison
from calib.report.comparison.runs import ComparedRun, Estimates, estimate_tables
from calib.report.page import Page

_GRADES = ((150, "very strong"), (20, "strong"), (3, "positive"), (0, "barely worth a mention"))
"""The words for a Bayes factor above each figure (Kass and Raftery 1995, Journal of the American
Statistical Association).
"""
_METHOD = (
    "A model's evidence is the probability of the data under it, averaged over its priors, so a "
    "needless parameter costs it something. The Bayes factor is its evidence over that of the "
    "first model. The probabilities take the models as equally likely beforehand, and one of them "
    "as true. Evidence depends on the width of the priors even where the posterior does not: try "
    "others before you rely on a factor."
)


@dataclass(frozen=True, eq=False)
class ModelComparison(Comparison):
    """Runs of different models, ranked by their evidence. A run without one is only checked."""

    @cached_property
    def groups(self) -> dict[str, list[ComparedRun]]:
        """The runs that count, by model, the most probable first.

        Where runs of a model disagree, only its most trusted one counts.
        """
        groups: dict[str, list[ComparedRun]] = {}
        for run in filter(has_evidence, self.entries):
            groups.setdefault(run.model, []).append(run)
        for model, runs in groups.items():
            agreement = self.agreements[runs[0].question]
            settled = [run for run in runs if _is_settled(run)] or runs
            groups[model] = agreement.by_trust[:1] if agreement.differ(runs) else settled
        return dict(sorted(groups.items(), key=lambda item: -_pooled(item[1])[0]))

    @cached_property
    def estimates(self) -> dict[str, Estimates]:
        return {model: Estimates(runs) for model, runs in self.groups.items()}

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """A table with a row for each model, of its evidence, Bayes factor and probability."""
        groups = list(self.groups.values())
        logs, errors = np.array([_pooled(runs) for runs in groups]).T
        factors = np.exp(logs - logs[0])
        columns = {
            "rank": np.arange(len(groups)) + 1,
            "model": list(self.groups),
            "strategy": [runs[0].summary["strategy"] for runs in groups],
            "runs": [len(runs) for runs in groups],
            "log_evidence": logs,
            "log_evidence_error": errors,
            "bayes_factor": factors,
            "probability": factors / factors.sum(),
            "simulations": [max(run.summary["evaluations"] for run in runs) for runs in groups],
            "converged": [sum(map(_is_settled, runs)) for runs in groups],
        }
        figures = pd.DataFrame([each.figures for each in self.estimates.values()])
        return pd.concat([pd.DataFrame(columns), figures], axis=1)

    @property
    def table(self) -> Table:
        """The ranking, with headings and digits for a reader."""
        ranking = self.ranking
        columns = {
            "Model": ranking["model"].tolist(),
            "Log evidence": [f"{each:,.2f}" for each in ranking["log_evidence"]],
            "Error": [f"{each:.2g}" for each in ranking["log_evidence_error"]],
            "Bayes factor": [f"{each:.3g}" for each in ranking["bayes_factor"]],
            "Probability": list(map(_probability, ranking["probability"])),
            "Simulations": ranking["simulations"].tolist(),
            "Runs": ranking["runs"].tolist(),
            "Converged": ranking["converged"].tolist(),
        }
        return Table("Bayes factors are against the first model", columns)

    @property
    def verdict(self) -> str:
        """A sentence or two on the most probable model, and on the strength of its lead."""
        ranking = self.ranking
        first, second = ranking["model"][:2]
        lead = float(ranking["log_evidence"][0] - ranking["log_evidence"][1])
        factor = math.exp(min(lead, 100))
        grade = next(words for least, words in _GRADES if factor > least)
        size = f"{factor:.3g}" if factor < 1e3 else f"about 10^{lead / math.log(10):.0f}"
        text = (
            f"{first} is the most probable model ({_probability(ranking['probability'][0])}). Its "
            f"Bayes factor over {second} is {size}"
        )
        if not ranking["converged"].all():
            return f"{text}, but a run did not converge, so do not rely on that."
        if any(each.warnings for each in self.agreements.values()):
            return f"{text}, but read the warning before you rely on that."
        if lead < 2 * math.hypot(*ranking["log_evidence_error"][:2]):
            return f"{text}, which is within the error of the evidence."
        return f"{text}, which is {grade}."

    @property
    def cautions(self) -> list[str]:
        """The reasons to read the ranking with care."""
        cautions, ranking = super().cautions, self.ranking
        if doubted := ranking["model"][ranking["converged"] == 0].tolist():
            cautions.append(
                f"No run of {listed(doubted)} converged, so its evidence may be wrong. See its "
                "report, and raise its budget."
            )
        missing = [
            label
            for label, runs in self.groups.items()
            if all(run.summary["metrics"].get("search_converged") for run in runs)
        ]
        if ranking["model"][0] in missing:
            cautions.append(
                "Even the most probable model is far from the data, so none of these may be right."
            )
        elif missing:
            cautions.append(
                f"The fit of {listed(missing)} is far from the data. If a better one lies in a "
                "part of the priors that the search missed, that evidence is too low."
            )
        counted = [run for runs in self.groups.values() for run in runs]
        if any(has_evidence(r) and not _is_settled(r) and r not in counted for r in self.entries):
            cautions.append(
                "A run that did not converge is left out where another of its model did."
            )
        if any(entry.summary["stages"] for entry in self.entries):
            cautions.append(
                "The evidence is that of the main stage. It does not pay for parameters that other "
                "stages fitted."
            )
        return cautions

    @property
    def metrics(self) -> dict[str, dict[str, float]]:
        """The figures for MLflow, by model, with the most probable first."""
        ranking = self.ranking.set_index("model")
        return {name: dict(ranking[name]) for name in ("log_evidence", "probability")}

    def page(self) -> Page:
        """Describe the comparison's page."""
        bars = Mark("bars", np.arange(len(self.groups)), self.ranking["probability"])
        panel = Panel([bars], y_label="probability", x_ticks=list(self.groups), from_zero=True)
        chart = Chart("models", "The probability of each model", [panel])
        sections = [
            Section("Models", [_METHOD, self.table, chart]),
            Section("Estimates", estimate_tables(self.estimates, brief=False)),
            *overlaid_posteriors(self.estimates),
        ]
        facts = {"Models": str(len(self.groups)), "Runs": str(len(self.entries))}
        return Page(
            "Model comparison",
            about="",
            facts=facts,
            headlines=[self.verdict],
            warnings=self.cautions,
            sections=sections,
        )


def has_evidence(run: ComparedRun) -> bool:
    """Whether a run gave a posterior with a log evidence."""
    return run.posterior is not None and not math.isnan(run.metric("log_evidence"))


def _is_settled(run: ComparedRun) -> bool:
    """Whether the sampling converged. A model that cannot fit the data still has an evidence."""
    return bool(run.summary["converged"] or run.summary["metrics"].get("search_converged"))


def _probability(value: float) -> str:
    return "over 0.999" if value > 0.999 else f"{value:.3g}"


def _pooled(runs: list[ComparedRun]) -> tuple[float, float]:
    """Return one model's mean log evidence, and an error that covers its runs' scatter."""
    logs, errors = (
        np.array([run.summary["metrics"][name] for run in runs], dtype=float)
        for name in ("log_evidence", "log_evidence_error")
    )
    variance = max(np.square(errors).mean(), logs.var(ddof=1) if len(runs) > 1 else 0)
    # Runs with one seed share their draws.
    return float(logs.mean()), math.sqrt(variance / len({run.summary["seed"] for run in runs}))
