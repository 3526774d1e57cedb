"""Shows progress and results in a terminal."""

import math
import os
import shlex
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich import progress
from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.table import Table
from rich.text import Text

from calib.problem import findings
from calib.problem.blueprint import StageResult
from calib.records import with_present_folder
from calib.report.page import as_text
from calib.report.summary_text import POSTERIOR_ESTIMATES, opening, posterior_as_text, warnings_once

_MOST_PARAMETERS, _FIRST_OF_MANY = 12, 5
"""With more parameters than the first figure, only the first few are printed."""
_LOG_SECONDS = 60


def console(stderr: bool = False) -> Console:
    """Make a console that prints users' text as it is, and never breaks a path across lines."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def shown(path: Path) -> str:
    """Write a path relative to the working folder, if it lies inside it."""
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


class ProgressBars:
    """Implements `Observer` with a bar for each stage. A log file gets a line a minute instead."""

    def __init__(self) -> None:
        self._console = console(stderr=True)
        self._bar: progress.Progress | None = None
        self._next_update = self._next_line = 0.0

    def begin(self, stage: str, strategy: str, budget: int) -> None:
        """Start a stage's bar."""
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.TextColumn("{task.completed:,.0f}/{task.total:,.0f}"),
            progress.TextColumn("{task.fields[best]}"),
            progress.TimeElapsedColumn(),
            console=self._console,
            refresh_per_second=4,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        label = f"{stage}: {strategy}" if stage and stage != strategy else strategy
        self._task = self._bar.add_task(label, total=budget, best="")
        self._next_line = time.monotonic() + _LOG_SECONDS
        self._bar.start()

    def advance(self, used: int, best_distance: float, effective_draws: float = math.nan) -> None:
        """Move the bar, at most ten times a second."""
        if self._bar is None or (now := time.monotonic()) < self._next_update:
            return
        self._next_update = now + 0.1
        note = "" if math.isnan(best_distance) else f"best {best_distance:.4g}"
        if not math.isnan(effective_draws):
            note = _as_draws(effective_draws)
        self._bar.update(self._task, completed=used, best=note)
        if not self._console.is_terminal and now > self._next_line:
            self._next_line = now + _LOG_SECONDS
            self._console.print(self._bar.get_renderable())

    def end(self, result: StageResult, replayed: int) -> None:
        """Finish a stage's bar with its effective draws, or else its distance."""
        note = f"distance {result.distance:.4g}"
        if (draws := result.outcome.findings.metrics.get("effective_draws")) is not None:
            note = _as_draws(draws)
        if replayed:
            note += ", replayed" if replayed >= result.evaluations else f", {replayed:,} reused"
        self.done(result.evaluations, note)

    def done(self, count: int, note: str = "") -> None:
        """Fill the bar at this count, and close it."""
        assert self._bar
        self._bar.update(self._task, completed=count, total=count, best=note)
        self.close()

    def notice(self, text: str) -> None:
        """Print a line above the bar."""
        self._console.print(text)

    def close(self) -> None:
        """Stop any bar that is running."""
        if bar := self._bar:
            self._bar = None
            bar.stop()


def _as_draws(count: float) -> str:
    text = f"{count:,.0f}"
    return f"{text} effective draw{'' if text == '1' else 's'}"


def print_table(table: findings.Table) -> None:
    """Print a table without a frame."""
    # Each word of a heading has a line, which keeps a dozen columns within a terminal.
    headings = [heading.replace(" ", "\n") for heading in table.columns]
    drawn = Table(*headings, box=None, pad_edge=False, collapse_padding=True)
    columns: list[Any] = list(table.columns.values())
    for row in zip(*columns, strict=True):
        drawn.add_row(*(Text(as_text(value)) for value in row))
    terminal = console()
    terminal.width = max(terminal.width, 200)
    terminal.print(drawn)


def print_result(summary: Mapping[str, Any], out: Path, link: str) -> None:
    """Print any findings, and then the verdict, estimates, warnings, next step and report."""
    terminal = console()
    if summary.get("waiting"):
        for text in summary["headlines"]:
            terminal.print(text)
        for text in summary["warnings"]:
            terminal.print(f"Warning: {text}", style="yellow")
        terminal.print(summary["reason"], style="bold")
        return
    step = summary.get("next_step", "")
    for text in summary["headlines"]:
        if text not in step and not text.startswith(POSTERIOR_ESTIMATES):
            terminal.print(text)
    terminal.print(f"\n{opening(summary)}", style="bold")
    if not summary["advice"]:
        terminal.print("\n".join(_estimate_lines(summary)))
    for text in warnings_once(summary):
        terminal.print(f"Warning: {text}", style="yellow")
    if step:
        step = with_present_folder(step, out)
        step = step.replace(shlex.quote(str(out)), shlex.quote(shown(out)))
        terminal.print(f"Next: {step}", style="bold")
    print_places(out, summary["mlflow_run_id"], link)


def _estimate_lines(summary: Mapping[str, Any]) -> list[str]:
    """A heading, and a line for each parameter of the posterior, or else of the best set."""
    heading, file = POSTERIOR_ESTIMATES, "the report"
    if not (texts := posterior_as_text(summary["best"], summary["metrics"])):
        heading = "Best set:" if summary.get("best_was_run", True) else "Best set, not yet run:"
        texts, file = {name: as_text(each) for name, each in summary["best"].items()}, "best.csv"
    names = _names_to_print(list(texts))
    width = max(map(cell_len, names), default=0)
    lines = [f"  {set_cell_size(name, width)}  {texts[name]}" for name in names]
    if rest := len(texts) - len(names):
        lines.append(f"  and {rest:,} more, in {file}")
    return [heading, *lines] if lines else []


def _names_to_print(names: list[str]) -> list[str]:
    """All of a few parameters. Of many, single ones come first, as a vector would hide them."""
    if len(names) <= _MOST_PARAMETERS:
        return names
    singles = [name for name in names if not name.endswith("]")]
    count = (
        max(len(singles), _FIRST_OF_MANY) if len(singles) <= _MOST_PARAMETERS else _FIRST_OF_MANY
    )
    return sorted(names, key=lambda name: name.endswith("]"))[:count]


def print_places(out: Path, run: str | None, link: str) -> None:
    """Print where the MLflow run and the report are. The tables lie beside the report."""
    terminal = console()
    if run:
        terminal.print(f"MLflow: run {run}; {link}")
    page = out / "report.html"
    drawing = f"not drawn; see python -m calib report {shlex.quote(shown(out))}"
    terminal.print(f"Report: {shown(page) if page.exists() else drawing}")
