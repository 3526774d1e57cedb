"""What a model or strategy has to say, as plain data. The report draws it, and MLflow logs it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from numpy.typing import ArrayLike

Colour = Literal["observed", "before", "after", "flag", "guide"] | int
"""A role that looks alike in every report, or a position in the colour-blind-safe palette."""


class Notice(NamedTuple):
    """A warning from running a model. A study gives one of each kind for each output."""

    kind: str
    output: str
    text: str


@dataclass(frozen=True, eq=False)
class Mark:
    """One layer of a panel.

    `band` and `ranges` span from `y` to `upper`, and `spans` lie level, from `x` to `upper`.
    `hline` uses only `y`, and `vline` only `x`. Several `bars` in a panel stand side by side.
    `cloud` is many faint points. `image` shows `y` as a matrix whose rows follow the panel's
    `y_ticks`.
    """

    kind: Literal[
        "line",
        "steps",
        "points",
        "cloud",
        "bars",
        "band",
        "ranges",
        "spans",
        "hline",
        "vline",
        "image",
    ]
    x: ArrayLike = ()
    y: ArrayLike = ()
    upper: ArrayLike = ()
    label: str = ""
    """The text for the legend. A chart gathers its panels' labels into one legend."""
    colour: Colour = "after"
    dashed: bool = False
    dots: bool = False
    """Whether a line shows its points."""


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. Ticks, when given, name the positions 0, 1, 2 and so on."""

    marks: Sequence[Mark]
    title: str = ""
    x_label: str = ""
    y_label: str = ""
    x_log: bool = False
    y_log: bool = False
    x_ticks: Sequence[str] = ()
    y_ticks: Sequence[str] = ()
    from_zero: bool = False
    """Whether the y axis starts at 0."""
    x_dates: bool = False
    """Whether x counts the days since 1970."""


@dataclass(frozen=True, eq=False)
class Chart:
    """A grid of panels, saved as plots/<name>.png. A panel without marks leaves a gap."""

    name: str
    title: str
    panels: Sequence[Panel]
    caption: str = ""
    columns: int = 4


@dataclass(frozen=True, eq=False)
class Table:
    """A titled table, with columns of text or numbers by their headings."""

    title: str
    columns: Mapping[str, Sequence[Any] | ArrayLike]


@dataclass(frozen=True, eq=False)
class Section:
    """A heading, then paragraphs of plain text, charts and tables in order."""

    title: str
    content: Sequence[str | Chart | Table]


@dataclass(frozen=True, eq=False)
class Findings:
    """The metrics, text, report sections and files that come of a fit. Adding two joins them."""

    metrics: Mapping[str, float] = field(default_factory=dict)
    """Figures for summary.json and MLflow."""
    headlines: Sequence[str] = ()
    """A sentence or two for the terminal and the top of the report."""
    warnings: Sequence[str] = ()
    sections: Sequence[Section] = ()
    files: Mapping[str, Any] = field(default_factory=dict)
    """Files for the output folder, by relative path: a DataFrame (.csv, .parquet), text or bytes.
    """
    next_step: str = ""
    """What to do after a study that has converged, in place of the usual advice."""

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            metrics={**self.metrics, **other.metrics},
            headlines=[*self.headlines, *other.headlines],
            warnings=[*self.warnings, *other.warnings],
            sections=[*self.sections, *other.sections],
            files={**self.files, **other.files},
            next_step=other.next_step or self.next_step,
        )


def counted(title: str, shown: int, whole: int) -> str:
    """Add to a title how much is shown, if that is not all.

    >>> counted("Targets", 30, 100), counted("Targets", 3, 3)
    ('Targets (30 of 100)', 'Targets')
    """
    return f"{title} ({shown:,} of {whole:,})" if shown < whole else title
