"""Runs a user's program once for each parameter set, in a scratch folder of its own.

The program gets its parameters in input.json and input.csv, as JSON on its standard input, and in
place of each `{name}` among its arguments. It writes output.json or output.csv, or prints either.
"""

import contextlib
import csv
import json
import math
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calib import limits
from calib.errors import InputError, suggest
from calib.problem.model import Call, CallFailed
from calib.targets.keyed.labels import label, texts
from calib.user_models.program_output import from_csv, from_json
from calib.user_models.protocol import columns_of
from calib.user_models.r_session import r_versions, runs_r

EXCHANGED = ("input.csv", "input.json", "output.csv", "output.json")
"""The files through which calib and the program talk."""
_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
_LIKELY_PLACEHOLDER = re.compile(r"(?<!\$)\{( *[^\W\d][\w.-]*(?:\[[^\]]*\])?(?::[\w.]+)? *)\}")
"""Braces around what looks like a parameter's name, rather than around code or a shell variable."""


_WATCH_SECONDS = 0.5
"""How often a running program's output is measured, so that an endless one cannot fill the disk."""


@dataclass(frozen=True, eq=False)
class CommandModel:
    """Implements `UserModel` for a program that is started for each call."""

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
    """The time limit of one run."""
    block = None

    @property
    def timeout(self) -> float:
        """The sandbox's time limit. The program's own comes first, and spares the worker."""
        return self.seconds + 30

    def unfilled(self, parameters: Collection[str]) -> list[str]:
        """Make a warning for each placeholder that none of these parameters fills."""
        known = ["seed", *parameters, *(name.partition("[")[0] for name in parameters)]
        words = [each for place, each in enumerate(self.arguments) if place not in self.linked]
        return [
            f"model.command has {{{name}}}, which is no parameter, so the program gets those very "
            f"characters. {suggest(name, dict.fromkeys(known))}"
            for name in dict.fromkeys(
                name for each in words for name in _LIKELY_PLACEHOLDER.findall(each)
            )
            if name not in known
        ]

    def versions(self) -> dict[str, str]:
        """The versions of R and its packages, if the program is in R."""
        return r_versions(self.arguments, self.files.values(), self.folder)

    def prepare(self, copies: Path | None) -> Call:
        """Check that the program exists, and give the function that runs it."""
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
            for_r = runs_r(self.arguments)
            spell = _in_r if for_r else _unchanged
            row = {name: spell(each) for name, each in _one_row(params, seed).items()}
            _write_inputs(scratch, {"parameters": params, "seed": seed}, row, for_r)
            values = {
                name: ",".join(str(spell(element)) for element in each.tolist())
                for name, each in params.items()
                if _is_vector(each)
            }
            values |= row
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
        """Run the program to its end, and then kill whatever it left running."""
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
            status = _wait(process, scratch, self.seconds)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        if status:
            said = _tail(scratch / ".stderr") or _tail(scratch / ".stdout")
            raise CallFailed(f"The command ended with exit status {status}. {said}")


def _wait(process: subprocess.Popen[bytes], scratch: Path, seconds: float) -> int:
    """Give the program's exit status, unless it runs too long or writes without end."""
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(min(left, _WATCH_SECONDS))
        written = 0
        for name in (*EXCHANGED, ".stdout", ".stderr"):
            with contextlib.suppress(FileNotFoundError):
                written += (scratch / name).stat().st_size
        fix = "Print less, and check that it ends."
        limits.check("What the command wrote", written, limits.PRINTED_BYTES, "bytes", fix)
    raise CallFailed(f"Timed out: no result in {seconds:g} s")


def _is_vector(value: Any) -> bool:
    return getattr(value, "ndim", 0) == 1


def _elements(vector: Any) -> dict[str, Any]:
    labels = getattr(vector, "index", range(len(vector)))
    return dict(zip(map(label, labels), vector.tolist(), strict=True))


def _one_row(params: dict[str, Any], seed: int) -> dict[str, Any]:
    """Flatten the parameters, with a column for each element of a vector, such as rate[young]."""
    row = {"seed": seed}
    for name, value in params.items():
        if _is_vector(value):
            row |= {f"{name}[{key}]": each for key, each in _elements(value).items()}
        else:
            row[name] = value
    return row


def _as_json(value: Any) -> Any:
    """Convert what `json` cannot write: a data frame, a Series, an array or any other object."""
    if hasattr(value, "columns"):
        return value.to_dict("list")
    if hasattr(value, "iloc"):
        return _elements(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _unchanged(value: Any) -> Any:
    return value


def _in_r(value: Any) -> Any:
    """Spell a truth value or a gap so that R's `read.csv` takes it for one."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    return "NA" if value is None else value


def _for_jsonlite(value: Any) -> Any:
    """Convert to what R's jsonlite reads: tables keep their index, and a gap is null."""
    if hasattr(value, "columns"):
        # The index comes last, so that each column keeps its position.
        columns = columns_of(value)
        extra = len(columns) - len(value.columns)
        own = _as_json(value if hasattr(value, "iloc") else value.to_pandas())
        value = own | {name or "_row": cells for name, cells in columns[:extra] if name not in own}
    if isinstance(value, Mapping):
        return {key: _for_jsonlite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_for_jsonlite(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        return [each or None for each in texts(value)]
    return value if isinstance(value, str | int | float) else _for_jsonlite(_as_json(value))


def _write_inputs(scratch: Path, given: dict[str, Any], row: dict[str, Any], for_r: bool) -> None:
    text = json.dumps(_for_jsonlite(given) if for_r else given, default=_as_json)
    (scratch / "input.json").write_text(text, encoding="utf-8")
    with (scratch / "input.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([row.keys(), row.values()])


def _tail(path: Path) -> str:
    """Read the end of a file, for an error message."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 800))
        return file.read().decode(errors="replace").strip()


def _read_outputs(scratch: Path) -> Any:
    """Read the first that exists of output.json, output.csv and what the program printed."""
    from calib.tables import read_text

    candidates = [scratch / name for name in ("output.json", "output.csv", ".stdout")]
    path = next(each for each in candidates if each.exists())
    if not path.stat().st_size:
        raise CallFailed(
            "The command must write output.json or output.csv, or print either. "
            + _tail(scratch / ".stderr")
        )
    title, fix = "The command's output", "Write only what the study needs."
    limits.check(title, path.stat().st_size, limits.OUTPUT_BYTES, "bytes", fix)
    text = read_text(path).strip("\n ")
    limits.check(title, sum(map(text.count, ",;\t|\n")), limits.OUTPUT_CELLS, "cells", fix)
    # A program that prints its progress may end with one line of JSON.
    faults = []
    for candidate in (text, text.rpartition("\n")[2]):
        if candidate.startswith(("{", "[")) and path.suffix != ".csv":
            try:
                return from_json(candidate)
            except RecursionError:
                raise limits.too_deep(title) from None
            except ValueError as error:
                faults.append(f" ({error})")
    if path.suffix == ".json" or text.startswith("{"):
        raise CallFailed(f"Its output is not valid JSON{''.join(faults[:1])}: {text[:200]!r}")
    try:
        return from_csv(text)
    except (ValueError, csv.Error) as error:
        raise CallFailed(f"Cannot read its output: {error}: {text[:200]!r}") from None
