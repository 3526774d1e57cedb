"""What a prediction gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd

from calib.errors import InputError
from calib.files import read_json
from calib.records import FORMAT_VERSION, PREDICTION

TABLES = (
    *("summary", "differences", "drivers", "failures", "validation"),
    *("cost_effectiveness", "acceptability", "costs", "effects", "parameters"),
)
TYPED = "_tables"
"""In a prediction's folder: its tables with their types, which a CSV loses."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """See docs/reference/predictions.md. Tables that do not apply are None."""

    report: dict[str, Any]
    """`headlines`, `warnings`, `metrics` and `mlflow_run_id`."""
    out: Path | None
    _read_draws: Callable[[], pd.DataFrame] = field(repr=False)
    summary: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    """`scenario`, `output`, `mean`, `low` and `high` of a 95% interval, and further figures."""
    differences: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    """The same columns, paired against the first scenario, and the probability of each sign."""
    drivers: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    failures: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    validation: pd.DataFrame | None = field(default=None, repr=False)
    cost_effectiveness: pd.DataFrame | None = field(default=None, repr=False)
    acceptability: pd.DataFrame | None = field(default=None, repr=False)
    costs: pd.DataFrame | None = field(default=None, repr=False)
    effects: pd.DataFrame | None = field(default=None, repr=False)
    parameters: pd.DataFrame | None = field(default=None, repr=False)

    @cached_property
    def draws(self) -> pd.DataFrame:
        """`scenario`, `draw`, and every parameter and output; read on first use."""
        return self._read_draws()


def tables_among(files: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    return {name: files[f"{name}.csv"] for name in TABLES if files.get(f"{name}.csv") is not None}


def read_record(folder: Path) -> dict[str, Any]:
    record: dict[str, Any] = read_json(folder / PREDICTION)
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer calib. Upgrade to open it.")
    return record


def load_prediction(folder: Path) -> Prediction:
    if (record := read_record(folder))["status"] != "finished":
        raise InputError(
            f"The prediction in {folder} has not finished. Go on with: calib resume {folder}"
        )
    files = {name: folder / TYPED / f"{name}.parquet" for name in TABLES}
    tables = {name: pd.read_parquet(file) for name, file in files.items() if file.is_file()}
    return Prediction(
        record["report"], folder, partial(pd.read_parquet, folder / "draws.parquet"), **tables
    )
