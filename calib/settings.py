"""Typed settings, validated once at the edge."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic

from calib.errors import InputError, suggest
from calib.locations import SHIPPED

_SHIPPED_PREFIX = "shipped:"

Locate = Callable[[str], Path]
"""Gives the folder that a relative path, as written, is relative to."""


class Settings(pydantic.BaseModel):
    """The base of every model's and strategy's settings: frozen, with no unknown keys."""

    model_config = pydantic.ConfigDict(
        extra="forbid",
        frozen=True,
        arbitrary_types_allowed=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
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
    """The absolute form of a path from a config. `shipped:` stands for calib's own inputs."""
    text = str(written)
    if text.startswith(_SHIPPED_PREFIX):
        return SHIPPED / text.removeprefix(_SHIPPED_PREFIX)
    base = locate(text) if locate else Path.cwd()
    return (base / Path(text).expanduser()).resolve()


def portable_path(path: Path) -> str:
    """A path as config.yaml records it, so that shipped inputs are found in any install."""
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
    try:
        return kind.model_validate(given, context=locate)
    except pydantic.ValidationError as error:
        lines = []
        for detail in error.errors()[:6]:
            key = ".".join(filter(None, [where, *map(str, detail["loc"])])) or "config"
            if detail["type"] == "value_error":
                problem = detail["msg"].removeprefix("Value error, ")
            elif detail["type"] == "missing":
                problem = "this key is required"
            else:
                problem = f"{detail['msg']}, but found {detail['input']!r:.80}"
            lines.append(f"{key}: {problem}")
        raise InputError("\n".join(lines)) from None
