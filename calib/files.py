"""Atomic writes, which leave either the old file or the new one, and hashes of what was read."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from calib import limits
from calib.errors import CalibError, InputError


class StorageError(CalibError):
    """A file could not be written."""


@contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[Path]:
    """Give a scratch path to write to, which then takes the place of `path`.

    `durable` waits until the bytes are on the disk, so that they outlast a power cut.
    """
    # Parquet readers pass over names that begin with a dot.
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if durable:
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise StorageError(f"Cannot write {path}: {cause}.") from error
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    """Write JSON atomically. NaN and infinity are refused, since other programs reject them."""
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    """Read one of calib's own JSON files, or raise an InputError that names it."""
    try:
        limits.check("it", path.stat().st_size, limits.TABLE_BYTES, "bytes")
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    except RecursionError:
        raise limits.too_deep(path) from None


def file_hash(file: Path) -> str:
    """The SHA-256 of a file's content."""
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def short_hash(text: str) -> str:
    """The first 16 digits of a text's SHA-256. Folders store these, so it cannot change."""
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def files_in(path: Path) -> Iterator[Path]:
    """List the files in or under a path, except hidden files, caches and calib's output."""
    if path.is_file():
        yield path
    elif path.is_dir() and not (path / "study.json").exists():
        for inner in sorted(path.iterdir()):
            if not inner.name.startswith(".") and inner.name not in ("__pycache__", "mlruns"):
                yield from files_in(inner)
