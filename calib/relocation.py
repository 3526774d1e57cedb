"""Writes an output folder's paths relative to it, and finds their files after a copy or a move.

A stored path starts from the output folder, so a project that is copied whole uses its own files.
A file that is not there is sought where it was, which serves a folder that was moved alone. The
absolute paths that releases 1 and 2 stored are first made relative to where their folder then was,
and so follow the same rule.
"""

import itertools
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calib.files import file_hash

SQLITE = "sqlite:///"
"""Begins the URI of an MLflow store that is a file, and so may move with its project."""

_FUNCTION_NAME = re.compile(r"(?:(?<=\.py)|(?<=\.[Rr]))(?=:)|$")
"""Splits /path/model.py:name into its path and the rest. Any other path has no rest."""

_Keys = tuple[str, ...]
"""The keys above a value in a config, from the top."""


@dataclass(frozen=True)
class Relocation:
    """How an output folder has moved since it was written."""

    written_in: Path
    """Where the folder was."""
    base: Path
    """Where its relative paths now start: the folder, unless that moved within its project."""
    inputs: tuple[Path, ...] = ()
    """The user's files that its study read, where they were."""

    @classmethod
    def of(cls, folder: Path, written_in: Path, hashes: Mapping[str, str]) -> "Relocation":
        """Find the project that a folder now lies in, by the `hashes` of its inputs."""
        files = {_joined(written_in, name): each for name, each in hashes.items() if _is_path(name)}
        plain = cls(written_in, folder, tuple(files))
        if folder == written_in or any(map(plain._came_along, files)):
            return plain
        # At another depth, only its content tells the project's file from a stranger of that name.
        for file, parent in itertools.product(files, folder.parents):
            root = plain._project_of(file)
            found = _joined(parent, _relative(file, root))
            if found != file and found.is_file() and file_hash(found) == files[file]:
                return cls(written_in, _joined(parent, _relative(written_in, root)), tuple(files))
        return plain

    def path(self, stored: str) -> Path:
        """Find the file or folder that a stored path names."""
        then = _joined(self.written_in, stored)
        # Some folder always lies above the output folder, so a folder is known by the inputs in it.
        witnesses = [file for file in self.inputs if file.is_relative_to(then)] or [then]
        came_along = any(self._moved(each).exists() for each in witnesses)
        return self._moved(then) if came_along or not then.exists() else then

    def store(self, uri: str) -> str:
        """Find the MLflow store that a stored URI names.

        A project that was copied without its store gets a new one, and leaves the original's alone.
        """
        if not uri.startswith(SQLITE):
            return uri
        then = _joined(self.written_in, uri.removeprefix(SQLITE))
        roots = map(self._project_of, filter(self._came_along, self.inputs))
        is_own = self._moved(then).exists() or any(map(then.is_relative_to, roots))
        return f"{SQLITE}{self._moved(then) if is_own else then}"

    @property
    def left_behind(self) -> list[Path]:
        """The inputs that are read where they were, in a project that the folder has left."""
        unmoved = (file for file in self.inputs if file.exists() and not self._moved(file).exists())
        return [file for file in unmoved if not self.base.is_relative_to(self._project_of(file))]

    def absolute(self, config: Any) -> Any:
        """Give a stored config, or a part of one under its own keys, the paths that hold now."""
        return _with_texts(config, self._absolute_text)

    def relative(self, config: Any) -> Any:
        """Give a config, or a part of one under its own keys, the paths that are stored."""
        return _with_texts(
            config, lambda text, keys: text if _is_users_text(keys) else self.relative_text(text)
        )

    def relative_text(self, text: str) -> str:
        """Write a path, a reference to a function or a store's URI as it is stored."""
        prefix = SQLITE if text.startswith(SQLITE) else ""
        path, rest = _FUNCTION_NAME.split(text.removeprefix(prefix), maxsplit=1)
        if not (os.path.isabs(path) and (prefix or os.path.exists(path))):
            return text
        relative = _relative(Path(path), self.base)
        return prefix + relative + rest if _is_path(relative) else text

    def _absolute_text(self, text: str, keys: _Keys) -> str:
        if text.startswith(SQLITE) and not _is_users_text(keys):
            return self.store(text)
        path, rest = _FUNCTION_NAME.split(text, maxsplit=1)
        if not _is_path(path):
            return text
        if not _is_users_text(keys):
            found = self.path(path)
            # A class of the user's own may have settings that only look like paths.
            return f"{found}{rest}" if os.path.exists(found) or "_target_" not in keys else text
        if not os.path.isabs(path):
            return text
        moved = self._moved(Path(path))
        came_along = os.path.isfile(moved) or (os.path.exists(moved) and not os.path.exists(path))
        return f"{moved}{rest}" if came_along and moved != Path(path) else text

    def _moved(self, then: Path) -> Path:
        return _joined(self.base, _relative(then, self.written_in))

    def _project_of(self, file: Path) -> Path:
        """The smallest folder that held both an input and the output folder."""
        above = (each for each in self.written_in.parents if file.is_relative_to(each))
        return next(above, file.parent)

    def _came_along(self, file: Path) -> bool:
        return self._moved(file) != file and self._moved(file).is_file()


def by_file_names(config: Any) -> Any:
    """Cut each path in a config down to its last name, so that copies of a project are equal."""

    def cut(text: str, keys: _Keys) -> str:
        if _is_users_text(keys) or not os.path.isabs(text):
            return text
        # A model's folder is often the project's own, whose name says nothing.
        return "." if keys[-1:] == ("folder",) else Path(text).name

    return _with_texts(config, cut)


def _with_texts(value: Any, change: Callable[[str, _Keys], str], keys: _Keys = ()) -> Any:
    """Change every text in a config. The settings of a user's class lie under a key `_target_`."""
    if isinstance(value, dict):
        above = (*keys, "_target_") if "_target_" in value else keys
        return {key: _with_texts(each, change, (*above, str(key))) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_texts(each, change, keys) for each in value]
    return change(value, keys) if isinstance(value, str) else value


def _is_users_text(keys: _Keys) -> bool:
    """Whether the text under these keys is passed on as the user wrote it, and not opened."""
    if "scenarios" in keys:
        changed = keys[keys.index("scenarios") + 2 :]
        return changed[:1] != ("model",) or _is_users_text(changed)
    if "parameters" in keys:
        return keys[-1] not in ("parameters", "from")
    if "targets" in keys:
        return keys[-1] != "targets"
    return keys[-1:] in (("about",), ("experiment",), ("command",), ("files",))


def _is_path(text: str) -> bool:
    """Whether a text has the form of a stored path, which is absolute or leads up and out."""
    return os.path.isabs(text) or text.partition("/")[0] == ".."


def _joined(folder: Path, path: str) -> Path:
    return Path(os.path.normpath(folder / path))


def _relative(path: Path, start: Path) -> str:
    """The path from `start`, or the whole path if it is on another drive."""
    if path.anchor != start.anchor:
        return str(path)
    return Path(os.path.relpath(path, start)).as_posix()
