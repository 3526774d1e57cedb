"""TODO."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from calib.errors import InputError
from calib.files import read_json, replacing, write_text
from calib.tables import read_text, write_table

LINK = "tracking.json"
"""In an output folder: the MLflow run that holds it."""

PREDICTION = "prediction.json"
"""The record by which a prediction's folder is told from a study's."""


def logged_at(folder: Path) -> dict[str, str]:
    link: dict[str, str] = read_json(folder / LINK) if (folder / LINK).exists() else {}
    return link


SQLITE = "sqlite:///"


FORMAT_VERSION = 1


def read_study_record(folder: Path) -> dict[str, Any]:
    if not (folder / "study.json").is_file():
        why = "it holds a prediction" if (folder / PREDICTION).exists() else "it has no study.json"
        raise InputError(f"{folder} is not the output folder of a study: {why}.")
    record: dict[str, Any] = read_json(folder / "study.json")
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer calib. Upgrade to open it.")
    return record


def stages_in(folder: Path, summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The record of each stage of a finished study, in order."""
    names = [each["name"] for each in summary["stages"]] or [""]
    return [read_json(folder / name / "stage.json") for name in names]


def ledgers_in(folder: Path) -> list[Path]:
    """The study's own, without those of predictions and of stages that were superseded."""
    apart = [folder / "superseded", *(each.parent for each in folder.glob(f"*/{PREDICTION}"))]
    found = folder.rglob("evaluations")
    return [each for each in found if not any(map(each.is_relative_to, apart))]


def read_config(path: Path) -> dict[str, Any]:
    """A stored config, as plain data: text such as ${x} in a name stays text."""
    try:
        config = yaml.load(read_text(path), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(config, dict):
        raise InputError(f"{path} must hold keys and values.")
    return config


def relocated(config: Any, folder: Path) -> Any:
    """A stored config whose files are sought anew, if they moved together with the output."""
    then = read_study_record(folder)["folder"]

    def moved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: moved(each) for key, each in value.items()}
        if isinstance(value, list):
            return [moved(each) for each in value]
        if isinstance(value, str) and value.startswith(SQLITE):
            return SQLITE + moved(value.removeprefix(SQLITE))
        if not (isinstance(value, str) and os.path.isabs(value)):
            return value
        path, name = re.split(r"(?:(?<=\.py)|(?<=\.[Rr]))(?=:)|$", value, maxsplit=1)
        now = os.path.normpath(folder / os.path.relpath(path, then))
        return now + name if not os.path.exists(path) and os.path.exists(now) else value

    return moved(config)


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    text = yaml.dump(dict(config), Dumper=dumper, sort_keys=False, allow_unicode=True)
    write_text(folder / "config.yaml", text)


def is_prediction(folder: Path) -> bool:
    return (folder / PREDICTION).is_file()


def finite_or_none(value: float) -> float | None:
    """A number as JSON can hold it."""
    if isinstance(value, np.generic):
        value = value.item()
    return value if math.isfinite(value) else None


def for_parquet(table: pd.DataFrame) -> pd.DataFrame:
    """A copy that Parquet can hold, with choices of mixed kinds as text."""
    copy = table.copy()
    for column in copy.columns[copy.dtypes.map(pd.api.types.is_object_dtype)]:
        copy[column] = copy[column].astype(str)
    return copy


def write_files(folder: Path, files: Mapping[str, Any]) -> None:
    for name, content in files.items():
        if content is None:
            continue
        with replacing(folder / name) as scratch:
            if isinstance(content, str | bytes):
                scratch.write_bytes(content.encode() if isinstance(content, str) else content)
            elif name.endswith(".parquet"):
                content.to_parquet(scratch, index=False)
            else:
                write_table(content, scratch)
