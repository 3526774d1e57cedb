"""Which series are aligned, and the period that each observation sums or averages over."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import numpy as np

from calib.arrays import Floats
from calib.errors import InputError, listed, suggest
from calib.targets.keyed.labels import heading, is_time, time_tolerance
from calib.targets.keyed.series import TargetSeries, series_of
from calib.targets.spacing import names_a_start, regular_step
from calib.targets.targets import Alignment, Targets, Timing

_METHOD, _METHODS = "method", get_args(Alignment)


class Periods(NamedTuple):
    """One for each row of a series. A period ends at its row's time, which it includes."""

    starts: Floats
    """Minus infinity where the period takes in the whole of the output so far."""
    notice: str = ""


class _Way(NamedTuple):
    align: Alignment
    timing: Timing | None


def aligned(targets: Targets, align: Any, strict: bool = True) -> tuple[Targets, list[str]]:
    """The targets with their alignment, and any warnings about their periods."""
    if align is None or align == "exact":
        return targets, []
    series = series_of(targets.every_row)
    given = {_METHOD: align} if isinstance(align, str) else dict(align)
    taken = {each.name for each in series} if isinstance(align, Mapping) else set()
    shared = {
        key: given.pop(key)
        for key in (_METHOD, *Timing._fields)
        if key in given and not (key in taken and given[key] in _METHODS)
    }
    usual = _way(shared, "align")
    ways = {
        name: _way(shared | (dict(e) if isinstance(e, Mapping) else {_METHOD: e}), f"align.{name}")
        for name, e in given.items()
    }
    loosely = {heading(name): way for name, way in ways.items()}
    chosen = {
        each: ways.get(each.name) or loosely.get(heading(each.name), usual) for each in series
    }
    # A plain list has no times but its positions, by which it can only be moved.
    able = [
        e for e in series if e.line and (not e.shape or (chosen[e].timing and len(e.shape) < 2))
    ]
    remedy = "Give the targets as a table with a column such as `day`, or as a Series."
    if strict and not (ways or able):
        raise InputError(f"align: no target has a time or another key of numbers. {remedy}")
    for name, way in ways.items() if strict else ():
        if heading(name) not in {heading(each.name) for each in series}:
            known = [*dict.fromkeys(each.name for each in series), *Timing._fields, _METHOD]
            raise InputError(f"align: there are no targets {name!r}. {suggest(name, known)}")
        if way.align != "exact" and heading(name) not in {heading(each.name) for each in able}:
            raise InputError(f"align: {name} has no time or other key of numbers. {remedy}")
    if any(map(_runs_in_time, able)):
        # What moves in time leaves a series by age alone.
        chosen |= {
            each: _way({key: e for key, e in shared.items() if key == _METHOD}, "align")
            for each in able
            if not (_runs_in_time(each) or heading(each.name) in loosely)
        }
    by_row = {row: chosen[each]._asdict() for each in able for row in each.rows}
    rows = tuple(row._replace(**by_row.get(row, {})) for row in targets.every_row)
    summed = [each for each in series_of(rows) if each.align in ("sum", "mean")]
    return replace(targets, rows=rows), [
        *filter(None, (periods_of(each).notice for each in summed))
    ]


def _runs_in_time(series: TargetSeries) -> bool:
    name = series.columns[series.line.column] if series.line else ""
    return bool(series.line and (series.line.dated or is_time(name) or not name))


def _way(given: Mapping[str, Any], where: str) -> _Way:
    for key in sorted(given.keys() - {_METHOD, *Timing._fields}):
        hint = suggest(key, [_METHOD, *Timing._fields])
        raise InputError(f"{where}: unknown key {key!r}. {hint}")
    moves = {key: given[key] for key in Timing._fields if given.get(key) is not None}
    method = given.get(_METHOD, "interpolate" if moves else "exact")
    if method not in _METHODS:
        raise InputError(f"{where}: expected {listed(_METHODS)}, but found {method!r}.")
    for key, each in moves.items():
        if not isinstance(each, str | int | float):
            raise InputError(f"{where}: {key} must be a parameter's name or a number.")
    return _Way(method, Timing(**moves) if moves and method != "exact" else None)


def periods_of(series: TargetSeries) -> Periods:
    """Each period begins after the row before it, which may be a gap, or one left out.

    All groups share their periods if those are of one length, since a group may lack some rows.
    """
    line = series.line
    assert line
    starts, notice = _starts(line.places, line.dated, series)
    if np.isinf(starts).any():
        for places in series.groups(line.column).values():
            starts[places], said = _starts(line.places[places], line.dated, series)
            notice = said or notice
    firsts = line.dated and _end_months(line.places - 1)
    if firsts or names_a_start(heading(series.columns[line.column])):
        notice = (
            f"The {series.align} for {series.name} covers the period that ends at each row, but "
            f"its rows, such as {series.rows[0].name}, seem to name the start of a period. If so, "
            f"the fit is one period out: give each row the last day of its period. {notice}"
        ).strip()
    return Periods(starts, notice)


def _starts(ends: Floats, dated: bool, series: TargetSeries) -> tuple[Floats, str]:
    times, back = np.unique(ends, return_inverse=True)
    subject = f"The {series.align} for {series.name}"
    if len(times) == 1:
        return np.full(len(ends), -np.inf), (
            f"{subject} runs from the start of the output, as there is only one observation. To "
            "start later, add a row with an empty value for the end of the period before."
        )
    months = _months(times) if dated else None
    line = times if months is None else months.astype(float)
    steps = np.diff(line)
    tolerance = 4 * time_tolerance(line)
    step = regular_step(steps, tolerance)
    if step is None:
        return np.append(-np.inf, times[:-1])[back], (
            f"{subject} covers the time since the row before, and the first one runs from the "
            "start of the output, as its rows are unevenly spaced. For a period that was not "
            "observed, add a row with an empty value."
        )
    alike = steps <= step + tolerance
    starts = times - step if months is None else _months_before(times, months, int(step))
    starts[1:][alike] = times[:-1][alike]
    unit = " month(s)" if months is not None else " day(s)" if dated else ""
    notice = (
        f"{subject} covers the same length of time, {step:g}{unit}, at every observation, although "
        "some periods have no row. If a value covers several periods, give it weight 0."
    )
    return starts[back], "" if alike.all() else notice


def _months(days: Floats) -> np.ndarray[tuple[int], np.dtype[np.datetime64]] | None:
    """The month of each date, if all are the same day of their month, or its last."""
    dates = days.astype("M8[D]")
    months = dates.astype("M8[M]")
    aligned = not np.ptp((dates - months).astype(int)) or _end_months(days)
    return months if aligned and not (days % 1).any() else None


def _end_months(days: Floats) -> bool:
    following = (days + 1).astype("M8[D]")
    return bool((following == following.astype("M8[M]")).all())


def _months_before(
    days: Floats, months: np.ndarray[tuple[int], np.dtype[np.datetime64]], step: int
) -> Floats:
    def first_day(shift: int) -> Floats:
        return np.asarray((months + np.timedelta64(shift, "M")).astype("M8[D]").astype(float))

    last = first_day(1 - step) - 1
    return last if _end_months(days) else np.minimum(first_day(-step) + days - first_day(0), last)
