"""Shows a finished study in brief: as text, and as HTML for a notebook."""

import base64
import sys
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from calib.problem.findings import Chart, Section
from calib.report.page import as_text
from calib.report.summary_text import opening, warnings_once
from calib.stats.weighted import weighted_mean, weighted_quantile

_MOST_ROWS, _MOST_WARNINGS = 12, 3
_MAIN_CHARTS = ("posterior", "accepted_series", "accepted", "fit")
"""The posterior's chart, and then the charts of the fit from the most telling to the least."""


def printable(text: str) -> str:
    """Escape the characters that the standard output cannot take, such as β in Windows-1252."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def main_charts(sections: Sequence[Section]) -> list[Chart]:
    """Choose the chart of any posterior, and one chart of the fit."""
    charts = {
        each.name: each for part in sections for each in part.content if isinstance(each, Chart)
    }
    found = [charts[name] for name in _MAIN_CHARTS if name in charts]
    return found[:2] if "posterior" in charts else found[:1]


def estimates(best: Mapping[str, Any], posterior: pd.DataFrame | None) -> pd.DataFrame:
    """Tabulate each parameter's best value, and any posterior mean and 95% interval, as text."""
    rows = {name: {"best": value} for name, value in best.items()}
    if posterior is not None:
        weights = posterior["weight"].to_numpy()
        draws = posterior.drop(columns=["weight", "evaluation"], errors="ignore")
        for heading, column in draws.select_dtypes("number").items():
            values = column.to_numpy(dtype=float)
            low, high = weighted_quantile(values, weights, [0.025, 0.975]).tolist()
            row = rows.get(heading) or rows.get(heading.removeprefix("parameter."), {})
            row |= {"mean": float(weighted_mean(values, weights)), "2.5%": low, "97.5%": high}
    cells = {name: {key: as_text(each) for key, each in row.items()} for name, row in rows.items()}
    return pd.DataFrame.from_dict(cells, orient="index").replace(np.nan, "")


def _closing(summary: Mapping[str, Any]) -> list[str]:
    """Write the last lines: a diagnostic's advice, the first warnings and the next step."""
    warnings = warnings_once(summary)
    lines = list(summary["headlines"]) if summary["advice"] else []
    lines += [f"Warning: {each}" for each in warnings[:_MOST_WARNINGS]]
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        lines.append(f"summary['warnings'] has {more} more.")
    if step := summary.get("next_step"):
        lines.append(f"Next: {step}")
    return lines


def as_summary(summary: Mapping[str, Any], table: pd.DataFrame) -> str:
    """Write the text that `print(result)` shows."""
    more = [f"… and {len(table) - _MOST_ROWS:,} more"] if len(table) > _MOST_ROWS else []
    shown = [] if summary["advice"] else [table.head(_MOST_ROWS).to_string(), *more]
    return "\n".join([opening(summary), *shown, *_closing(summary)])


def as_html(summary: Mapping[str, Any], table: pd.DataFrame, charts: Sequence[Chart]) -> str:
    """Write the HTML that a notebook shows, with the charts inside it."""
    from calib.report.charts import draw
    from calib.report.fonts import with_stand_ins

    parts = [
        f"<p><strong>{escape(summary.get('verdict', ''))}</strong> {escape(opening(summary))}</p>"
    ]
    parts += [] if summary["advice"] else [table.to_html(max_rows=60, border=0)]
    parts += [f"<p>{escape(each)}</p>" for each in _closing(summary)]
    for chart in charts:
        chart, key = with_stand_ins(chart)
        source = f"data:image/png;base64,{base64.b64encode(draw(chart)).decode()}"
        parts.append(f'<img alt="{escape(chart.title)}" style="max-width: 100%" src="{source}">')
        parts += [f"<p>{escape(key)}</p>"] if key else []
    # A notebook would take text between dollar signs for mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
