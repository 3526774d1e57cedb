"""What a finished study gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from calib.errors import InputError
from calib.files import read_json
from calib.problem.findings import Chart
from calib.records import read_study_record
from calib.report import notebook
from calib.report.page import stored
from calib.tables import read_table

TABLES = ("region", "matching_runs", "validation")
"""Tables of the findings that a `Result` holds."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Printing it gives a short summary, and a notebook also shows its main plots."""

    best: dict[str, Any]
    """Every calibrated or derived parameter."""
    summary: dict[str, Any]
    """The content of summary.json."""
    fit: pd.DataFrame
    """`name`, `observed` and `simulated` for every target, and any `emulated` value."""
    posterior: pd.DataFrame | None
    """A column per parameter, `weight`, and any `evaluation`; None if the strategy gives none."""
    out: Path | None
    _read_evaluations: Callable[[], pd.DataFrame]
    _chains: list[int] | None = None
    _origin: Any = None
    """Without a folder: the runs and their `Origin`, for `reuse`."""
    _study: Any = None
    """In the process that ran it: the `Plan`, and what each stage found, for `predict`."""
    region: pd.DataFrame | None = None
    """From `history_matching`: draws of the sets that are not ruled out."""
    matching_runs: pd.DataFrame | None = None
    """From `history_matching`: the real runs that meet every target."""
    validation: pd.DataFrame | None = None
    """Predictions of the targets that `fit` left out."""
    _charts: list[Chart] | None = None
    """Without a folder: the main plots."""

    def __repr__(self) -> str:
        if self.summary.get("waiting"):
            return str(self.summary["reason"])
        return notebook.as_summary(self.summary, notebook.estimates(self.best, self.posterior))

    def _repr_html_(self) -> str | None:
        if self.summary.get("waiting"):
            return None
        charts = self._charts or []
        if self.out and (self.out / "report.json").is_file():
            charts = notebook.main_charts(stored(self.out).sections)
        table = notebook.estimates(self.best, self.posterior)
        return notebook.as_html(self.summary, table, charts)

    def __getstate__(self) -> dict[str, Any]:
        # A plan holds the user's functions, which need not pickle.
        return vars(self) | {"_study": None}

    @cached_property
    def evaluations(self) -> pd.DataFrame:
        """The main stage's ledger, read on first use."""
        return self._read_evaluations()

    def to_arviz(self) -> Any:
        """The posterior in ArviZ's form. Weighted draws are resampled, as ArviZ has no weights."""
        from calib.report.arviz_export import to_arviz

        if self.posterior is None:
            raise InputError(f"The strategy {self.summary['strategy']} gives no posterior.")
        return to_arviz(self.posterior, self._chains, self.fit, self.summary["seed"])


def load(out: str | PathLike[str]) -> Result:
    """The result in the output folder of a finished study."""
    folder = Path(out).resolve()
    read_study_record(folder)
    if not (folder / "summary.json").is_file():
        raise InputError(
            f"The study in {folder} has not finished. Go on with: calib resume {folder}"
        )
    summary = read_json(folder / "summary.json")
    fit = read_table(
        folder / "fit.csv",
        {"name": "text", "observed": "number", "simulated": "number"},
        optional={"emulated": "number"},
        blanks=["simulated"],
    )
    posterior = chains = None
    if (folder / "posterior.parquet").is_file():
        posterior = pd.read_parquet(folder / "posterior.parquet")
        chains = posterior.attrs.pop("chains", None)
    evaluations = partial(pd.read_parquet, folder / "evaluations")
    fit = fit.reset_index(drop=True)
    files = {name: folder / f"{name}.parquet" for name in TABLES}
    tables = {name: pd.read_parquet(file) for name, file in files.items() if file.is_file()}
    return Result(summary["best"], summary, fit, posterior, folder, evaluations, chains, **tables)
