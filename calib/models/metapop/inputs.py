"""Reads and checks a metro area: its people, travel, disease and calendars."""

import datetime
import json
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from calib.arrays import Floats
from calib.errors import InputError, listed, suggest
from calib.models.metapop.daily import DAILY, read_daily
from calib.models.metapop.fields import Fields
from calib.models.metapop.labels import age_key, region_key
from calib.models.metapop.population import read_population
from calib.models.metapop.solver import EXITS, STATES, Constants, M, S
from calib.tables import read_text

_OUTCOMES = ("inf", "hosp", "death")
_EFFICACIES = tuple(f"k_{kind}_{outcome}" for outcome in _OUTCOMES for kind in "MV")
_SHARES = ("p_A", "p_D", "ihr", *_EFFICACIES)
_REQUIRED = (*EXITS, "p_A", "r_P", "r_A", "ihr")
_DEFAULTS = {"chi": 1.0} | dict.fromkeys(("xi", "p_D", "o_M", "o_V", "w_M", "w_V", *_EFFICACIES), 0)
_CONTACTS = ("C_total", "C_school", "C_work")
_KEYS = (
    *("name", "axes", "regions", "ages", "start_date", "days", "steps_per_day", "stretch", "beta"),
    *("lead_in", "population", "P", "initial", "daily", "daily_mean"),
    *(*DAILY, *_CONTACTS, *_REQUIRED, *_DEFAULTS),
)
# Absolute humidity lowers transmission by exp(−180 q).
_HUMIDITY_SLOPE = 180.0
_MOST_DAYS = 36_600


@dataclass(frozen=True, eq=False)
class Area:
    """The content of an inputs file."""

    regions: tuple[str, ...]
    ages: tuple[str, ...]
    start_date: datetime.date | None
    days: int
    lead_in: int
    """The days at the start whose data are not fitted."""
    stretch: float
    beta: Floats | None
    """Axes: region, age."""
    rates: Mapping[str, Floats]
    """By their keys in the file. Axes: region, age."""
    initial: Floats
    """Axes: state, region, age."""
    constants: Constants
    population: Path | None
    """The table that gave the susceptible people, if one did."""
    notices: tuple[str, ...]


def by_cell(values: Floats) -> Floats:
    """Turn the last two axes, region and age, into the solver's one."""
    return np.array(values.swapaxes(-1, -2).reshape(*values.shape[:-2], -1), float, order="C")


def by_region(values: Floats, regions: int) -> Floats:
    """The inverse of `by_cell`."""
    return values.reshape(*values.shape[:-1], -1, regions).swapaxes(-1, -2)


def read_area(
    path: Path, overrides: Mapping[str, Any] | None = None, population: Path | None = None
) -> Area:
    """The area in a JSON or YAML file. `population` is a table that replaces `initial.S`."""
    content = _merged(_parse(path), overrides or {})
    if content.get("population") and not population:
        population = path.parent / str(content["population"])
    source = f"{path} with model.overrides" if overrides else str(path)
    return area_of(content, source, population)


def area_of(content: Mapping[str, Any], source: str, population: Path | None = None) -> Area:
    """Check what a file holds. `source` names it in messages."""
    unknown = [key for key in content if key not in _KEYS]
    for key in unknown:
        if get_close_matches(key.lower(), [each.lower() for each in _KEYS], cutoff=0.7):
            raise InputError(f"{source}: unknown key {key!r}. {suggest(key, _KEYS)}")
    notices = [f"{source}: unknown keys are not used: {listed(unknown)}."] if unknown else []
    if missing := [
        k for k in ("regions", "ages", "days", "C_total", *_REQUIRED) if k not in content
    ]:
        raise InputError(f"{source} has no {listed(missing, 20)}. See docs/studies/flu.md.")
    regions, ages = _names(content, "regions", source), _names(content, "ages", source)
    fields = Fields(source, regions, ages)
    days = fields.count("days", content["days"], _MOST_DAYS)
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
        regions,
        ages,
        start_date,
        days,
        lead_in,
        stretch,
        beta,
        rates,
        initial,
        constants,
        population,
        tuple(notices),
    )


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as as_json:
        try:
            # Every scalar stays text: YAML would read the region NO as false, and 01 as 1.
            content = yaml.load(text, yaml.BaseLoader)
        except (yaml.YAMLError, RecursionError) as as_yaml:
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


def _beta(content: Mapping[str, Any], fields: Fields) -> Floats | None:
    if content.get("beta") is None:
        return None
    regions, ages = fields.shape
    forms = {(): "one number", (regions,): "[region]", (regions, ages): "[region][age]"}
    beta = fields.shaped("beta", content["beta"], forms)
    return np.array(np.broadcast_to(beta[:, None] if beta.ndim == 1 else beta, fields.shape))


def _initial(content: Mapping[str, Any], fields: Fields, population: Path | None) -> Floats:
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
    fields: Fields,
    rates: Mapping[str, Floats],
    daily: Mapping[str, Floats],
) -> Constants:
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

    return Constants(
        fields.count("steps_per_day", content.get("steps_per_day", 4), 1440),
        stacked(*EXITS),
        by_cell(rates["p_A"]),
        by_cell(rates["p_D"]),
        by_cell(rates["r_P"]),
        by_cell(rates["r_A"]),
        by_cell(efficacy / (1 - efficacy)),
        stacked("o_M", "o_V"),
        stacked("w_M", "w_V"),
        np.ascontiguousarray(travel),
        contacts,
        np.ascontiguousarray(closed),
        by_cell((1 + rates["xi"] * dryness) * rates["chi"]),
        by_cell(daily["m"]),
        by_cell(daily["v"]),
    )


def _merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(old)
    for key, value in new.items():
        both = isinstance(value, Mapping) and isinstance(old.get(key), Mapping)
        merged[key] = _merged(old[key], value) if both else value
    # An override of a daily input wins, in whichever section the file gives that input.
    for name in (DAILY.keys() & new.keys()) | set(new.get("daily_mean") or ()):
        if isinstance(merged.get("daily"), Mapping) and name not in (new.get("daily") or ()):
            merged["daily"] = {key: each for key, each in merged["daily"].items() if key != name}
        if name in new and isinstance(merged.get("daily_mean"), Mapping):
            merged["daily_mean"] = {**merged["daily_mean"], name: new[name]}
    return merged
