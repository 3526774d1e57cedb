"""Runs an external program once for each parameter set."""

import contextlib
import csv
import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from calib.errors import InputError
from calib.problem.model import Call

EXCHANGED = ("input.csv", "input.json", "output.csv", "output.json")
"""The files through which calib and the program talk."""
_MOST_OUTPUT_BYTES = 100_000_000
_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")


class CommandFailed(Exception):
    """The program gave no outputs."""


@dataclass(frozen=True, eq=False)
class CommandModel:
    """Implements `UserModel`."""

    arguments: tuple[str, ...]
    folder: Path
    linked: Mapping[int, str]
    """The arguments that name a file in `folder`, by position."""
    copied: tuple[str, ...]
    """The files that each scratch folder gets."""
    files: Mapping[str, Path]
    noisy: bool
    size: int | None
    size_parameter: str | None
    seconds: float
    block = None

    @property
    def timeout(self) -> float:
        # The command's own limit comes first, and spares the worker.
        return self.seconds + 30

    def prepare(self, copies: Path | None) -> Call:
        folder = copies or self.folder
        arguments = [
            str(folder / self.linked[place]) if place in self.linked else argument
            for place, argument in enumerate(self.arguments)
        ]
        if not shutil.which(arguments[0]):
            raise InputError(
                f"model.command: {arguments[0]!r} is not an executable program on the PATH. "
                "Install it, or give its full path."
            )
        return partial(self._call, arguments, folder)

    def _call(self, arguments: list[str], folder: Path, params: dict[str, Any], seed: int) -> Any:
        with tempfile.TemporaryDirectory(prefix="calib-", ignore_cleanup_errors=True) as name:
            scratch = Path(name)
            for relative in self.copied:
                (scratch / relative).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(folder / relative, scratch / relative)
            _write_inputs(scratch, params, seed)
            values = {"seed": seed, **params}
            # Values are filled in after splitting, so none can become a further argument.
            filled = [
                argument
                if place in self.linked
                else _PLACEHOLDER.sub(lambda match: str(values.get(match[1], match[0])), argument)
                for place, argument in enumerate(arguments)
            ]
            self._run(filled, scratch, seed)
            return _read_outputs(scratch)

    def _run(self, arguments: list[str], scratch: Path, seed: int) -> None:
        with (
            (scratch / "input.json").open("rb") as given,
            (scratch / ".stdout").open("wb") as printed,
            (scratch / ".stderr").open("wb") as complaints,
        ):
            process = subprocess.Popen(
                arguments,
                cwd=scratch,
                stdin=given,
                stdout=printed,
                stderr=complaints,
                env={**os.environ, "CALIB_SEED": str(seed)},
                start_new_session=True,
            )
        try:
            status = process.wait(self.seconds)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"Timed out: no result in {self.seconds:g} s") from None
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        if status:
            said = _tail(scratch / ".stderr") or _tail(scratch / ".stdout")
            raise CommandFailed(f"exit status {status}. {said}")


def _write_inputs(scratch: Path, params: dict[str, Any], seed: int) -> None:
    (scratch / "input.json").write_text(json.dumps({"parameters": params, "seed": seed}))
    with (scratch / "input.csv").open("w", newline="", encoding="utf-8") as file:
        row = {"seed": seed, **params}
        csv.writer(file).writerows([row.keys(), row.values()])


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 800))
        return file.read().decode(errors="replace").strip()


def _read_outputs(scratch: Path) -> Any:
    from calib.problem.tables import read_table, read_text

    candidates = [scratch / name for name in ("output.json", "output.csv", ".stdout")]
    path = next(each for each in candidates if each.exists())
    if not 0 < path.stat().st_size <= _MOST_OUTPUT_BYTES:
        raise CommandFailed(
            "it must write output.json or output.csv, or print either, in at most 100 MB. "
            + _tail(scratch / ".stderr")
        )
    text = read_text(path).strip()
    # A program that prints its progress may end with one line of JSON.
    for candidate in (text, text.rpartition("\n")[2]):
        if candidate.startswith(("{", "[")) and path.suffix != ".csv":
            with contextlib.suppress(ValueError):
                return json.loads(candidate)
    if path.suffix == ".json" or text.startswith("{"):
        raise CommandFailed(f"its output is not valid JSON: {text[:200]!r}")
    try:
        table = read_table(path.rename(scratch / "output.csv"), {}, others="auto")
    except InputError as error:
        raise CommandFailed(str(error).replace(f"{scratch}/", "")) from None
    headings = {str(heading).lower(): heading for heading in table.columns}
    if {"name", "value"} <= headings.keys():
        names = table[headings["name"]]
        if names.duplicated().any():
            raise CommandFailed(f"its output gives {names[names.duplicated()].iloc[0]!r} twice.")
        return dict(zip(names, map(_number_or_text, table[headings["value"]]), strict=True))
    columns = {heading: table[heading].to_numpy() for heading in table.columns}
    return columns if len(table) > 1 else {name: values[0] for name, values in columns.items()}


def _number_or_text(cell: Any) -> Any:
    """One row of text, such as a note, makes the whole column text."""
    try:
        return float(cell)
    except ValueError:
        return cell
