"""Writes one self-contained HTML page, and report.json, from which it can be drawn again."""

import base64
import json
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.files import read_json, replacing, write_text
from calib.problem.findings import Chart, Mark, Panel, Section, Table
from calib.records import with_present_folder

_MOST_ROWS = 500
_FOLDED_BEYOND = 25
"""A table with more rows than this starts folded."""


@dataclass(frozen=True, eq=False)
class Page:
    """Everything that a report shows. The names of its fields are keys of report.json."""

    title: str
    about: str
    facts: Mapping[str, str]
    headlines: Sequence[str]
    warnings: Sequence[str]
    sections: Sequence[Section]
    verdict: str = ""
    passed: bool = True
    next_step: str = ""


_KINDS = {kind.__name__: kind for kind in (Page, Section, Chart, Panel, Mark, Table)}
"""The classes that report.json holds, by the names that it stores."""


def publish(page: Page, folder: Path, name: str = "report") -> None:
    """Write <name>.json, <name>.html and plots/."""
    store(page, folder, name)
    republish(folder, name)


def store(page: Page, folder: Path, name: str = "report") -> None:
    """Write only the content, from which the page can be drawn later."""
    write_text(folder / f"{name}.json", json.dumps(_as_data(page), allow_nan=False))


def stored(folder: Path, name: str = "report") -> Page:
    """Read a page back from <name>.json."""
    page: Page = _from_data(read_json(folder / f"{name}.json"))
    return replace(
        page,
        headlines=[with_present_folder(text, folder) for text in page.headlines],
        next_step=with_present_folder(page.next_step, folder),
    )


def republish(folder: Path, name: str = "report") -> None:
    """Draw <name>.html and plots/ from the stored content."""
    import jinja2

    from calib.report.drawing import draw_all
    from calib.report.fonts import with_stand_ins

    page, taken = stored(folder, name), set[str]()
    charts = [each for part in page.sections for each in part.content if isinstance(each, Chart)]
    legible = {id(chart): with_stand_ins(chart) for chart in charts}
    drawn = dict(zip(legible, draw_all([chart for chart, _ in legible.values()]), strict=True))

    def picture(chart: Chart) -> str:
        stem = re.sub(r"[^\w-]+", "_", chart.name)[:80]
        while stem in taken:
            stem += "_"
        taken.add(stem)
        png = drawn[id(chart)]
        with replacing(folder / "plots" / f"{stem}.png") as scratch:
            scratch.write_bytes(png)
        return base64.b64encode(png).decode()

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    html = templates.get_template("page.html").render(
        page=page,
        picture=picture,
        caption=lambda chart: f"{chart.caption} {legible[id(chart)][1]}".strip(),
        rows=lambda table: list(zip(*table.columns.values(), strict=True)),
        cell=as_text,
        most_rows=_MOST_ROWS,
        folded_beyond=_FOLDED_BEYOND,
    )
    write_text(folder / f"{name}.html", html)


def as_text(value: Any, digits: int = 4) -> str:
    """Write a value as a table's cell shows it, with at least these significant digits.

    >>> [as_text(each) for each in (0.000123456, 1234567.8, 12000, True, None, "=1+1")]
    ['0.0001235', '1,234,568', '12,000', 'yes', '', '=1+1']
    """
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}" if abs(int(value)) >= 10_000 else str(value)
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def _as_data(value: Any) -> Any:
    """Convert a page's content to what JSON can hold. The key "is" names each object's class."""
    if is_dataclass(value):
        content = {each.name: _as_data(getattr(value, each.name)) for each in fields(value)}
        return {"is": type(value).__name__, **content}
    if isinstance(value, Mapping):
        # A mapping is stored as pairs, since a user's name may be any text, "is" included.
        return {
            "is": "mapping",
            "items": [[str(key), _as_data(each)] for key, each in value.items()],
        }
    if isinstance(value, float):
        return float(f"{value:.8g}") if math.isfinite(value) else None
    if isinstance(value, str | int | None):
        return value
    if hasattr(value, "tolist"):
        return _as_data(value.tolist())
    return [_as_data(each) for each in value] if hasattr(value, "__iter__") else str(value)


def _from_data(data: Any) -> Any:
    """Rebuild the content that `_as_data` converted."""
    if isinstance(data, list):
        return [_from_data(each) for each in data]
    if not isinstance(data, dict):
        return data
    if data["is"] == "mapping":
        return {key: _from_data(each) for key, each in data["items"]}
    return _KINDS[data["is"]](
        **{key: _from_data(each) for key, each in data.items() if key != "is"}
    )
