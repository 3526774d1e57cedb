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

from calib import limits
from calib.errors import InputError
from calib.problem.model import Call, CallFailed
from calib.processes import ending
from calib.user_models import protocol
from calib.user_models.r_session import r_versions

R_WORKER = "<R worker>"
"""Stands in the arguments for the path of worker.R, which differs between machines."""
_SIZE = struct.Struct("<i")
"""Each message begins with its length in bytes."""
_POLL_SECONDS = 0.05
_LOADING_SECONDS = 600.0
"""The time allowed for loading the model again after a crash, within the sandbox's time limit."""
_SOURCED = re.compile(r"""^[^#\n]*?\bsource\(\s*(?:file\s*=\s*)?["']([^"'\n]+)["']""", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class ResidentModel:
    """Implements `UserModel` for a program that speaks the protocol of `protocol.py`."""

    arguments: tuple[str, ...]
    folder: Path
    files: Mapping[str, Path]
    noisy: bool
    size: int | None
    size_parameter: str | None
    block: int | None
    seconds: float | None
    """The time limit of one call."""

    @property
    def timeout(self) -> float | None:
        """The sandbox's time limit, which allows for a call, a restart and the call once more."""
        return self.seconds and 2 * self.seconds + _LOADING_SECONDS

    def versions(self) -> dict[str, str]:
        """The versions of R and its packages, if the program is in R."""
        return r_versions(self.arguments, self.files.values(), self.folder)

    def prepare(self, copies: Path | None) -> Call:
        """Start the program in its folder, or among the `copies`, and wait until it is ready."""
        os.chdir(copies or self.folder)
        is_r = R_WORKER in self.arguments
        if not shutil.which(self.arguments[0]):
            advice = "Install R" if is_r else "Install it, or give its full path"
            raise InputError(
                f"model: {self.arguments[0]!r} is not an executable program on the PATH. {advice}."
            )
        script = str(Path(__file__).with_name("worker.R"))
        arguments = [script if each == R_WORKER else each for each in self.arguments]
        # Error messages name the user's R script, and not Rscript.
        title = arguments[-2] if is_r else arguments[0]
        # One reply of a vectorised function holds many runs.
        most = limits.TABLE_BYTES if self.block else limits.OUTPUT_BYTES
        return _ResidentProcess(arguments, title, self.seconds, most)


def sourced_files(script: Path, folder: Path) -> dict[str, Path]:
    """Find an R script and those that it sources by a literal path, relative to `folder`."""
    found: dict[str, Path] = {}
    waiting = [script]
    while waiting:
        file = waiting.pop()
        if file.is_file() and file not in found.values():
            found[os.path.relpath(file, folder)] = file
            names = _SOURCED.findall(file.read_text(encoding="utf-8", errors="replace"))
            waiting += [(folder / name).resolve() for name in names]
    return found


class _ResidentProcess:
    """Calls the program through a pair of pipes, and starts it again after a crash or a hang."""

    def __init__(
        self, arguments: list[str], title: str, seconds: float | None, most_bytes: int
    ) -> None:
        self._arguments, self._title, self._seconds = arguments, title, seconds
        self._most_bytes = most_bytes
        self._folder = os.getcwd()
        self._process: subprocess.Popen[bytes] | None = None
        self._start()

    def __call__(self, params: dict[str, Any], seed: int) -> Any:
        request = protocol.encode({"seed": seed, "parameters": params})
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
        if isinstance(reply, protocol.ProgramError):
            raise CallFailed(reply)
        return reply

    def close(self, patience: float = 0) -> int:
        """End the program and all that it started, and give its exit status.

        It has `patience` seconds, or a moment at least, to leave by itself.
        """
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
        """Start the program. Its first message is None once it is ready, or else an error."""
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
        title, fix = f"The reply of {self._title}", "Return only what the study needs."
        # A length beyond 2 GB overflows to a negative one.
        limits.check(title, size % 2**32, self._most_bytes, "bytes", fix)
        try:
            return protocol.decode(self._read(size, deadline))
        except RecursionError:
            raise limits.too_deep(title) from None

    def _read(self, count: int, deadline: float) -> bytes:
        """Read `count` bytes.

        This raises EOFError if the program dies, and TimeoutError if it is late.
        """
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
    """Ask for UTF-8 if no locale is set, since R could not otherwise read a name with an accent."""
    chosen = next(filter(None, map(os.environ.get, ("LC_ALL", "LC_CTYPE", "LANG"))), "C")
    if chosen not in ("C", "POSIX"):
        return {}
    return {"LC_ALL" if os.environ.get("LC_ALL") else "LC_CTYPE": "C.UTF-8"}
