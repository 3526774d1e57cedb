"""The contract between every kind of comparison and the terminal, its folder and MLflow."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from calib.problem.findings import Table
from calib.report.comparison.agreement import Agreement, agreements_among, gap_between
from calib.report.comparison.runs import ComparedRun, Estimates
from calib.report.page import Page


@dataclass(frozen=True, eq=False)
class Comparison(ABC):
    """Finished runs side by side."""

    entries: Sequence[ComparedRun]
    warnings: Sequence[str]
    """What was found while the runs were read."""

    @cached_property
    def agreements(self) -> dict[int, Agreement]:
        """The runs that have a posterior, by their question."""
        return agreements_among(self.entries)

    @property
    def cautions(self) -> list[str]:
        """The reasons to read the comparison with care, with any runs that disagree first."""
        differing = [text for each in self.agreements.values() for text in each.warnings]
        return [*differing, *self.warnings]

    @property
    @abstractmethod
    def estimates(self) -> dict[str, Estimates]:
        """The estimates of each row of the `ranking`, by its label."""

    @property
    @abstractmethod
    def ranking(self) -> pd.DataFrame:
        """The content of comparison.csv."""

    @property
    @abstractmethod
    def table(self) -> Table:
        """Its main columns, with headings for a reader."""

    @property
    @abstractmethod
    def verdict(self) -> str:
        """A sentence or two on what the comparison shows."""

    @abstractmethod
    def page(self) -> Page:
        """Describe the comparison's page."""

    @property
    def metrics(self) -> dict[str, dict[str, float]]:
        """The figures for the comparison's MLflow run, by label, with any winner first."""
        return {}

    @property
    def judged_runs(self) -> dict[str, tuple[dict[str, float], str]]:
        """By each posterior's MLflow run, its gap to the most trusted one, and its standing."""
        judged = {}
        for agreement in self.agreements.values():
            if (reference := agreement.reference) is None:
                continue
            for run in (each for each in agreement.runs if each.summary["mlflow_run_id"]):
                standing = "disagrees" if agreement.differ([reference, run]) else "agrees"
                if run is reference or not run.converged:
                    standing = "most trusted" if run.converged else "not converged"
                gap = gap_between(run.posterior, reference.posterior)
                judged[run.summary["mlflow_run_id"]] = gap._asdict(), standing
        return judged
