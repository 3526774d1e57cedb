"""A prediction's folder."""

import hashlib
import itertools
import shlex
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from calib.errors import InputError, listed
from calib.files import file_hash, replacing, write_json
from calib.prediction.draws import draw_tables
from calib.prediction.paired import Paired
from calib.prediction.result import TABLES, TYPED, is_prediction, read_record, tables_among
from calib.prediction.scenarios import Scenario
from calib.prediction.sets import Sets
from calib.study import folder as folders
from calib.study.origins import without_folders
from calib.study.outputs import typed, write_files
from calib.tracking.tracker import PREDICTION
from calib.user_models.fingerprints import fingerprint
from calib.user_models.sources import reference_to

_OF_RUNS = ("scenarios", "draws", "repeats", "seed")
_MOST_CELLS_AS_TEXT = 2_000_000


def identity_of(
    written: Mapping[str, Any], sets: Sets, scenarios: list[Scenario]
) -> dict[str, str]:
    """Hashes that are equal for predictions that make the same runs, under names for a user."""
    drawn = pd.DataFrame(sets.columns).head(1000).to_csv(float_format="%.8g")
    fixed = [
        (e.name, e.value, e.expression) for s in scenarios for e in s.parameters if not e.prior
    ]
    code = sorted({file_hash(file) for each in scenarios for file in each.blueprint.inputs})
    parts = {key: without_folders(written.get(key)) for key in _OF_RUNS} | {
        "the calibrated sets or the priors": drawn,
        "parameters": [fixed, written.get("parameters")],
        "the model or its files": [code, [*map(_model_of, scenarios)]],
    }
    return {
        key: hashlib.sha256(repr(each).encode()).hexdigest()[:16] for key, each in parts.items()
    }


def _model_of(scenario: Scenario) -> list[Any]:
    """A function that lies in a file is the same whether it was passed or named."""
    function = getattr(scenario.model, "function", None)
    nameless = callable(function) and reference_to(function).startswith("<")
    settings = {
        key: each for key, each in scenario.written.items() if key not in ("timeout", "folder")
    }
    return [without_folders(settings), fingerprint(function) if nameless else ""]


def place_in(study: Path, identity: Mapping[str, str]) -> Path:
    """The folder of this very prediction, if it has begun, or else the first that is free."""
    names = itertools.chain(["prediction"], (f"prediction_{each}" for each in itertools.count(2)))
    return next(
        folder
        for folder in (study / name for name in names)
        if not folder.exists()
        or (is_prediction(folder) and read_record(folder)["identity"] == identity)
    )


def require_free(folder: Path, identity: Mapping[str, str]) -> None:
    """It must be unused, or hold the same prediction."""
    if not is_prediction(folder):
        folders.require_unused(folder)
    elif changed := [
        k for k, each in read_record(folder)["identity"].items() if identity.get(k) != each
    ]:
        raise InputError(
            f"out: {shlex.quote(str(folder))} holds a prediction that differs in "
            f"{listed(changed)}, and is left as it is. Undo the change to go on with it, or name "
            "another folder."
        )


def begin(
    folder: Path, config: Mapping[str, Any], identity: Mapping[str, str], parent: str | None
) -> None:
    earlier = read_record(folder) if is_prediction(folder) else {"started": time.time()}
    folders.write_config(folder, config)
    record = {"format_version": folders.FORMAT_VERSION, "identity": identity, "parent": parent}
    write_json(folder / PREDICTION, earlier | record | {"status": "running"})


def update(folder: Path, **changes: Any) -> None:
    write_json(folder / PREDICTION, read_record(folder) | changes)


def write_tables(folder: Path, files: Mapping[str, Any], paired: Paired) -> None:
    # The same runs may be summarised again with another cost or effect.
    for name in TABLES:
        (folder / f"{name}.csv").unlink(missing_ok=True)
    for name in (TYPED, "plots"):
        shutil.rmtree(folder / name, ignore_errors=True)
    copies = {f"{TYPED}/{name}.parquet": typed(each) for name, each in tables_among(files).items()}
    write_files(folder, {**files, **copies})
    parts, cells = draw_tables(paired), 0
    first = next(parts)
    with (
        replacing(folder / "draws.parquet") as scratch,
        pq.ParquetWriter(scratch, first.schema) as writer,
    ):
        for part in itertools.chain([first], parts):
            writer.write_table(part)
            cells += part.num_rows * part.num_columns
    if cells <= _MOST_CELLS_AS_TEXT:
        write_files(folder, {"draws.csv": pd.read_parquet(folder / "draws.parquet")})


def stored_draws(folder: Path) -> Iterator[pa.Table]:
    with pq.ParquetFile(folder / "draws.parquet") as file:
        yield from map(file.read_row_group, range(file.num_row_groups))
