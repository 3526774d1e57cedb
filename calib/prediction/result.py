"""What a prediction gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import pandas as pd

from calib.errors import InputError
from calib.records import PREDICTION, is_prediction, read_record
from calib.report.notebook import printable

TABLES = (
    "summary",
    "differences",
    "drivers",
    "failures",
    "validation",
    "cost_effectiveness",
    "acceptability",
    "costs",
    "effects",
    "parameters",
)
"""The tables among a prediction's findings that a `Prediction` has as attributes."""
TYPED = "_tables"
"""The subfolder that holds those tables as Parquet, since a CSV loses their types."""


class PredictionReport(TypedDict):
    """The content of `Prediction.report`."""

    metrics: dict[str, float | None]
    """Figures by name. One that is not finite is None."""
    headlines: list[str]
    """The main findings, in sentences."""
    warnings: list[str]
    """Whatever should be read before the prediction is used."""
    mlflow_run_id: str | None
    """The MLflow run that holds the prediction, if it was tracked."""
    waiting: NotRequired[int]
    """How many runs of an external model have yet to be told."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """Scenarios that were run over a study's calibrated sets, as `predict` returns them.

    A table that does not apply is None.
    """

    report: PredictionReport
    """The headlines, warnings and metrics."""
    out: Path | None
    """The output folder, if the prediction has one."""
    summary: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    """By `scenario` and `output`: the `mean`, the 95% interval `low` to `high`, and more."""
    differences: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    """The same for paired differences from the first scenario, with the chance of each sign."""
    drivers: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    """The parameters that explain most of each output's, or each difference's, variance."""
    failures: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    """Each run that failed, with its error."""
    validation: pd.DataFrame | None = field(default=None, repr=False)
    """Predictions of any targets that the study did not fit."""
    cost_effectiveness: pd.DataFrame | None = field(default=None, repr=False)
    """Each scenario's mean cost and effect, with its incremental ratio or its dominance."""
    acceptability: pd.DataFrame | None = field(default=None, repr=False)
    """By willingness to pay: each scenario's chance of being best, and its net benefit."""
    costs: pd.DataFrame | None = field(default=None, repr=False)
    """The cost, with a row for each draw and a column for each scenario."""
    effects: pd.DataFrame | None = field(default=None, repr=False)
    """The effect, in the same layout."""
    parameters: pd.DataFrame | None = field(default=None, repr=False)
    """The parameters that vary, in the same rows as `costs` and `effects`."""
    _read_draws: Callable[[], pd.DataFrame] | None = field(default=None, init=False, repr=False)

    def __str__(self) -> str:
        return printable(repr(self))

    @classmethod
    def load(cls, out: str | PathLike[str]) -> "Prediction":
        """Open the output folder of a finished prediction."""
        folder = Path(out).resolve()
        if not is_prediction(folder):
            raise InputError(
                f"{folder} is not the output folder of a prediction: it has no {PREDICTION}."
            )
        record = read_record(folder, PREDICTION)
        if record["status"] != "finished":
            raise InputError(
                f"The prediction in {folder} has not finished. Go on with: calib resume {folder}"
            )
        files = {name: folder / TYPED / f"{name}.parquet" for name in TABLES}
        tables = {name: pd.read_parquet(file) for name, file in files.items() if file.is_file()}
        return cls(record["report"], folder, **tables)

    @cached_property
    def draws(self) -> pd.DataFrame:
        """Every parameter and output, by `scenario` and `draw`. It is read on first use."""
        if self._read_draws:
            return self._read_draws()
        if self.out is None or self.report.get("waiting"):
            return pd.DataFrame()
        return pd.read_parquet(self.out / "draws.parquet")


def with_draws(prediction: Prediction, read_draws: Callable[[], pd.DataFrame]) -> Prediction:
    """Give a new prediction that has no folder the means to make its table of draws."""
    object.__setattr__(prediction, "_read_draws", read_draws)
    return prediction


def tables_among(files: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """Pick the `TABLES` out of the files of a prediction's findings."""
    return {name: files[f"{name}.csv"] for name in TABLES if files.get(f"{name}.csv") is not None}
