"""Measures what a config will hold once each `${...}` is filled in, without filling any in.

One value may refer ten times to another, which refers ten times to a third. OmegaConf would write
all of that out.
"""

import re
from typing import Any

from calib import limits

_REFERENCE = re.compile(r"\$\{\s*(?:oc\.(?!env)[\w.]+:\s*)?(\.*)([^${}:,\s'\"]+)")
"""This matches the key in `${a.b}`, `${..b}` or `${oc.select:a.b}`, and any dots before it."""

_Path = tuple[Any, ...]


def check_interpolations(config: dict[str, Any]) -> None:
    """Refuse a config that its interpolations would make too large."""
    sizes: dict[_Path, tuple[int, int]] = {}
    fix = "Use fewer interpolations within interpolations."

    def size(path: _Path, value: Any) -> tuple[int, int]:
        """Count the values and the characters at a path."""
        if path not in sizes:
            # OmegaConf reports a value that refers to itself.
            sizes[path] = 0, 0
            if isinstance(value, dict | list):
                members = value.items() if isinstance(value, dict) else enumerate(value)
                parts = [size((*path, key), each) for key, each in members]
            else:
                found = _REFERENCE.findall(value) if isinstance(value, str) else []
                places = (_look_up(config, path[: -len(dots)], key) for dots, key in found)
                parts = [(0, len(str(value))), *(size(*each) for each in places if each)]
            values, characters = 1 + sum(n for n, _ in parts), sum(n for _, n in parts)
            name = ".".join(map(str, path)) or "The config"
            limits.check(name, values, limits.COMPOSED_VALUES, "values, once filled in", fix)
            limits.check(name, characters, limits.TEXT_BYTES, "characters, once filled in", fix)
            sizes[path] = values, characters
        return sizes[path]

    size((), config)


def _look_up(config: dict[str, Any], base: _Path, key: str) -> tuple[_Path, Any] | None:
    """Follow a dotted key from `base`, as far as an interpolation that stands in its way."""
    path: _Path = ()
    value: Any = config
    for step in (*base, *re.findall(r"[^.\[\]]+", key)):
        if isinstance(value, list) and str(step).isdecimal() and int(step) < len(value):
            path, value = (*path, int(step)), value[int(step)]
        elif isinstance(value, dict) and step in value:
            path, value = (*path, step), value[step]
        elif isinstance(value, str):
            break
        else:
            return None
    return path, value
