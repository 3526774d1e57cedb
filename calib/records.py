"""Reads and writes the files of an output folder, which holds a study or a prediction.

| File | Content |
|---|---|
| `study.json` or `prediction.json` | The record: the status, and hashes that guard a resume |
| `config.yaml` | The config, with every default filled in, and its paths relative to the folder |
| `summary.json` | A finished study's `Summary` |
| `stage.json` | The same for one stage, with what it hands to the next |
| `tracking.json` | The MLflow run that holds a copy |

Folders of every earlier release must open, so a key in these files is never renamed or removed.
"""

import math
import os
import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd
import yaml

from calib.documents import parse_yaml
from calib.errors import InputError
from calib.files import read_json, replacing, write_json, write_text
from calib.problem.checks import Check
from calib.relocation import SQLITE, Relocation
from calib.tables import read_text, write_table

FORMAT_VERSION = 1
"""Raised only by a change that an earlier release could not read."""
STUDY = "study.json"
PREDICTION = "prediction.json"
LINK = "tracking.json"


class CheckRecord(TypedDict):
    """One of the checks from which a verdict follows, as a summary holds it."""

    code: str
    """A stable name, such as `far_targets`, for programs to test."""
    passed: bool
    """Whether the result met the condition."""
    message: str
    """What was found. Its wording may change between releases."""
    value: float | None
    """The figure that was measured, or None if there is no finite one."""
    limit: float | None
    """The figure that `value` had to reach, or to stay within."""
    remedy: str
    """What to do if the check failed. It may be empty."""
    more_runs_help: bool
    """Whether a larger budget may be enough to pass it."""


class StageSummary(TypedDict):
    """How one stage ended. The keys mean what they do in `Summary`."""

    name: str
    strategy: str
    evaluations: int
    failed: int
    best_distance: float | None
    converged: bool
    reason: str
    checks: list[CheckRecord]
    search_seconds: float


class Summary(TypedDict):
    """The content of summary.json, and of `Result.summary`.

    While a study waits for the runs of an external model, it has only `waiting`, `experiment`,
    `strategy`, `budget`, `converged`, `reason`, `checks`, `metrics`, `headlines` and `warnings`.
    """

    format_version: int
    """The version of the output folder's layout."""
    experiment: str
    """The study's name."""
    strategy: str
    """The strategy that ran the main stage. After `auto`, it is the one that `auto` chose."""
    advice: bool
    """Whether the strategy is a diagnostic, which fits nothing."""
    seed: int
    """The study's seed."""
    budget: int
    """The most new evaluations that the main stage was allowed."""
    evaluations: int
    """How many it made."""
    reused: int
    """How many earlier runs it took in through `reuse`."""
    failed: int
    """How many of its evaluations gave no result."""
    distance: str
    """The name of the distance."""
    best_distance: float | None
    """The distance of the best set."""
    best_was_run: bool
    """False if an emulator only proposed the best set."""
    converged: bool
    """Whether every one of the `checks` passed."""
    reason: str
    """Why the search ended, with the message and remedy of each check that failed."""
    checks: list[CheckRecord]
    """What the result was held to."""
    search_seconds: float
    """The time spent searching, in all stages."""
    mlflow_run_id: str | None
    """The MLflow run that holds the study, if it was tracked."""
    metrics: dict[str, float | None]
    """Figures by name. One that is not finite is None."""
    headlines: list[str]
    """The main findings, in sentences."""
    warnings: list[str]
    """Whatever should be read before the result is used."""
    stages: list[StageSummary]
    """Each stage that ran, in order. It is empty for a study without stages."""
    objective: dict[str, str]
    """Hashes of the targets, distance and likelihood. Runs that share them can be ranked."""
    best: dict[str, Any]
    """The best set, with any choice that is not a number as text."""
    noise: str | None
    """The meaning, `real` or `sampling`, that the posterior gives to the model's noise. It is None
    if the search met no noise, or does not tell the two apart.
    """
    verdict: NotRequired[str]
    """Whether to rely on the result, in plain words. Release 1 did not store it."""
    next_step: NotRequired[str]
    """What to do next. Release 1 did not store it."""
    waiting: NotRequired[int]
    """How many runs of an external model have yet to be told."""


