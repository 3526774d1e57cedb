"""What the readers of tables and of inline targets are told, and what they report back."""

from collections.abc import Collection
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Reading:
    """The options and the findings of one reading of a study's targets."""

    ranges: Collection[str] = ()
    """The series whose low and high are the ends of a range, and not two groups or a gap's."""
    columns: Collection[str] = ()
    """The headings by which `fit` selects targets. Each target keeps its cells of those."""
    fills_gaps: bool = True
    """Whether a file's row with a low and a high but no value is a range in other series too."""
    doubts: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For each series that may be a range but is not among `ranges`, the names it was read as."""
    notices: list[str] = field(default_factory=list)
    """Warnings for the user."""
