"""The inputs that change by day, from full arrays, constants or calendars."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from calib.arrays import Bools, Floats
from calib.models.metapop.fields import Fields
from calib.targets.spacing import SATURDAY

DAILY = {"q": 0.0, "school": 1.0, "work": 1.0, "m": 1.0, "v": 0.0}
"""Each input and its default."""
_BY_AGE = ("m", "v")
_CALENDAR = ("weekdays", "weekends", "holidays")


def read_daily(
    content: Mapping[str, Any], fields: Fields, days: int, start: datetime.date | None
) -> dict[str, Floats]:
    """Each input by its key. Axes: day, region, and for `m` and `v` also age."""
    given = {name: content.get(name, default) for name, default in DAILY.items()}
    for section in ("daily_mean", "daily"):
        given |= fields.mapping(section, content.get(section, {}), tuple(DAILY))
    daily = {}
    for name, value in given.items():
        key, most = f"daily.{name}", None if name == "m" else 1
        shape = fields.shape if name in _BY_AGE else fields.shape[:1]
        if isinstance(value, Mapping):
            calendar = fields.mapping(key, value, _CALENDAR)
            if start is None or not {"weekdays", "weekends"} <= calendar.keys():
                raise fields.error(
                    key, "is a calendar, which needs weekdays, weekends and start_date"
                )
            dates = [start + datetime.timedelta(day) for day in range(days)]
            off = _days_off(fields, f"{key}.holidays", calendar.get("holidays", []), dates)
            usual, other = (
                _by_day(fields, f"{key}.{part}", calendar[part], days, shape, most)
                for part in ("weekdays", "weekends")
            )
            daily[name] = np.where(off.reshape(-1, *[1] * len(shape)), other, usual)
        else:
            daily[name] = _by_day(fields, key, value, days, shape, most)
    return daily


def _by_day(
    fields: Fields, key: str, given: Any, days: int, shape: tuple[int, ...], most: float | None
) -> Floats:
    values = fields.numbers(key, given, most)
    if values.shape not in ((), shape[-1:], shape):
        if len(values) < days or values.shape[1:] not in ((), shape):
            axes = "[region][age]" if len(shape) == 2 else "[region]"
            raise fields.error(
                key,
                f"has shape {values.shape}, but must be one number, {axes} {shape}, "
                f"or [day]{axes} {(days, *shape)}",
            )
        values = values[:days] if values.ndim > 1 else values[:days].reshape(-1, *[1] * len(shape))
    return np.broadcast_to(values, (days, *shape))


def _days_off(fields: Fields, key: str, holidays: Any, dates: list[datetime.date]) -> Bools:
    """Weekends and holidays. A holiday is a month and day, or a first and a last, in every year."""
    off = np.array([date.weekday() >= SATURDAY for date in dates])
    today = np.array([100 * date.month + date.day for date in dates])
    for holiday in holidays if isinstance(holidays, list) else [holidays]:
        ends = holiday if isinstance(holiday, list) else [holiday, holiday]
        try:
            # A leap year, so that 02-29 is a day.
            first, last = (
                int(f"{datetime.date.fromisoformat(f'2000-{end}'):%m%d}") for end in ends
            )
        except ValueError:
            raise fields.error(
                key, f"must list days like 12-25 or spans like [12-21, 01-05], but has {holiday!r}"
            ) from None
        after, before = today >= first, today <= last
        off |= after & before if first <= last else after | before
    return off
