"""Stores the results of a strategy's costly steps beside the ledger, so that a replay skips them.

A step's file is named by a hash of all that its result may depend on: the code, everything that the
strategy has been told so far, the steps before it, the budget and the state of the generator. A
file is therefore either right or never asked for, and any of them may be deleted.
"""

import hashlib
import importlib.metadata
import platform
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

from calib.files import StorageError, file_hash, replacing
from calib.problem.search import Evaluations, NamedArrays

MEMO = "_memo"
"""The name of the steps' folder, within a stage's."""
_MOST_BYTES = 500_000_000
"""Once a search's steps take this much of the disk, further ones are computed on every replay."""
_LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "jax", "jaxlib", "optax")
"""The packages that strategies compute with. Another version may give other results."""


class StepMemo:
    """Implements `calib.problem.search.Memo`.

    Args:
        folder: The stage's folder. With None, nothing is stored.
        budgets: Each budget that the study has had.
        out_of_time: Says whether the time limit has passed. What a strategy does after that depends
            on the clock, so it is neither stored nor looked up.
    """

    def __init__(
        self, folder: Path | None, budgets: tuple[int, ...], out_of_time: Callable[[], bool]
    ) -> None:
        self._folder, self._budgets, self._out_of_time = (
            folder and folder / MEMO,
            budgets,
            out_of_time,
        )
        self._history = hashlib.sha256()
        self._used: set[Path] = set()
        self._written: list[Path] = []
        self._bytes = self._budget_depth = 0
        self._is_computing = self._had_effect = self._met_time_limit = False

    def note(self, event: object) -> None:
        """Add an event to the history, by its text."""
        self._history.update(f"{event}\n".encode())

    def note_effect(self) -> None:
        """Keep any step that is being computed from being stored, as it has reported something."""
        self._had_effect = True

    def note_runs(self, runs: Evaluations) -> None:
        """Add runs that the strategy is given to the history."""
        if self._folder is None:
            return
        # To hash every output would slow a fast model, so the columns' sums stand for them.
        with np.errstate(over="ignore", invalid="ignore"):
            sums = (
                runs.points.sum(axis=0),
                runs.outputs.sum(axis=0, where=np.isfinite(runs.outputs)),
            )
        for values in (runs.index, runs.distances, *sums):
            self._history.update(values.tobytes())

    @contextmanager
    def under(self, budget: int) -> Iterator[None]:
        self.note(f"budget {budget}")
        self._budget_depth += 1
        try:
            yield
        finally:
            self._budget_depth -= 1

    def recall(self, step: str, compute: Callable[[], NamedArrays]) -> NamedArrays:
        # A step within a step is skipped with it, and so must leave no mark on the history.
        if self._folder is None or self._is_computing or self._is_late():
            return compute()
        self.note(step)
        before = self._history.hexdigest()
        key = f"{_code_hash()} {before} {() if self._budget_depth else self._budgets}"
        file = self._folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"
        if (arrays := _read(file)) is None:
            self._is_computing, self._had_effect = True, False
            try:
                arrays = compute()
            finally:
                self._is_computing = False
            # A step that ran the model, or reported anything, cannot be skipped.
            is_pure = self._history.hexdigest() == before and not self._had_effect
            if not is_pure or self._is_late() or not self._write(file, arrays):
                return arrays
        self._used.add(file)
        self._bytes += _size(arrays)
        return arrays

    def drop_unused(self) -> None:
        """Delete the files that a finished search did not need, as those of other code."""
        if self._folder and self._used:
            _delete(set(self._folder.glob("*.npz")) - self._used)

    def drop_written(self) -> None:
        """Delete what this search stored, since its replay has diverged."""
        _delete(set(self._written))
        if self._folder:
            with suppress(OSError):
                self._folder.rmdir()

    def _is_late(self) -> bool:
        self._met_time_limit = self._met_time_limit or self._out_of_time()
        return self._met_time_limit

    def _write(self, file: Path, arrays: NamedArrays) -> bool:
        """Store a step if there is room. A search can do without, so a full disk is no error."""
        if self._bytes + _size(arrays) > _MOST_BYTES:
            return False
        try:
            with replacing(file) as scratch, zipfile.ZipFile(scratch, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as stream:
                        np.save(stream, array, allow_pickle=False)
        except StorageError:
            return False
        self._written.append(file)
        return True


def _read(file: Path) -> NamedArrays | None:
    """Read a step's arrays, or give None if the file is absent or fails its checksums."""
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                return None
            return {
                name.removesuffix(".npy"): np.load(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
            }
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile):
        return None


def _size(arrays: NamedArrays) -> int:
    return sum(array.nbytes for array in arrays.values())


def _delete(files: set[Path]) -> None:
    for file in files:
        with suppress(OSError):
            file.unlink()


@cache
def _code_hash() -> str:
    """Hash calib's source, and the versions of Python and of the numerical libraries."""
    parts = [
        platform.python_version(),
        *map(file_hash, sorted(Path(__file__).parents[1].rglob("*.py"))),
    ]
    for library in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            parts.append(f"{library} {importlib.metadata.version(library)}")
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()
