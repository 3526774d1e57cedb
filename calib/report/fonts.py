"""Finds fonts for the names in a chart, and stands in for those that no font here can draw.

matplotlib's own font has Latin, Greek and Cyrillic letters, but not Chinese or Indian ones, and it
draws a box for each that it lacks.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache

from matplotlib import font_manager, ft2font

from calib.errors import listed
from calib.problem.findings import Chart, Section

_USUAL = "DejaVu Sans"
_ONLY_BOXES = "lastresort"
"""A font of this name claims every character, and has only a box for each."""


def families_for(chart: Chart) -> list[str]:
    """The fonts that a chart's texts need, with matplotlib's own first."""
    needed = map(_family_with, dict.fromkeys("".join(_texts(chart))))
    return list(dict.fromkeys([_USUAL, *filter(None, needed)]))


def with_stand_ins(chart: Chart) -> tuple[Chart, str]:
    """Put a number for each text that cannot be drawn. Also give a sentence with the key."""
    numbers = {text: f"[{place}]" for place, text in enumerate(_undrawable([chart]), 1)}
    if not numbers:
        return chart, ""
    key = "; ".join(f"{number} is {text}" for text, number in numbers.items())
    changed = _with_texts(chart, lambda text: numbers.get(text, text))
    return changed, f"For want of a font, {key}."


def font_warnings(sections: Sequence[Section]) -> list[str]:
    """Warn if these sections' charts have texts that cannot be drawn."""
    charts = [each for part in sections for each in part.content if isinstance(each, Chart)]
    if not (texts := _undrawable(charts)):
        return []
    return [
        f"No font that matplotlib knows can draw {listed(texts, 3)}, so the charts show numbers, "
        "with a key in each caption. Install a font for that script, such as one of the Noto "
        "family, delete matplotlib's font cache, and redraw with `calib report`."
    ]


def _undrawable(charts: Iterable[Chart]) -> list[str]:
    texts = dict.fromkeys(text for chart in charts for text in _texts(chart))
    return [text for text in texts if not all(map(_family_with, text))]


@cache
def _family_with(character: str) -> str | None:
    """Name a font that has this character."""
    if character.isascii() or ord(character) in _characters(font_manager.findfont(_USUAL)):
        return _USUAL
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: (font.name, font.fname))
    for font in fonts:
        is_usable = font.style == "normal" and _ONLY_BOXES not in font.name.lower().replace(" ", "")
        if is_usable and ord(character) in _characters(font.fname):
            return font.name
    return None


@cache
def _characters(file: str) -> frozenset[int]:
    try:
        return frozenset(ft2font.FT2Font(str(file)).get_charmap())
    except (OSError, RuntimeError):
        # matplotlib's list may name a font that has been removed.
        return frozenset()


def _texts(chart: Chart) -> list[str]:
    found: list[str] = []

    def note(text: str) -> str:
        found.append(str(text))
        return text

    _with_texts(chart, note)
    return found


def _with_texts(chart: Chart, change: Callable[[str], str]) -> Chart:
    """Change every text that is drawn."""
    panels = [
        replace(
            panel,
            marks=[replace(mark, label=change(mark.label)) for mark in panel.marks],
            title=change(panel.title),
            x_label=change(panel.x_label),
            y_label=change(panel.y_label),
            x_ticks=list(map(change, panel.x_ticks)),
            y_ticks=list(map(change, panel.y_ticks)),
        )
        for panel in chart.panels
    ]
    return replace(chart, title=change(chart.title), panels=panels)
