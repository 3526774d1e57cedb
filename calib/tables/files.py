"""Finds input files, and turns their bytes into text."""

import codecs
import gzip
import io
import os
import re
import stat
import zlib
from pathlib import Path

from calib import limits
from calib.errors import InputError, listed

# A later group of suffixes is looked for only when the earlier ones find no file.
_SUFFIXES = ((".csv", ".tsv", ".xlsx"), (".parquet", ".csv.gz", ".tsv.gz"), (".txt",))

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xe2-\xef][\x80-\xbf]{2}")
# Western words never hold four accented letters in a row; other scripts read as them always do.
_OTHER_SCRIPT = re.compile(
    rb"[\x81-\x84\x86-\x90\x98-\x9f\xa1-\xff]{4}"
    rb"|(?:\x83[\x40-\x96]){2}|(?:[\x82\x83\x88-\x9f][\x40-\xfc]){3}"  # Shift JIS pairs
)


def has_table(folder: Path, name: str) -> bool:
    """Say whether `find_table` has any file to consider."""
    accepted = {name.casefold() + suffix for suffixes in _SUFFIXES for suffix in suffixes}
    return any(path.name.casefold() in accepted for path in folder.glob("*"))


def find_table(folder: str | os.PathLike[str], name: str) -> Path:
    """Return the one file in `folder` that holds the table `name`, in any case and format."""
    try:
        paths = sorted(path for path in Path(folder).iterdir() if not path.is_dir())
    except OSError as error:
        raise InputError(
            f"Cannot look for the table {name}.csv in {folder}: {error.strerror}. "
            "Check the folder's path."
        ) from None
    for suffixes in _SUFFIXES:
        accepted = {name.casefold() + suffix for suffix in suffixes}
        found = [path for path in paths if path.name.casefold() in accepted]
        if len(found) > 1:
            names = " and ".join(path.name for path in found)
            raise InputError(f"{folder} has the table {name!r} as {names}. Keep only one.")
        if found:
            return found[0]
    raise InputError(
        f"{folder} has no table {name!r}. Add {name}.csv, {name}.tsv or {name}.xlsx. "
        f"The folder holds: {listed(path.name for path in paths) or 'no files'}."
    )


def read_text(path: str | os.PathLike[str]) -> str:
    """Read a file in UTF-8, UTF-16 or Windows-1252, and make every line end a line feed."""
    text = decode(read_bytes(path, limits.TEXT_BYTES), path)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: str | os.PathLike[str], most: int) -> bytes:
    """Read a file, and expand it if it is gzipped. Refuse it if it has more than `most` bytes."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise InputError(f"{path} is {kind}. Give the path of a file.")
        limits.check(path, status.st_size, most, "bytes")
        data = Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the file's path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check its path and permissions, and close "
            "any program that has it open."
        ) from None
    return _expand(data, path, most) if data.startswith(b"\x1f\x8b") else data


def _expand(data: bytes, name: object, most: int) -> bytes:
    """Expand gzipped bytes, and stop as soon as they exceed `most`."""
    declared = int.from_bytes(data[-4:], "little")
    if declared <= 1032 * len(data):  # deflate's best ratio; more means a damaged trailer
        limits.check(name, declared, most, "bytes after expansion")
    parts, size = [], 0
    try:
        # The size in gzip's trailer is modulo 4 GiB and of the last member only, so count.
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while part := stream.read(1 << 22):
                size += len(part)
                limits.check(name, size, most, "bytes after expansion")
                parts.append(part)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file ({error}). Copy it again.") from None
    return b"".join(parts)


def decode(data: bytes, name: object) -> str:
    """Decode bytes by their byte-order mark, else as UTF-8, else as Windows-1252."""
    encoding = next((each for mark, each in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    encoding = encoding or _unmarked_utf16(data[:4096])
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise _undecodable(name, data[: error.start].decode(encoding, "replace")) from None
        text = _windows_1252(data, name, error.start)
    return text.lstrip("\ufeff")


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 without a byte-order mark, by a zero in every other byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _windows_1252(data: bytes, name: object, first_fault: int) -> str:
    """Decode bytes that are not UTF-8, unless they seem to be in another script or mixed."""
    if other := _OTHER_SCRIPT.search(data):
        first_fault = max(first_fault, other.start())
    elif not _UTF8_LETTER.search(data):
        try:
            return data.decode("cp1252")
        except UnicodeDecodeError as error:
            first_fault = error.start
    raise _undecodable(name, data[:first_fault].decode("latin-1"))


def _undecodable(name: object, before: str) -> InputError:
    line = max(before.count("\n"), before.count("\r")) + 1
    return InputError(
        f"{name}, line {line}: the encoding is not UTF-8, UTF-16 or Windows-1252 throughout, "
        "or this is not a text file. Save it as UTF-8 (in Excel, 'CSV UTF-8')."
    )
