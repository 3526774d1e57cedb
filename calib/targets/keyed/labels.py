"""The names of key columns and the labels in them: how they are spelled, and which are alike."""

import datetime
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from calib.arrays import Floats, Ints

_GAP = re.compile(r"[\s_.\-\u2010-\u2015\u2212]+")
_TIME = re.compile(
    r"(?:(?:calendar|cal|epi|iso|mmwr|model|sim|study|report|start|end)_?)?"
    r"(?:t|times?|dates?|datetime|days?|weeks?|months?|quarters?|years?|yr|hours?|cycles?|steps?"
    r"|time_?steps?|periods?|seasons?|waves?|rounds?|visits?)"
    r"(?:_?(?:start|end|ending|beginning|from|to|no|num|number))?"
)
_AGE = re.compile(
    r"ages?(?:_?(?:group|grp|gp|band|class|cat|category|start|end|from|to|min|max|years))?"
)
_GROUP = re.compile(
    r"(?:sex|gender|group|stratum|strata|region|state|county|country|district|province|location"
    r"|place|site|area|arm|strain|stage|cohort|birth_cohort|scenario|race|ethnicity|fips|id"
    r"|risk_group|quintile|decile)(?:_?(?:id|code))?"
)
_REMARK = re.compile(
    r"(?:data_)?(?:source|note|comment|remark|reference|ref|citation|description|unit|url|doi"
    r"|survey|study)s?"
)
_REPLICATE = re.compile(r"(?:replicate|replication|repetition|rep)(?:_?(?:id|no|num|number))?")
_SAMPLING_UNIT = re.compile(
    r"(?:repeat|run|trial|experiment|sample|specimen|batch|plate|well|lab|subject|patient"
    r"|participant|individual|person|animal|mouse)(?:_?(?:id|no|num|number))?"
    r"|(?:obs|observation|measurement|reading)_?(?:id|no|num|number)|id"
)
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_BAND = re.compile(r"(\D{0,3}|under |ages? |aged )(\d+(?:\.\d+)?)")
_ISO_MOMENT = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d.*)?")
_LIKE_A_DATE = re.compile(r"\d{8}|\d+\D+\d+\D+\d.*|.*[a-z]{3}.*\d.*\d.*|\d+.*[a-z]{3}.*\d\d", re.I)
# pandas writes a date in JSON as the milliseconds since 1970.
_MILLISECONDS = re.compile(r"-?\d{8,10}000")
_EPOCH = datetime.datetime(1970, 1, 1)
# Single precision rounds at about 1e-7 of a value. Neighbouring keys must still stay apart.
_ROUNDING, _SHARE_OF_STEP = 1e-6, 1e-3


def heading(name: str) -> str:
    """What is left of a column's name when case and the spelling of gaps are ignored.

    >>> heading("Age group") == heading("age.group") == heading("AGE_GROUP")
    True
    """
    return _GAP.sub("_", unicodedata.normalize("NFKC", name).strip().casefold())


def is_time(name: str) -> bool:
    """Whether a column is named as times usually are."""
    return bool(_TIME.fullmatch(heading(name)))


def is_age(name: str) -> bool:
    """Whether a column is named as ages usually are."""
    return bool(_AGE.fullmatch(heading(name)))


def is_usual_key(name: str) -> bool:
    """Whether a column is named as times and groups usually are.

    >>> [is_usual_key(name) for name in ("Year", "age_group", "mean_age", "life_years")]
    [True, True, False, False]
    """
    return is_time(name) or is_age(name) or bool(_GROUP.fullmatch(heading(name)))


def is_remark(name: str) -> bool:
    """Whether a column says where a value is from, and not what it is of."""
    return bool(_REMARK.fullmatch(heading(name)))


def is_replicate(name: str) -> bool:
    """Whether a column is named as one that does nothing but number repeated observations."""
    return bool(_REPLICATE.fullmatch(heading(name)))


def marks_repeats(name: str) -> bool:
    """Whether a column may tell apart observations of one value, and an output need not have it.

    >>> [marks_repeats(name) for name in ("Replicate", "subject_id", "source", "region")]
    [True, True, True, False]
    """
    return is_replicate(name) or is_remark(name) or bool(_SAMPLING_UNIT.fullmatch(heading(name)))


def label(key: Any) -> str:
    """A key as it is written within a name."""
    if isinstance(key, datetime.datetime) and key == key and key.time() == datetime.time():
        return key.date().isoformat()
    if isinstance(key, float) and key.is_integer():
        return str(int(key))
    return ",".join(map(label, key)) if isinstance(key, tuple) else str(key)


def texts(keys: Any) -> list[str]:
    """A column of keys as text, which is empty where there is no key. A duration is in days."""
    if isinstance(keys, np.ndarray) and keys.dtype.kind in "Mm":
        keys = keys.astype(f"{keys.dtype.kind}8[us]")
    return [_text(key) for key in (keys.tolist() if hasattr(keys, "tolist") else keys)]


def _text(key: Any) -> str:
    if type(key) is str:
        return key.strip()
    if isinstance(key, np.generic):
        return texts(np.array([key]))[0]
    if isinstance(key, datetime.timedelta):
        key = key.total_seconds() / 86_400
    if isinstance(key, float) and not key.is_integer():
        return "" if math.isnan(key) else f"{key:.13g}"
    return "" if key is None or type(key).__name__ in ("NAType", "NaTType") else label(key)


