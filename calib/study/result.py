"""What a finished study gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from calib.errors import InputError
from calib.problem.findings import Chart
from calib.records import Summary, read_posterior, read_summary, with_present_folder
from calib.report import notebook
from calib.report.page import stored
from calib.tables import read_table

if TYPE_CHECKING:
    from calib.config.plan import Plan
    from calib.study.reuse.sources import RunSource

TABLES = ("region", "matching_runs", "validation")
"""The tables among a study's findings that a `Result` has as attributes."""


@dataclass(frozen=True)
class Internals:
    """What calib keeps with a `Result` for its own use."""

    chains: list[int] | None = None
    """Each posterior draw's Markov chain, if it has one."""
    plan: "Plan | None" = None
    """For `predict`, in the process that ran the study. It holds the user's own functions."""
    stages: Sequence[dict[str, Any]] = ()
    """What each stage found, which goes with the `plan`."""
    read_evaluations: Callable[[], pd.DataFrame] | None = None
    """Gives the ledger of a study that has no folder."""
    runs: Sequence["RunSource"] = ()
    """The runs of a study that has no folder, for `reuse`."""
    charts: Sequence[Chart] = ()
    """The main plots of a study that has no folder."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A finished study, as `calibrate` and `load` return it.

    Printing it gives a short summary, and a notebook also shows its main plots.
    """

    best: dict[str, Any]
    """The best set: every calibrated or derived parameter, by name."""
    summary: Summary
    """The verdict with its checks, the counts, the metrics and any warnings."""
    fit: pd.DataFrame
    """`name`, `observed` and `simulated` for every target, and any `emulated` value."""
    posterior: pd.DataFrame | None
    """A column per parameter, `weight`, and any `evaluation`. None if the strategy gives none."""
    out: Path | None
    """The output folder, if the study has one."""
    region: pd.DataFrame | None = None
    """After `history_matching`, draws of the parameter sets that are not ruled out."""
    matching_runs: pd.DataFrame | None = None
    """After `history_matching`, the real runs that meet every target."""
    validation: pd.DataFrame | None = None
    """Predictions of any targets that the key `fit` left out."""
    _internals: Internals = field(default=Internals(), init=False)

    @classmethod
    def load(cls, out: str | PathLike[str]) -> "Result":
        """Open the output folder of a finished study."""
        folder = Path(out).resolve()
        summary = read_summary(folder)
        fit = read_table(
            folder / "fit.csv",
            {"name": "text", "observed": "number", "simulated": "number"},
            optional={"emulated": "number"},
            blanks=["simulated"],
        )
        posterior, chains = read_posterior(folder)
        files = {name: folder / f"{name}.parquet" for name in TABLES}
        tables = {name: pd.read_parquet(file) for name, file in files.items() if file.is_file()}
        result = cls(
            best=summary["best"],
            summary=summary,
            fit=fit.reset_index(drop=True),
            posterior=posterior,
            out=folder,
            **tables,
        )
        return with_internals(result, Internals(chains=chains))

    @cached_property
    def evaluations(self) -> pd.DataFrame:
        """The main stage's ledger, with a row for each evaluation. It is read on first use."""
        if self._internals.read_evaluations:
            return self._internals.read_evaluations()
        if self.out is None or self.summary.get("waiting"):
            return pd.DataFrame()
        return pd.read_parquet(self.out / "evaluations")

    def to_arviz(self) -> Any:
        """The posterior in ArviZ's form. Weighted draws are resampled, as ArviZ has no weights."""
        from calib.report.arviz_export import to_arviz

        if self.posterior is None:
            raise InputError(f"The strategy {self.summary['strategy']} gives no posterior.")
        return to_arviz(self.posterior, self._internals.chains, self.fit, self.summary["seed"])

    def __repr__(self) -> str:
        if self.summary.get("waiting"):
            return self.summary["reason"]
        return notebook.as_summary(self._shown, notebook.estimates(self.best, self.posterior))

    def __str__(self) -> str:
        return notebook.printable(repr(self))

    def _repr_html_(self) -> str | None:
        if self.summary.get("waiting"):
            return None
        charts = self._internals.charts
        if self.out and (self.out / "report.json").is_file():
            charts = notebook.main_charts(stored(self.out).sections)
        table = notebook.estimates(self.best, self.posterior)
        return notebook.as_html(self._shown, table, charts)

    @property
    def _shown(self) -> dict[str, Any]:
        """The summary, with a next step that names the folder where it is now."""
        step = self.summary.get("next_step", "")
        step = with_present_folder(step, self.out) if self.out else step
        return {**self.summary, "next_step": step}

    def __getstate__(self) -> dict[str, Any]:
        # A plan holds the user's functions, which may not pickle.
        return vars(self) | {"_internals": replace(self._internals, plan=None)}


def internals_of(result: Result) -> Internals:
    """What calib has kept with a result."""
    return result._internals


def with_internals(result: Result, internals: Internals) -> Result:
    """Attach internals to a result that has just been made, and return it."""
    object.__setattr__(result, "_internals", internals)
    return result
