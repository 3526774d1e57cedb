"""A temporary file for what is too large for memory, in a study that has no output folder."""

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
        """Store bytes, by default at the end, and return where they lie."""
        return self.write_with(lambda file: file.write(content), at)

    def write_with(self, writer: Callable[[IO[bytes]], object], at: int | None = None) -> slice:
        """Store what `writer` writes to the file, so that it need never be in memory as a whole."""
        start = self._size if at is None else at
        with _explained():
            self._file.seek(start)
            writer(self._file)
            self._file.flush()
        stop = self._file.tell()
        self._size = max(self._size, stop)
        return slice(start, stop)

    def read(self, place: slice) -> bytes:
        """Read back the bytes at a place that `write` returned."""
        # A file's position would be shared by threads and forked processes, and a map has none.
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
            return mapped[place]

    def as_array(self, shape: tuple[int, ...]) -> Floats:
        """Map the file as floats, which take memory only when used. Changes do not reach it."""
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
