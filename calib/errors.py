"""The errors that calib shows to users without a traceback, and helpers for wording them."""

import difflib
import re
from collections.abc import Iterable


class CalibError(Exception):
    """A study cannot go on, for a reason that the message gives. Exit status 1."""


class InputError(CalibError, ValueError):
    """A config, argument or file is wrong. Exit status 2."""


class ModelError(CalibError, RuntimeError):
    """The model gave no usable result."""


def nearest_name(name: str, valid: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Find the valid name of which this is most likely a misspelling, in any letter case.

    `cutoff` is the least likeness that counts, by difflib's ratio.
    """
    by_lower = {each.lower(): each for each in valid}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=cutoff)
    return by_lower[nearest[0]] if nearest else None


def suggest(name: str, valid: Iterable[str]) -> str:
    """Word a hint that gives the nearest valid name, or else some of the valid ones.

    >>> suggest("peek", ["peak", "total"])
    "Did you mean 'peak'?"
    >>> suggest("x", ["peak", "total"])
    'Valid names: peak, total.'
    """
    names = list(valid)
    if (nearest := nearest_name(name, names)) is not None:
        return f"Did you mean {nearest!r}?"
    return f"Valid names: {listed(names, 30) or 'none'}."


def listed(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, and cut the list short if there are many.

    >>> listed("abcd", most=2)
    'a, b and 2 more'
    """
    every = list(names)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + rest


_SECRET_QUERY = re.compile(
    r"(?i)([?&;][^=&;\s]*(?:pass|pwd|secret|token|key|sig)[^=&;\s]*)=[^&;\s]*"
)


def without_credentials(text: str) -> str:
    """Remove the user, the password and any token from each URI, for a file or a message.

    >>> without_credentials("no reply from https://ann:p@ss/w@host:5000/x?token=abc&a=1")
    'no reply from https://host:5000/x?token=&a=1'
    """
    return _SECRET_QUERY.sub(r"\1=", re.sub(r"(\w://)(?!/)\S*@", r"\1", text))
