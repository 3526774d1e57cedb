"""Room on disk for what a study cannot keep in memory and was not asked to store."""

import mmap
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from calib.arrays import Floats
from calib.errors import CalibError


class Spool:
    """A temporary file without a name, so that the system frees it however the process ends."""

    def __init__(self) -> None:
        with _explained():
            self._file = tempfile.TemporaryFile(prefix="calib-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._size = 0

    def write(self, content: bytes | memoryview, at: int | None = None) -> slice:
        """Store bytes, by default at the end, and give their place."""
        return self.write_with(lambda file: file.write(content), at)

    def write_with(self, writer: Callable[[IO[bytes]], object], at: int | None = None) -> slice:
        """As `write`, for content that need never be in memory as a whole."""
        start = self._size if at is None else at
        with _explained():
            self._file.seek(start)
            writer(self._file)
            self._file.flush()
        stop = self._file.tell()
        self._size = max(self._size, stop)
        return slice(start, stop)

    def read(self, place: slice) -> bytes:
        # A map has no position, which threads and forked processes would share.
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
            return mapped[place]

    def as_array(self, shape: tuple[int, ...]) -> Floats:
        """The content, which takes memory only as it is used. Changes do not reach the file."""
        return np.asarray(np.memmap(self._file, np.float64, "c", shape=shape))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CalibError(
            f"The evaluations are too many for memory, and the folder for temporary files cannot "
            f"take them: {error.strerror}. Give `out`, or set TMPDIR to a folder with more room."
        ) from error
