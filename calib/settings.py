"""The base of all settings classes, and `parse`, which validates a user's input into one.

Input is validated once, at the edge. No raw config is passed further in.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic

from calib import limits
from calib.errors import InputError, suggest
from calib.locations import SHIPPED

_SHIPPED_PREFIX = "shipped:"

_MOST_ERRORS = 6
"""How many wrong keys one message names."""

Locate = Callable[[str], Path]
"""Gives the folder that a relative path starts from: that of the file in which it was written."""


class Settings(pydantic.BaseModel):
    """The base of every model's and strategy's settings. It is frozen, and refuses unknown keys."""

    model_config = pydantic.ConfigDict(
        extra="forbid",
        frozen=True,
        arbitrary_types_allowed=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        # Building a validator takes time, and most classes are never used in a given run.
        defer_build=True,
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known:
                    raise ValueError(f"unknown key {key!r}. {suggest(str(key), known)}")
        return given


def resolve_path(written: str | Path, locate: Locate | None = None) -> Path:
    """Make a path from a config absolute. The prefix `shipped:` stands for calib's own inputs."""
    text = str(written)
    if text.startswith(_SHIPPED_PREFIX):
        return SHIPPED / text.removeprefix(_SHIPPED_PREFIX)
    base = locate(text) if locate else Path.cwd()
    return (base / Path(text).expanduser()).resolve()


def portable_path(path: Path) -> str:
    """Write a path for config.yaml, so that shipped inputs are found in any installation."""
    if path.is_relative_to(SHIPPED):
        return _SHIPPED_PREFIX + path.relative_to(SHIPPED).as_posix()
    return str(path)


def _validate_path(written: Any, info: pydantic.ValidationInfo) -> Any:
    return resolve_path(written, info.context) if isinstance(written, str | Path) else written


InputPath = Annotated[
    Path, pydantic.BeforeValidator(_validate_path), pydantic.PlainSerializer(portable_path)
]
"""A file or folder: relative to the config that names it, or to the current folder if typed."""

S = TypeVar("S", bound=Settings)


def parse(kind: type[S], given: Any, where: str = "", locate: Locate | None = None) -> S:
    """Validate `given`, or raise an InputError that names each wrong key under `where`."""
    limits.check_nested(where, given, limits.ARGUMENT_VALUES)
    try:
        return kind.model_validate(given, context=locate)
    except pydantic.ValidationError as error:
        lines = []
        for detail in error.errors()[:_MOST_ERRORS]:
            key = ".".join(filter(None, [where, *map(str, detail["loc"])])) or "config"
            if detail["type"] == "value_error":
                problem = detail["msg"].removeprefix("Value error, ")
            elif detail["type"] == "missing":
                problem = "this key is required"
            else:
                problem = f"{detail['msg']}, but found {detail['input']!r:.80}"
            lines.append(f"{key}: {problem}")
        raise InputError("\n".join(lines)) from None