def check_records(checks: Iterable[Check]) -> list[CheckRecord]:
    """The checks in a form that JSON can hold."""
    return [
        CheckRecord(
            code=check.code,
            passed=check.passed,
            message=check.message,
            value=None if check.value is None else finite_or_none(check.value),
            limit=None if check.limit is None else finite_or_none(check.limit),
            remedy=check.remedy,
            more_runs_help=bool(check.more_runs_help),
        )
        for check in checks
    ]


def stored_checks(record: Mapping[str, Any]) -> list[Check]:
    """The checks in a summary or in a stage's record.

    Releases 1 and 2 stored only `converged` and `reason`, which become one check.
    """
    if "checks" in record:
        return [Check(**each) for each in record["checks"]]
    return [Check("stopping_rule", record["converged"], record["reason"], more_runs_help=True)]


def is_prediction(folder: Path) -> bool:
    """Whether an output folder holds a prediction, and not a study."""
    return (folder / PREDICTION).is_file()


def read_record(folder: Path, name: str) -> dict[str, Any]:
    """Read the record `STUDY` or `PREDICTION`, unless it is of a later format than calib knows."""
    record: dict[str, Any] = read_json(folder / name)
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer calib. Upgrade to open it.")
    return record


def read_study_record(folder: Path) -> dict[str, Any]:
    """Read study.json, or say why the folder is not a study's."""
    if not (folder / STUDY).is_file():
        why = "it holds a prediction" if is_prediction(folder) else f"it has no {STUDY}"
        raise InputError(f"{folder} is not the output folder of a study: {why}.")
    return read_record(folder, STUDY)


def read_summary(folder: Path) -> Summary:
    """Read a finished study's summary, and fill in the keys that an earlier release left out."""
    read_study_record(folder)
    if not (folder / "summary.json").is_file():
        raise InputError(
            f"The study in {folder} has not finished. Go on with: calib resume {folder}"
        )
    summary: Summary = read_json(folder / "summary.json")

    summary.setdefault("reused", 0)
    summary.setdefault("noise", None)
    summary.setdefault("best_was_run", True)
    summary["checks"] = check_records(stored_checks(summary))
    for stage in summary["stages"]:
        stage["checks"] = check_records(stored_checks(stage))
    return summary


def read_posterior(folder: Path) -> tuple[pd.DataFrame | None, list[int] | None]:
    """Read a study's posterior, if it has one, and each draw's Markov chain, if it has chains."""
    if not (folder / "posterior.parquet").is_file():
        return None, None
    posterior = pd.read_parquet(folder / "posterior.parquet")
    return posterior, posterior.attrs.pop("chains", None)


def stages_in(folder: Path, summary: Summary) -> list[dict[str, Any]]:
    """Read the record of each stage of a finished study, in order."""
    names = [each["name"] for each in summary["stages"]] or [""]
    return [read_json(folder / name / "stage.json") for name in names]


def ledgers_in(folder: Path) -> list[Path]:
    """Find a study's ledgers, but not those of its predictions or of superseded stages."""
    excluded = [folder / "superseded", *(each.parent for each in folder.glob(f"*/{PREDICTION}"))]
    return [
        ledger
        for ledger in folder.rglob("evaluations")
        if not any(ledger.is_relative_to(each) for each in excluded)
    ]


def logged_at(folder: Path) -> dict[str, str]:
    """The `experiment` and `run` of the folder's copy in MLflow. Empty if there is none.

    It also has the store's `uri`, unless that is a file which is lost, or which belongs to the
    project that this folder was copied from.
    """
    link: dict[str, str] = read_json(folder / LINK) if (folder / LINK).exists() else {}
    if not link.get("uri", "").startswith(SQLITE):
        return link
    move = relocation_of(folder)
    uri = move.store(stored := link.pop("uri"))
    if uri == Relocation(move.written_in, move.written_in).store(stored):
        database = Path(uri.removeprefix(SQLITE))
        has_left = not folder.resolve().is_relative_to(database.parent.parent)
        is_copy = move.written_in != folder.resolve() and (move.written_in / LINK).exists()
        if not database.exists() or (is_copy and has_left):
            return link
    return link | {"uri": uri}


