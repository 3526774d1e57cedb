"""Reads and checks the JSON or YAML file of an area: its people, travel, disease and calendars.

The keys are the symbols of the equations in docs/studies/flu.md.
"""

import datetime
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from calib import limits
from calib.arrays import Bools, Floats
from calib.documents import TEXT_LOADER, count_yaml, parse_json
from calib.errors import InputError, listed, suggest
from calib.models.metapop.reading import age_key, read_population, region_key
from calib.models.metapop.solver import EXITS, STATES, M, S, SolverInputs
from calib.tables import read_text
from calib.tables.dates import readings
from calib.targets.spacing import SATURDAY

DAILY_DEFAULTS = {"q": 0.0, "school": 1.0, "work": 1.0, "m": 1.0, "v": 0.0}
"""The inputs that change by day: humidity, open schools and workplaces, mobility and vaccination.
"""
_BY_AGE = ("m", "v")
_CALENDAR = ("weekdays", "weekends", "holidays")
_OUTCOMES = ("inf", "hosp", "death")
_EFFICACIES = tuple(f"k_{kind}_{outcome}" for outcome in _OUTCOMES for kind in "MV")
_SHARES = ("p_A", "p_D", "ihr", *_EFFICACIES)
_REQUIRED = (*EXITS, "p_A", "r_P", "r_A", "ihr")
_DEFAULTS = {"chi": 1.0} | dict.fromkeys(("xi", "p_D", "o_M", "o_V", "w_M", "w_V", *_EFFICACIES), 0)
_CONTACTS = ("C_total", "C_school", "C_work")
_KEYS = (
    *("name", "axes", "regions", "ages", "start_date", "days", "steps_per_day", "stretch", "beta"),
    *("lead_in", "population", "P", "initial", "daily", "daily_mean"),
    *(*DAILY_DEFAULTS, *_CONTACTS, *_REQUIRED, *_DEFAULTS),
)
# Humidity q multiplies transmission by 1 + xi·exp(−180 q), as in the CLT base model.
_HUMIDITY_SLOPE = 180.0
MOST_DAYS = 36_600
"""The longest simulation, which is about a century."""


