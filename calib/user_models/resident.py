"""Runs a program that stays alive and answers call after call, as an R function's worker does."""

import contextlib
import os
import re
import select
import shutil
import signal
import struct
import subprocess
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from calib.errors import InputError
from calib.problem.model import Call, CallFailed
from calib.processes import ending
from calib.user_models import messages

R_WORKER = "<R worker>"
"""Stands among the arguments for calib's own script, whose path differs between machines."""
_SIZE = struct.Struct("<i")
_POLL_SECONDS = 0.05
# A worker outlasts the program's own time limit by enough to load the model again.
_LOADING_SECONDS = 600.0
_SOURCED = re.compile(r"""^[^#\n]*?\bsource\(\s*(?:file\s*=\s*)?["']([^"'\n]+)["']""", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class ResidentModel:
    """Implements `UserModel`."""

    arguments: tuple[str, ...]
    folder: Path
    files: Mapping[str, Path]
    noisy: bool
    size: int | None
    size_parameter: str | None
    block: int | None
    seconds: float | None

    @property
    def timeout(self) -> float | None:
        return self.seconds and 2 * self.seconds + _LOADING_SECONDS

    def prepare(self, copies: Path | None) -> Call:
        os.chdir(copies or self.folder)
        is_r = R_WORKER in self.arguments
        if not shutil.which(self.arguments[0]):
            advice = "Install R" if is_r else "Install it, or give its full path"
            raise InputError(
                f"model: {self.arguments[0]!r} is not an executable program on the PATH. {advice}."
            )
        script = str(Path(__file__).with_name("worker.R"))
        arguments = [script if each == R_WORKER else each for each in self.arguments]
        return _Resident(arguments, arguments[-2] if is_r else arguments[0], self.seconds)


def sourced_files(script: Path, folder: Path) -> dict[str, Path]:
    """An R script and those that it sources by a literal path, by their paths from `folder`."""
    found: dict[str, Path] = {}
    waiting = [script]
    while waiting:
        file = waiting.pop()
        if file.is_file() and file not in found.values():
            found[os.path.relpath(file, folder)] = file
            names = _SOURCED.findall(file.read_text(encoding="utf-8", errors="replace"))
            waiting += [(folder / name).resolve() for name in names]
    return found


class _Resident:
    """Starts the program again after each crash or hang."""

    def __init__(self, arguments: list[str], title: str, seconds: float | None) -> None:
        self._arguments, self._title, self._seconds = arguments, title, seconds
        self._folder = os.getcwd()
        self._process: subprocess.Popen[bytes] | None = None
        self._start()

    def __call__(self, params: dict[str, Any], seed: int) -> Any:
        request = messages.encode({"seed": seed, "parameters": params})
        for last_try in (False, True):
            if self._process is None:
                self._start()
            try:
                unsent = _SIZE.pack(len(request)) + request
                while unsent:
                    unsent = unsent[os.write(self._requests, unsent) :]
                reply = self._reply(self._seconds)
                break
            except TimeoutError:
                self.close()
                raise CallFailed(f"Timed out: no result in {self._seconds:g} s") from None
            except (EOFError, BrokenPipeError):
                status = self.close(patience=1)
                # These signals mostly come from outside, and are then no fault of the model.
                if last_try or -status not in (signal.SIGKILL, signal.SIGTERM):
                    raise CallFailed(f"Crashed: the model's process {ending(status)}") from None
            except BaseException:
                self.close()
                raise
        if isinstance(reply, messages.Complaint):
            raise CallFailed(reply)
        return reply

    def close(self, patience: float = 0) -> int:
        """End the program and all that it started; give its exit status."""
        process, self._process = self._process, None
        if process is None:
            return 0
        family = []
        with contextlib.suppress(psutil.Error):
            family = psutil.Process(process.pid).children(recursive=True)
        os.close(self._requests)
        # At the end of its requests, an idle program tidies up and leaves.
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(max(patience, 0.2))
        for member in (process, *family):
            with contextlib.suppress(psutil.Error):
                member.kill()
        os.close(self._replies)
        return process.wait()

    def _start(self) -> None:
        (asked, self._requests), (self._replies, answered) = os.pipe(), os.pipe()
        pipes = {"CALIB_REQUESTS": f"/dev/fd/{asked}", "CALIB_REPLIES": f"/dev/fd/{answered}"}
        try:
            self._process = subprocess.Popen(
                self._arguments,
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                pass_fds=(asked, answered),
                env={**os.environ, **pipes, **_unicode_locale()},
            )
        finally:
            os.close(asked)
            os.close(answered)
        try:
            refusal = self._reply(None)
        except EOFError:
            refusal = f"its process {ending(self.close(patience=1))}"
        except BaseException:
            self.close()
            raise
        if refusal is not None:
            self.close()
            raise InputError(f"Cannot load {self._title}: {refusal}")

    def _reply(self, seconds: float | None) -> Any:
        deadline = time.monotonic() + (seconds or float("inf"))
        (size,) = _SIZE.unpack(self._read(_SIZE.size, deadline))
        return messages.decode(self._read(size, deadline))

    def _read(self, count: int, deadline: float) -> bytes:
        assert self._process
        pieces, pipe = [], select.poll()
        pipe.register(self._replies, select.POLLIN)
        while count > 0:
            if pipe.poll(1000 * _POLL_SECONDS):
                pieces.append(os.read(self._replies, min(count, 1 << 20)))
                if not pieces[-1]:
                    raise EOFError
                count -= len(pieces[-1])
            # A process that the model started may hold the pipe open after a crash.
            elif self._process.poll() is not None:
                raise EOFError
            elif time.monotonic() > deadline:
                raise TimeoutError
        return b"".join(pieces)


def _unicode_locale() -> dict[str, str]:
    """In a bare container, R could not read a name with an accent."""
    chosen = next(filter(None, map(os.environ.get, ("LC_ALL", "LC_CTYPE", "LANG"))), "C")
    if chosen not in ("C", "POSIX"):
        return {}
    return {"LC_ALL" if os.environ.get("LC_ALL") else "LC_CTYPE": "C.UTF-8"}
