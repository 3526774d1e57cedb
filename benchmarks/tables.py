"""How quickly tables are read and checked, beside pandas reading them unchecked."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, best_time
from calib.tables import read_table

COLUMNS = {f"code_{each}": "integer" for each in range(11)} | {
    "income": "number",
    "weight": "number",
    "sex": "label",
    "surveyed": "date",
}


def people(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {f"code_{each}": rng.integers(0, 100, count) for each in range(11)}
        | {
            "income": rng.lognormal(10, 1, count),
            "weight": rng.uniform(0, 200, count).round(2),
            "sex": rng.choice(["Female", "Male"], count),
            "surveyed": rng.choice(["2024-03-04", "2024-11-16"], count),
        }
    )


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "people.csv"
        for count, unit, scale, most in ((100, "ms", 1000, 10), (1_000_000, "s", 1, 2)):
            people(count).to_csv(path, index=False)
            ours = best_time(partial(read_table, path, COLUMNS), 3) * scale
            peer = best_time(partial(pd.read_csv, path), 3) * scale
            yield Figure(
                f"Read and check a CSV of {count:,} rows and 15 columns",
                ours,
                unit,
                at_most=most,
                beside=f"pandas.read_csv, without checks: {peer:.2g} {unit}",
            )