@dataclass(frozen=True)
class FieldChecker:
    """Checks single values of an area's file.

    Each method takes a key, for its messages, and what the file gives for that key.
    """

    source: str
    regions: tuple[str, ...]
    ages: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of regions and of age groups."""
        return len(self.regions), len(self.ages)

    def error(self, key: str, problem: str) -> InputError:
        """Make an error that names the file and the key."""
        return InputError(f"{self.source}: {key} {problem}.")

    def numbers(self, key: str, given: Any, most: float | None = None) -> Floats:
        """Return an array of any shape, whose numbers lie from 0 to `most`."""
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise self.error(
                key, f"must be numbers like 0.25, in rows of equal length, but is {given!r:.80}"
            ) from None
        wrong = ~np.isfinite(values) | (values < 0) | (values > (most or np.inf))
        if wrong.any():
            place = tuple(np.argwhere(wrong)[0])
            allowed = f"from 0 to {most:g}" if most else "a number, 0 or more"
            where = "".join(f"[{position}]" for position in place)
            raise self.error(key + where, f"must be {allowed}, but is {values[place]:g}")
        return values

    def shaped(
        self, key: str, given: Any, forms: Mapping[Any, str], most: float | None = None
    ) -> Floats:
        """Return an array of a shape in `forms`, whose values describe them for an error."""
        values = self.numbers(key, given, most)
        if values.shape not in forms:
            options = " or ".join(f"{text} {shape or ''}".strip() for shape, text in forms.items())
            raise self.error(key, f"has shape {values.shape}, but must be {options}")
        return values

    def cells(self, key: str, given: Any, most: float | None = None) -> Floats:
        """Return a value for each region and age, from a number, a row by age or a table."""
        forms = {(): "one number", self.shape[1:]: "[age]", self.shape: "[region][age]"}
        return np.array(np.broadcast_to(self.shaped(key, given, forms, most), self.shape))

    def count(self, key: str, given: Any, most: int, least: int = 1) -> int:
        """Return a whole number from `least` to `most`."""
        number = float(self.shaped(key, given, {(): "one number"}))
        if number % 1 or not least <= number <= most:
            raise self.error(
                key, f"must be a whole number from {least} to {most}, but is {number:g}"
            )
        return int(number)

    def date(self, key: str, given: Any) -> datetime.date:
        """Return a date, which must be written so that it has only one reading."""
        meanings = set(readings(str(given).strip()).values())
        if len(meanings) != 1:
            raise self.error(key, f"must be a date like 2024-03-31, but is {given!r:.40}")
        return meanings.pop()

    def mapping(self, key: str, given: Any, known: Sequence[str]) -> Mapping[str, Any]:
        """Return a section of the file, which may have only the `known` keys."""
        if not isinstance(given, Mapping):
            raise self.error(key, f"must hold some of the keys {', '.join(known)}")
        for name in given:
            if name not in known:
                advice = suggest(str(name), known)
                raise InputError(f"{self.source}: {key} has the unknown key {name!r}. {advice}")
        return given


def read_daily(
    content: Mapping[str, Any], fields: FieldChecker, days: int, start: datetime.date | None
) -> dict[str, Floats]:
    """Read the inputs that change by day, each from a constant, a full array or a calendar.

    Axes: day, region, and for `m` and `v` also age.
    """
    given = {name: content.get(name, default) for name, default in DAILY_DEFAULTS.items()}
    for section in ("daily_mean", "daily"):
        given |= fields.mapping(section, content.get(section, {}), tuple(DAILY_DEFAULTS))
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
    fields: FieldChecker,
    key: str,
    given: Any,
    days: int,
    shape: tuple[int, ...],
    most: float | None,
) -> Floats:
    """Broadcast a daily input to the axes of day and then `shape`."""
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


def _days_off(fields: FieldChecker, key: str, holidays: Any, dates: list[datetime.date]) -> Bools:
    """Say which dates are weekends or holidays.

    A holiday is a month and day, or a first and a last of them, and comes round every year.
    """
    off = np.array([date.weekday() >= SATURDAY for date in dates])
    today = np.array([100 * date.month + date.day for date in dates])
    for holiday in holidays if isinstance(holidays, list) else [holidays]:
        ends = holiday if isinstance(holiday, list) else [holiday, holiday]
        try:
            # 2000 is a leap year, so 02-29 is valid.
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


@dataclass(frozen=True, eq=False)
class Area:
    """The checked content of an area's file."""

    regions: tuple[str, ...]
    ages: tuple[str, ...]
    start_date: datetime.date | None
    days: int
    lead_in: int
    """The number of days at the start whose data are not fitted."""
    stretch: float
    """The factor on the length of every stage of the disease."""
    beta: Floats | None
    """Transmission per contact, if the file gives it. Axes: region, age."""
    rates: Mapping[str, Floats]
    """The disease's rates and shares, by their keys in the file. Axes: region, age."""
    initial: Floats
    """The state on day 0. Axes: state, region, age."""
    constants: SolverInputs
    population: Path | None
    """The table that gave the susceptible people, if one did."""
    notices: tuple[str, ...]


def by_cell(values: Floats) -> Floats:
    """Join the last two axes, region and age, into the solver's one axis of cells."""
    return np.array(values.swapaxes(-1, -2).reshape(*values.shape[:-2], -1), float, order="C")


def by_region(values: Floats, regions: int) -> Floats:
    """Split the last axis of cells into region and age, which undoes `by_cell`."""
    return values.reshape(*values.shape[:-1], -1, regions).swapaxes(-1, -2)


def read_area(
    path: Path, overrides: Mapping[str, Any] | None = None, population: Path | None = None
) -> Area:
    """Read an area from a JSON or YAML file. `population` is a table that replaces `initial.S`."""
    content = _merged(_parse(path), overrides or {})
    if content.get("population") and not population:
        population = path.parent / str(content["population"])
    source = f"{path} with model.overrides" if overrides else str(path)
    return area_of(content, source, population)


