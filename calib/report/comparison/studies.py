"""Lists runs that asked different questions, such as a sweep's over several countries."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from calib.errors import listed
from calib.problem.findings import Section, Table
from calib.report.comparison.contract import Comparison
from calib.report.comparison.runs import Estimates, estimate_tables
from calib.report.page import Page
from calib.report.summary_text import warnings_once


@dataclass(frozen=True, eq=False)
class StudyList(Comparison):
    """Runs with their verdicts and estimates, converged ones first. None is ranked or pooled."""

    @cached_property
    def estimates(self) -> dict[str, Estimates]:
        ordered = sorted(self.entries, key=lambda run: not run.converged)
        return {run.name: Estimates([run]) for run in ordered}

    @cached_property
    def ranking(self) -> pd.DataFrame:
        rows = [
            {
                "run": name,
                "strategy": each.runs[0].summary["strategy"],
                "converged": int(each.runs[0].converged),
                "failed_checks": " ".join(each.runs[0].failed_checks),
                "warnings": len(warnings_once(each.runs[0].summary)),
                "simulations": each.runs[0].summary["evaluations"],
                **each.figures,
            }
            for name, each in self.estimates.items()
        ]
        return pd.DataFrame(rows)

    @property
    def table(self) -> Table:
        ranking = self.ranking
        verdicts = [f"did not converge: {codes}" for codes in ranking["failed_checks"]]
        columns = {
            "Run": ranking["run"].tolist(),
            "Strategy": ranking["strategy"].tolist(),
            "Verdict": pd.Series(verdicts).mask(ranking["converged"] > 0, "converged").tolist(),
            "Warnings": ranking["warnings"].tolist(),
            "Simulations": ranking["simulations"].tolist(),
        }
        return Table("Verdicts, with the checks that failed", columns)

    @property
    def verdict(self) -> str:
        failing = [run.name for run in self.entries if not run.converged]
        count = len(self.entries)
        text = (
            f"{count - len(failing)} of {count} runs converged. Their targets, or the measures of "
            "their fit, differ, so they are not ranked."
        )
        return f"{text} Do not rely on {listed(failing, 4)}." if failing else text

    def page(self) -> Page:
        sections = [
            Section("Verdicts", [self.table]),
            Section("Estimates", estimate_tables(self.estimates, brief=False)),
        ]
        title = f"{self.entries[0].summary['experiment']}: sweep"
        facts = {"Runs": str(len(self.entries))}
        return Page(title, "", facts, [self.verdict], self.cautions, sections)
