"""Daily or weekly counts on the model's calendar, and admissions estimated from visits."""

import datetime
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.errors import InputError, listed
from calib.models.metapop.area import Area
from calib.models.metapop.reading import Quantity, TableValues, read_values
from calib.targets.distances import ratios
from calib.targets.spacing import WEEK, are_multiples, daily_or_weekly

_EPOCH = datetime.date(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class CountSeries:
    """Counts by day or by week. A missing value is NaN."""

    ends: Ints
    """Each period's last day, counted from the area's start date."""
    length: int
    """The number of days in a period."""
    by_age: Floats
    """Axes: period, region, age."""
    totals: Floats
    """Axes: period, region."""
    start_date: datetime.date | None = None
    """The date of day 0, if the table gave its periods by date."""

    @property
    def has_ages(self) -> bool:
        """Whether any count is by age."""
        return bool(np.isfinite(self.by_age).any())

    @property
    def unit(self) -> str:
        """The word for a period."""
        return "week" if self.length == WEEK else "day"

    @property
    def labels(self) -> list[str]:
        """Each period's last day, as a date if there are dates."""
        if self.start_date is None:
            return [str(day) for day in self.ends]
        return [str(self.start_date + datetime.timedelta(int(day))) for day in self.ends]

    @property
    def days(self) -> Ints:
        """Every day of each period. Axes: period, day of the period."""
        return self.ends[:, None] + np.arange(1 - self.length, 1)

    def where(self, keep: Bools) -> "CountSeries":
        """Keep only these periods."""
        return replace(
            self, ends=self.ends[keep], by_age=self.by_age[keep], totals=self.totals[keep]
        )

    def over(self, ends: Ints, length: int) -> "CountSeries":
        """Sum the counts over other periods. A sum is missing unless all its parts are here."""
        parts = ends[:, None] - np.arange(0, length, self.length)
        rows = np.searchsorted(self.ends, parts).clip(max=len(self.ends) - 1)
        known = np.where((self.ends[rows] == parts).all(axis=1), 1.0, np.nan)
        by_age = self.by_age[rows].sum(axis=1) * known[:, None, None]
        totals = self.totals[rows].sum(axis=1) * known[:, None]
        return replace(self, ends=ends, length=length, by_age=by_age, totals=totals)


def read_series(path: Path, area: Area, quantity: Quantity) -> tuple[CountSeries, list[str]]:
    """Read the part of a table that lies within the model's days, with any notices about it."""
    table = read_values(path, area.regions, area.ages, quantity)
    days, values = table.as_array()
    dated = table.time_column != "day"
    if dated:
        if area.start_date is None:
            raise InputError(f"{path} has dates, so model.inputs needs a start_date. Add one.")
        days = days - (area.start_date - _EPOCH).days
    ends, length = _periods(table, days, area)
    by_age, summed = values[..., :-1], values[..., :-1].sum(axis=2)
    totals = np.where(np.isnan(summed), values[..., -1], summed)
    whole = CountSeries(ends, length, by_age, totals, area.start_date if dated else None)
    filled = np.isfinite(values).any(axis=(1, 2))
    # Without a lead-in, a week may begin before day 0: the model is zero until then.
    first_end = area.lead_in + length - 1 if area.lead_in else 0
    inside = (ends >= first_end) & (ends < area.days)
    span = replace(whole, ends=np.array([area.lead_in, area.days - 1])).labels
    window = f"the model's days ({span[0]} to {span[1]})"
    if not (filled & inside).any():
        raise InputError(
            f"{path} runs from {whole.labels[0]} to {whole.labels[-1]}, with no value in {window}. "
            "Change start_date or days in model.inputs, or with model.overrides."
        )
    if outside := int((filled & ~inside).sum()):
        table.notices.append(
            f"{path.name}: {outside} of {filled.sum()} {whole.unit}s lie outside {window}, "
            "and are not used."
        )
    series = whole.where(filled & inside)
    _check_values(table, values[inside], quantity)
    return series, table.notices


def _periods(table: TableValues, days: Ints, area: Area) -> tuple[Ints, int]:
    """Return each row's last day and the days in a period, with a notice of any assumption."""
    start, gaps = area.start_date, np.diff(days)
    periods = daily_or_weekly(days, table.time_column, start.weekday() if start else None)
    if periods.length == 1 and len(gaps) and gaps.min() > 1:
        table.notices.append(
            f"{table.path.name} has no two days in a row, yet each value is read as one "
            "day's count. Give daily or weekly counts."
        )
    if (stray := ~are_multiples(gaps, periods.length)).any():
        place = int(stray.argmax())
        first, second = (
            day if table.time_column == "day" or start is None else start + datetime.timedelta(day)
            for day in days[place : place + 2].tolist()
        )
        raise InputError(
            f"{table.path}: the rows look weekly, but {first} and {second} are {gaps[place]} "
            "days apart. Correct the times. For daily data, list the missing days with empty cells."
        )
    if periods.guessed:
        which = "last" if periods.ends[0] == days[0] else "first"
        table.notices.append(
            f"{table.path.name} is weekly, and each {table.time_column} is read as the {which} day "
            "of its week. To be sure, give dates in a column week_ending or week_starting."
        )
    return periods.ends, periods.length


def _check_values(table: TableValues, values: Floats, quantity: Quantity) -> None:
    """Refuse values that cannot be counts of an epidemic, and note the cells that have none."""
    largest = np.nanmax(values)
    if not largest:
        raise InputError(f"{table.path}: every value is 0, so there is no epidemic to fit.")
    if quantity == "admissions" and largest < 1 and table.long:
        raise InputError(
            f"{table.path}: every value is below 1, so these are shares and not admissions. Give "
            "emergency visits as model.ed=FILE, beside admissions in model.observed."
        )
    absent = np.isnan(values).all(axis=(0, 2))
    if absent.any():
        names = listed(table.regions[each] for each in np.flatnonzero(absent))
        table.notices.append(
            f"{table.path.name} has no values for {names}, whose parameters are therefore "
            "informed only through travel."
        )
    empty = np.asarray(np.isnan(values[..., :-1]).all(axis=0))
    lacking = np.argwhere(empty & ~empty.all(axis=1, keepdims=True))
    if cells := [f"{table.regions[region]} {table.ages[age]}" for region, age in lacking]:
        table.notices.append(
            f"{table.path.name} has no values for {listed(cells)}. Such a region's total is "
            "fitted only where the table gives one."
        )


def scaled_visits(
    visits: CountSeries, admissions: CountSeries, until: int, source: str
) -> tuple[CountSeries, Floats]:
    """Estimate admissions as emergency visits times rho, and return rho too.

    Rho is admissions over visits, each summed over the periods up to day `until` that have both.
    Its axes are region and age, with a last entry for all ages.
    """
    coarse = max(admissions, visits, key=lambda each: each.length)
    ends = coarse.ends[coarse.ends <= until]
    admitted = _with_totals(admissions.over(ends, coarse.length))
    all_visits = _with_totals(visits)
    visited = _with_totals(visits.over(ends, coarse.length))
    if not visits.has_ages:
        all_visits[:], visited[:] = all_visits[..., -1:], visited[..., -1:]
    cells = np.arange(admitted.size) % (count := math.prod(admitted.shape[1:]))
    rho = ratios(admitted.ravel(), visited.ravel(), cells, count).reshape(admitted.shape[1:])
    if not admissions.has_ages and visits.has_ages:
        rho[:] = rho[:, -1:]
    if np.isnan(rho).all():
        raise InputError(
            f"{source} shares no {coarse.unit} with the admissions, so visits cannot be scaled to "
            "them. Check the dates of both."
        )
    scaled = all_visits * rho
    summed = scaled[..., :-1].sum(axis=2)
    totals = np.where(np.isnan(summed), scaled[..., -1], summed)
    return replace(visits, by_age=scaled[..., :-1], totals=totals), rho


def _with_totals(series: CountSeries) -> Floats:
    """Return the counts by age, with the totals as a last, extra age."""
    return np.concatenate([series.by_age, series.totals[..., None]], axis=2)