def area_of(content: Mapping[str, Any], source: str, population: Path | None = None) -> Area:
    """Check a file's content, and build the area. `source` names the file in messages."""
    unknown = [key for key in content if key not in _KEYS]
    for key in unknown:
        if get_close_matches(key.lower(), [each.lower() for each in _KEYS], cutoff=0.7):
            raise InputError(f"{source}: unknown key {key!r}. {suggest(key, _KEYS)}")
    notices = [f"{source}: unknown keys are not used: {listed(unknown)}."] if unknown else []
    required = ("regions", "ages", "days", "C_total", *_REQUIRED)
    if missing := [key for key in required if key not in content]:
        raise InputError(f"{source} has no {listed(missing, 20)}. See docs/studies/flu.md.")
    regions, ages = _names(content, "regions", source), _names(content, "ages", source)
    fields = FieldChecker(source, regions, ages)
    days = fields.count("days", content["days"], MOST_DAYS)
    start = content.get("start_date")
    start_date = None if start is None else fields.date("start_date", start)
    rates = {
        key: fields.cells(key, content.get(key, _DEFAULTS.get(key)), 1 if key in _SHARES else None)
        for key in (*_REQUIRED, *_DEFAULTS)
    }
    for key in _EFFICACIES:
        if (rates[key] == 1).any():
            raise fields.error(key, "must be below 1, as it enters as k / (1 − k)")
    stretch = float(fields.shaped("stretch", content.get("stretch", 1), {(): "one number"}))
    if not stretch:
        raise fields.error("stretch", "must be above 0")
    daily = read_daily(content, fields, days, start_date)
    constants = _constants(content, fields, rates, daily)
    initial = _initial(content, fields, population)
    lead_in = fields.count("lead_in", content.get("lead_in", 0), days - 1, least=0)
    beta = _beta(content, fields)
    return Area(
        regions=regions,
        ages=ages,
        start_date=start_date,
        days=days,
        lead_in=lead_in,
        stretch=stretch,
        beta=beta,
        rates=rates,
        initial=initial,
        constants=constants,
        population=population,
        notices=tuple(notices),
    )


def _parse(path: Path) -> dict[str, Any]:
    """Return a file's keys and values. The area may stand alone, or under a single name."""
    text = read_text(path)
    try:
        content = parse_json(text, path)
    except json.JSONDecodeError as as_json:
        count_yaml(text, path, limits.DOCUMENT_VALUES)
        try:
            # Every scalar stays text: YAML would read the region NO as false, and 01 as 1.
            content = yaml.load(text, TEXT_LOADER)
        except yaml.YAMLError as as_yaml:
            error = as_json if path.suffix.lower() == ".json" else as_yaml
            raise InputError(f"{path} is neither JSON nor YAML: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold keys and values, such as `regions: [A, B]`.")
    cases = [key for key, each in content.items() if isinstance(each, dict) and "regions" in each]
    if cases and len(content) == 1:
        return dict(content[cases[0]])
    if cases:
        raise InputError(f"{path} holds several areas ({listed(cases)}). Keep one in each file.")
    return {key: value for key, value in content.items() if value not in (None, "", "null", "~")}


def _names(content: Mapping[str, Any], key: str, source: str) -> tuple[str, ...]:
    given = content[key]
    given = [given] if isinstance(given, str | int) else given
    if not (isinstance(given, list) and given and all(isinstance(n, str | int) for n in given)):
        raise InputError(f"{source}: {key} must be a list of names, but is {given!r:.80}.")
    names = tuple(str(each).strip() for each in given)
    keys = list(map(region_key if key == "regions" else age_key, names))
    for name, own in zip(names, keys, strict=True):
        if not name or keys.count(own) > 1:
            raise InputError(f"{source}: {key} has an empty or repeated name, {name!r}. Rename it.")
    return names


def _beta(content: Mapping[str, Any], fields: FieldChecker) -> Floats | None:
    if content.get("beta") is None:
        return None
    regions, ages = fields.shape
    forms = {(): "one number", (regions,): "[region]", (regions, ages): "[region][age]"}
    beta = fields.shaped("beta", content["beta"], forms)
    return np.array(np.broadcast_to(beta[:, None] if beta.ndim == 1 else beta, fields.shape))