def write_link(folder: Path, link: Mapping[str, str]) -> None:
    """Note in a folder which run of which store holds its copy."""
    if logged_at(folder) != link:
        write_json(folder / LINK, {**link, "uri": relocation_of(folder).relative_text(link["uri"])})


def read_config(path: Path) -> dict[str, Any]:
    """Read a config as plain YAML, without Hydra, so that text such as ${x} stays as it is."""
    stored = path.with_name(STUDY).is_file() or is_prediction(path.parent)
    config = parse_yaml(read_text(path), path, stored=stored)
    if not isinstance(config, dict):
        raise InputError(f"{path} must hold keys and values.")
    return config


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    """Write config.yaml, with its keys in their given order."""
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    text = yaml.dump(dict(config), Dumper=dumper, sort_keys=False, allow_unicode=True)
    write_text(folder / "config.yaml", text)


def relocation_of(folder: Path) -> Relocation:
    """How an output folder has moved since it was written."""
    folder = folder.resolve()
    files = (folder / name for name in (STUDY, PREDICTION))
    record: dict[str, Any] = next((read_json(file) for file in files if file.is_file()), {})
    written_in = Path(record.get("folder", folder))
    if "folder" not in record and is_prediction(folder):
        # Release 2 recorded no place for a prediction, but it did for the study.
        study = read_config(folder / "config.yaml")["study"]
        if study and (folder / study / STUDY).is_file():
            then = relocation_of(folder / study).written_in
            written_in = Path(os.path.normpath(then / os.path.relpath(folder, folder / study)))
    return Relocation.of(folder, written_in, record.get("inputs", {}))


def folder_in_advice(record: Mapping[str, Any]) -> str | None:
    """The folder that a study's stored advice names, which is where it last ran."""
    return record.get("resumed_in") or record.get("folder")


def with_present_folder(advice: str, folder: Path) -> str:
    """Make a stored command name the folder where it is now, and not the one it was copied from."""
    if "calib" not in advice or not (folder / STUDY).is_file():
        return advice
    then, now = folder_in_advice(read_json(folder / STUDY)), str(folder.resolve())
    if then in (None, now):
        return advice
    if (quoted := shlex.quote(then)) != then:
        return advice.replace(quoted, shlex.quote(now)).replace(f"={then}'", f"={now}'")
    return re.sub(rf"(?<=[ =]){re.escape(then)}(?= |$)", lambda _: shlex.quote(now), advice)


def read_relocated_config(folder: Path) -> dict[str, Any]:
    """Read an output folder's config.yaml, with the absolute paths that hold where it is now."""
    return dict(relocation_of(folder).absolute(read_config(folder / "config.yaml")))


def stages_of(config: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The stages of a stored config, with each group replaced by its members."""
    entries = config.get("stages") or []
    return [stage for entry in entries for stage in entry.get("stages") or [entry]]


def main_stage_folders(config: Mapping[str, Any]) -> list[str]:
    """Name the folder of each round that a stored config's main stage may run.

    A study without stages searches in the output folder itself, whose name here is empty.
    """
    for entry in config.get("stages") or []:
        for stage in entry.get("stages") or [entry]:
            if stage.get("main"):
                rounds = entry.get("repeat", 1)
                return [stage_folder(stage["name"], turn, rounds) for turn in range(1, rounds + 1)]
    return [""]


def stage_folder(name: str, turn: int, rounds: int) -> str:
    """Name a stage's folder. In a group that repeats, each round has its own, counted from 1."""
    return f"{name}_{turn}" if rounds > 1 else name


def write_files(folder: Path, files: Mapping[str, Any]) -> None:
    """Write text, bytes or DataFrames by their relative paths. A content of None is skipped."""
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


def for_parquet(table: pd.DataFrame) -> pd.DataFrame:
    """Copy a table, with text in place of any objects, which Parquet cannot hold."""
    copy = table.copy()
    for column in copy.columns[copy.dtypes.map(pd.api.types.is_object_dtype)]:
        copy[column] = copy[column].astype(str)
    return copy


def finite_or_none(value: float) -> float | None:
    """A number in a form that JSON can hold, which rules out NaN, infinity and NumPy's types."""
    if isinstance(value, np.generic):
        value = value.item()
    return value if math.isfinite(value) else None