def is_number(text: str) -> bool:
    """Whether a label is a plain decimal number."""
    return bool(_NUMBER.fullmatch(text))


def lower_end(text: str) -> float | None:
    """Where a number, a date or a band such as an age group begins.

    >>> [lower_end(each) for each in ("<5", "5-9", "age 65+", "-2", "old")]
    [-inf, 5.0, 65.0, -2.0, None]
    """
    if line := on_a_line([text]):
        return float(line[0][0])
    band = _BAND.match(text.casefold())
    return band and (-math.inf if band[1].strip() in ("<", "<=", "≤", "under") else float(band[2]))


def days(labels: Sequence[str]) -> Floats | None:
    """Days since 1970, if all these labels are dates that can be read in only one way."""
    if labels and all(map(_MILLISECONDS.fullmatch, labels)):
        return np.array([int(each) / 86_400_000 for each in labels])
    if not all(map(_LIKE_A_DATE.fullmatch, labels)):
        return None
    try:
        if all(map(_ISO_MOMENT.fullmatch, labels)):
            moments = [
                datetime.datetime.fromisoformat(each).replace(tzinfo=None) for each in labels
            ]
            return np.array([(each - _EPOCH).total_seconds() / 86_400 for each in moments])
        import pandas as pd

        from calib.tables import read_table

        dates = read_table(pd.DataFrame({"date": labels}), {"date": "date"})["date"]
    except ValueError:
        return None
    return np.asarray(dates.to_numpy().astype("M8[D]").astype(float))


def on_a_line(labels: Sequence[str], dated: bool | None = None) -> tuple[Floats, bool] | None:
    """Labels as numbers, and whether those are `days`; None unless all are numbers or dates.

    >>> on_a_line(["2", "0.5"]), on_a_line(["2 Jan 1970"]), on_a_line(["0-4"])
    ((array([2. , 0.5]), False), (array([1.]), True), None)
    """
    if not dated and all(map(is_number, labels)):
        return np.array(labels, dtype=float), False
    found = None if dated is False else days(labels)
    return None if found is None else (found, True)


def time_tolerance(line: Floats) -> float:
    """How far apart two of these times may be, and still count as the same."""
    reach = float(np.abs(line).max(initial=0))
    steps = np.diff(np.unique(line))
    steps = steps[steps > 1e-12 * reach]
    step = float(steps.min()) if len(steps) else 1.0
    return min(_ROUNDING * max(reach, step), _SHARE_OF_STEP * step)


def coded(given: Sequence[str], sought: Sequence[str]) -> tuple[Ints, Ints]:
    """A number for each label, equal for those that are one key; -1 for a sought one not given.

    >>> [each.tolist() for each in coded(["2019.0", "Old", "0.30000001"], ["old", "0.3", "7"])]
    [[0, 1, 2], [1, 2, -1]]
    """
    ours, theirs = list(dict.fromkeys(given)), list(dict.fromkeys(sought))
    codes = {text: code for code, text in enumerate(ours)}
    filled, asked = [*filter(None, ours)], [*filter(None, theirs)]
    lines = _on_one_line(filled, asked)
    if lines is None:
        filled, asked = [*filter(is_number, filled)], [*filter(is_number, asked)]
        lines = np.array(filled, dtype=float), np.array(asked, dtype=float)
    found = {}
    if filled:
        order = np.argsort(lines[0], kind="stable")
        line, tolerance = lines[0][order], time_tolerance(lines[0])
        for at in np.flatnonzero(np.diff(line) <= 1e-12 * np.abs(line[1:])).tolist():
            codes[filled[order[at + 1]]] = codes[filled[order[at]]]
        nearest = np.searchsorted((line[1:] + line[:-1]) / 2, lines[1])
        for text, number, at in zip(asked, lines[1].tolist(), nearest.tolist(), strict=True):
            whole = number % 1 == line[at] % 1 == 0
            if abs(number - line[at]) <= (0 if whole else tolerance):
                found[text] = codes[filled[order[at]]]
    found |= {text: codes[text] for text in theirs if text in codes}
    if unmet := [text for text in theirs if text not in found]:
        loose: dict[str, set[int]] = {}
        for text, code in codes.items():
            loose.setdefault(_folded(text), set()).add(code)
        for text in unmet:
            alike = loose.get(_folded(text), set())
            found[text] = min(alike) if len(alike) == 1 else -1
    return (
        np.array([codes[text] for text in given], dtype=np.int64),
        np.array([found[text] for text in sought], dtype=np.int64),
    )


def _on_one_line(given: list[str], sought: list[str]) -> tuple[Floats, Floats] | None:
    """Both sets of labels as days, if both are dates."""
    if all(map(is_number, given)) and all(map(is_number, sought)):
        return None
    theirs = days(sought)
    ours = None if theirs is None else days(given)
    return None if ours is None or theirs is None else (ours, theirs)


def _folded(text: str) -> str:
    """A label without its case, and with one kind of dash and of space."""
    plain = unicodedata.normalize("NFKC", text).casefold()
    return " ".join(re.sub(r"[\u2010-\u2015\u2212]", "-", plain).split())