def _initial(content: Mapping[str, Any], fields: FieldChecker, population: Path | None) -> Floats:
    """Return the state on day 0, after `initial.shares` has moved people out of S."""
    given = fields.mapping("initial", content.get("initial", {}), (*STATES, "shares"))
    state = np.array([fields.cells(f"initial.{name}", given.get(name, 0)) for name in STATES])
    if population:
        state[S] = read_population(population, fields.regions, fields.ages)
    if not state[S].any():
        raise fields.error("initial.S", "has no people. Fill it in, or give model.population")
    everyone = state[S].copy()
    for name, share in fields.mapping(
        "initial.shares", given.get("shares", {}), STATES[1:M]
    ).items():
        moved = everyone * fields.cells(f"initial.shares.{name}", share, 1)
        state[STATES.index(name)] += moved
        state[S] -= moved
    if (state[S] < 0).any():
        raise fields.error("initial.shares", "sum to more than 1")
    return state


def _constants(
    content: Mapping[str, Any],
    fields: FieldChecker,
    rates: Mapping[str, Floats],
    daily: Mapping[str, Floats],
) -> SolverInputs:
    """Check travel and contacts, and arrange all that no parameter changes for the solver."""
    regions, ages = fields.shape
    if regions > 1 and "P" not in content:
        raise fields.error("P", "is needed for several regions. Write `P: 0` if no one travels")
    forms = {(): "one number", (regions, regions): "[home][destination]"}
    travel = fields.shaped("P", content.get("P", 0), forms, 1) * (1 - np.eye(regions))
    if (travel.sum(axis=1) > 1 + 1e-6).any():
        home = fields.regions[travel.sum(axis=1).argmax()]
        raise fields.error("P", f"sends more than everyone out of {home}. Rows are homes")
    forms = {(): "one number", (ages, ages): "[own age][contact's age]"}
    contacts = np.array(
        [
            fields.shaped(key, content.get(key, 0), forms) * np.ones((ages, ages))
            for key in _CONTACTS
        ]
    )
    closed = 1 - np.stack([daily["school"], daily["work"]], axis=1)
    for school, work in np.unique(closed.swapaxes(1, 2).reshape(-1, 2), axis=0):
        if (school * contacts[1] + work * contacts[2] > contacts[0] * (1 + 1e-6)).any():
            raise fields.error("C_total", "must include C_school and C_work, but is smaller")
    if not contacts[0].any():
        raise fields.error("C_total", "has no contacts, so no one can be infected")
    efficacy = np.array([rates[key] for key in _EFFICACIES]).reshape(3, 2, regions, ages)
    dryness = np.exp(-_HUMIDITY_SLOPE * daily["q"])[..., None]

    def stacked(*keys: str) -> Floats:
        return by_cell(np.array([rates[key] for key in keys]))

    return SolverInputs(
        steps_per_day=fields.count("steps_per_day", content.get("steps_per_day", 4), 1440),
        exits=stacked(*EXITS),
        asymptomatic=by_cell(rates["p_A"]),
        fatal=by_cell(rates["p_D"]),
        presymptomatic_weight=by_cell(rates["r_P"]),
        asymptomatic_weight=by_cell(rates["r_A"]),
        protection=by_cell(efficacy / (1 - efficacy)),
        saturation=stacked("o_M", "o_V"),
        waning=stacked("w_M", "w_V"),
        travel=np.ascontiguousarray(travel),
        contacts=contacts,
        closed=np.ascontiguousarray(closed),
        susceptibility=by_cell((1 + rates["xi"] * dryness) * rates["chi"]),
        mobility=by_cell(daily["m"]),
        vaccination=by_cell(daily["v"]),
    )


def _merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """Apply the config's overrides to a file's content, section by section."""
    merged = dict(old)
    for key, value in new.items():
        both = isinstance(value, Mapping) and isinstance(old.get(key), Mapping)
        merged[key] = _merged(old[key], value) if both else value
    # An override of a daily input wins, in whichever section the file gives that input.
    for name in (DAILY_DEFAULTS.keys() & new.keys()) | set(new.get("daily_mean") or ()):
        if isinstance(merged.get("daily"), Mapping) and name not in (new.get("daily") or ()):
            merged["daily"] = {key: each for key, each in merged["daily"].items() if key != name}
        if name in new and isinstance(merged.get("daily_mean"), Mapping):
            merged["daily_mean"] = {**merged["daily_mean"], name: new[name]}
    return merged
