"""Puts an output folder's content into the forms that MLflow accepts, and its UI can show.

The limits here cut only what is logged as parameters, metrics and tables. The folder's own files
are logged whole.
"""

import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from calib.engine.ledger.storage import parts_in
from calib.engine.progress import PROGRESS, TRACE, read_rows

Point = tuple[str, int, float]
"""A metric's name, a step, and its value there."""

_LONGEST_VALUE = 500
_MOST_PARAMETERS = 1000
_MOST_COLUMNS = 200
_MOST_TRACED = 20_000
_SHOWN_ROWS, _SHOWN_COLUMNS = 5000, 20
_BEST_SETS = 1000


def key(name: str) -> str:
    """Make a name one that MLflow allows. A hash keeps different names different.

    >>> key("strategy.match"), key("beta[0]"), key("../<b>")[:-7]
    ('strategy.match', 'beta_0_16b1cc', '_b')
    """
    clean = re.sub(r"[^\w./ -]+|\.{2,}|/(?=[./]|$)|^[./]+", "_", name)
    if clean == name and 0 < len(name) <= 240:
        return name
    stem = re.sub(r"[^\w-]*_[\W_]*", "_", clean).rstrip("_")[:230]
    return f"{stem}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def text(value: Any) -> str:
    """Write a value as text that is short enough for a parameter or a tag."""
    written = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return written if len(written) <= _LONGEST_VALUE else f"{written[: _LONGEST_VALUE - 1]}…"


def parameters(config: Mapping[str, Any]) -> dict[str, str]:
    """Flatten a config. `parameters` and `targets` come last, and so are the first to be cut."""
    ordered = sorted(
        leaves(config), key=lambda leaf: leaf[0].startswith(("parameters.", "targets."))
    )
    return {key(name): text(value) for name, value in ordered[:_MOST_PARAMETERS]}


def leaves(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Go through every value that a config sets, with its dotted key. Stages go by their names."""
    for name, value in config.items():
        if name == "stages" and isinstance(value, list):
            value = {stage["name"]: stage for stage in value}
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{name}.")
        elif value not in (None, "", []):
            yield f"{prefix}{name}", value


def series(folder: Path) -> list[Point]:
    """Read a stage's progress and trace. The steps of the progress are counts of simulations."""
    points = []
    for row in read_rows(folder / PROGRESS):
        step = int(row["evaluations"])
        points += [
            ("best_distance_so_far", step, float(row["best_distance"])),
            ("elapsed_seconds", step, float(row["seconds"])),
        ]
    traced = read_rows(folder / TRACE)
    stride = math.ceil(len(traced) / _MOST_TRACED) or 1
    seen: dict[str, int] = {}
    for row in traced:
        seen[row["name"]] = seen.get(row["name"], -1) + 1
        if seen[row["name"]] % stride == 0:
            points.append((key(f"trace/{row['name']}"), int(row["step"]), float(row["value"])))
    return [point for point in points if math.isfinite(point[2])]


def for_the_ui(table: pd.DataFrame) -> pd.DataFrame:
    """Cut a table down to what a browser can show, with rows taken evenly from all of it."""
    first = [name for name in ("distance", "weight") if name in table]
    columns = [*first, *(name for name in table if name not in first)][:_SHOWN_COLUMNS]
    return table[columns].iloc[:: math.ceil(len(table) / _SHOWN_ROWS) or 1]


def best_sets(folder: Path) -> pd.DataFrame:
    """Find the ledger's rows of smallest distance, reading one part at a time."""
    best = pd.DataFrame()
    for part in parts_in(folder / "evaluations"):
        with pq.ParquetFile(part) as file:
            names = [name for name in file.schema_arrow.names if name != "error"]
            # The parameters and outputs, which may be thousands, come before the distance.
            distance = names.index("distance")
            table = file.read([*names[:distance][:_MOST_COLUMNS], *names[distance:]])
        closest = np.argsort(table["distance"].to_numpy(), kind="stable")[:_BEST_SETS]
        best = pd.concat([best, table.take(closest).to_pandas()]).nsmallest(_BEST_SETS, "distance")
    if "size" in best:
        # A run of a smaller population is noisier, and may be close only by luck.
        best = best.sort_values("size", ascending=False, kind="stable")
    return best.dropna(subset="distance") if len(best) else best
