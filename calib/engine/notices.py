"""What running a model has shown to be doubtful. It is stored, as a replay cannot show it."""

from collections.abc import Callable, Iterator
from pathlib import Path

from calib.files import read_json, write_json
from calib.problem.findings import Notice

_FILE = "notices.json"


class Notices:
    """One notice for each subject: that of the earliest evaluation, whoever finished first."""

    def __init__(self, folder: Path | None, tell: Callable[[str], None]) -> None:
        self._path, self._tell = folder and folder / _FILE, tell
        self._held: dict[str, tuple[int, str]] = {}
        if self._path and self._path.exists():
            self._held = {key: (at, text) for key, (at, text) in read_json(self._path).items()}
        self._unsaved = False

    def __iter__(self) -> Iterator[str]:
        return iter([text for _, text in sorted(self._held.values())])

    def add(self, notice: Notice, index: int) -> None:
        subject = f"{notice.kind} {notice.output}"
        if subject not in self._held:
            self._tell(notice.text)
        if subject not in self._held or (index, notice.text) < self._held[subject]:
            self._held[subject], self._unsaved = (index, notice.text), True

    def save(self) -> None:
        if self._path and self._unsaved:
            write_json(self._path, self._held)
            self._unsaved = False
