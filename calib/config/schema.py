"""Builds the JSON Schema of a config from the settings classes, for completion in an editor.

The schema is made on request and never committed, so it cannot fall behind the classes. Its
descriptions are their docstrings. It describes a YAML file as people write it, which pydantic's own
schema would not: many keys have short forms, any value may be a `${...}`, and an experiment may
take most of its keys from its `defaults`. So it refuses unknown keys and values of a plainly wrong
type, requires nothing, and leaves the rest to `calib check`.
"""

import ast
import inspect
import itertools
import textwrap
import types
import typing
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic.fields import FieldInfo

from calib import catalog
from calib.config.parameters.declarations import Declaration
from calib.config.prediction import PredictSettings
from calib.config.study import BackendSettings, StageConfig, StudyConfig
from calib.config.targets.distance import DistanceSettings
from calib.config.targets.likelihood import LikelihoodSettings
from calib.settings import Settings
from calib.targets import distances
from calib.tracking.settings import Tracking
from calib.user_models.settings import Command, External, Function

Schema = dict[str, Any]

_INTERPOLATION = r"\$\{|^\?\?\?$"
"""Hydra's `${key}`, and its `???` for a value that must be given on the command line."""
_NUMBER = r"^[-+]?[0-9_.]+([eE][-+]?[0-9]+)?$"
_TRUTH = r"^([Yy]es|YES|[Nn]o|NO|[Oo]n|ON|[Oo]ff|OFF)$"
"""Editors read YAML 1.2, in which 10_000 and `off` are text. calib reads them as YAML 1.1 does."""
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_CONVERTERS = (pydantic.BeforeValidator, pydantic.PlainValidator, pydantic.WrapValidator)
"""A field with one of these takes more forms than its type shows."""
_SHORT_FORMS: dict[type[Settings], Sequence[str]] = {
    BackendSettings: ("local", "ray"),
    Tracking: ("mlflow", "off"),
    DistanceSettings: distances.NAMES,
}
"""The names that an editor offers in place of these settings' keys."""
_REMARKS = {
    "about": "A sentence on it, for `calib list`.",
    "_purpose_": "Its heading in `calib list`.",
    "_method_": "Its name in the report's methods.",
    "_target_": "The class of a strategy or a model of your own.",
}


@cache
def config_schema() -> Schema:
    """The schema of a study's config. This imports every shipped strategy and model."""
    builder = _Builder()
    study = builder.object_of(StudyConfig)
    study["properties"] |= {
        "settings": builder.settings_by_strategy(study["properties"]),
        "defaults": {"description": "Other configs that this one builds on.", "type": "array"},
        "hydra": {"description": "Hydra's own settings."},
        "_purpose_": {"description": _REMARKS["_purpose_"]},
    }
    builder.definitions["strategy"] = builder.strategy()
    builder.definitions["model"] = builder.model()
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "$comment": "Written by `calib schema`. Write it again after upgrading calib.",
        "title": "calib study",
        "type": "object",
        **study,
        "definitions": builder.definitions,
    }


class _Builder:
    """Makes the schemas of settings classes, and collects those that others refer to."""

    def __init__(self) -> None:
        self.definitions: dict[str, Schema] = {}

    def object_of(self, kind: type[Settings], **others: Schema) -> Schema:
        """The keys of a settings class, with some `others`, and no more."""
        descriptions = _field_docstrings(kind)
        properties = {}
        for name, field in kind.model_fields.items():
            schema = self._field(kind, name, field)
            if name in descriptions:
                schema["description"] = descriptions[name]
            if isinstance(field.default, bool | int | float | str):
                schema["default"] = field.default
            properties[field.alias or name] = schema
        return {
            "description": _first_paragraph(kind),
            "properties": properties | others,
            "additionalProperties": False,
        }

    def strategy(self) -> Schema:
        """A strategy's name, or its settings. Those of a user's own strategy are not known."""
        names = catalog.entries("strategy")
        classes = {name: catalog.class_of("strategy", name) for name in names}
        cases = {name: self._component(kind) for name, kind in classes.items()}
        # `auto` hands settings that are not its own to smc.
        cases["auto"]["properties"] = cases["smc"]["properties"] | cases["auto"]["properties"]
        return {
            **_offering("strategy"),
            "properties": {"name": _offering("strategy")},
            "allOf": [_if_named(name, case) for name, case in cases.items()],
        }

    def model(self) -> Schema:
        """A reference to a function, or the settings of a user's model or of a shipped one."""
        names = catalog.entries("model")
        shipped = {name: self._component(catalog.class_of("model", name)) for name in names}
        own = {
            "function": self.object_of(Function, external={"const": False}),
            "command": self.object_of(Command, external={"const": False}),
        }
        # A stage, or a config that builds on another, may give only the settings that it changes.
        every = [*shipped.values(), self.object_of(External), *own.values()]
        any_key = {
            key: {"description": schema.get("description", "")}
            for each in every
            for key, schema in each["properties"].items()
        }
        is_named = {"anyOf": [{"required": ["name"]}, {"required": ["_target_"]}]}
        unnamed = {
            "properties": any_key | {"name": _offering("model")},
            "additionalProperties": False,
            "allOf": [{"if": {"required": [key]}, "then": case} for key, case in own.items()],
        }
        cases = [_if_named(name, case) for name, case in shipped.items()]
        return {"allOf": [*cases, {"if": is_named, "else": unnamed}]}

    def settings_by_strategy(self, top_level: Mapping[str, Schema]) -> Schema:
        """The key `settings`, in which a few top-level keys may stand beside a strategy's own."""
        shared = {key: top_level[key] for key in ("budget", "distance", "likelihood", "model")}
        return {
            "description": "Settings that apply only when the strategy of that name is chosen.",
            "properties": {
                name: self.object_of(catalog.class_of("strategy", name), **shared)
                for name in catalog.entries("strategy")
            },
        }

    def _component(self, kind: type[Settings]) -> Schema:
        remarks = {key: {"description": text} for key, text in _REMARKS.items()}
        return self.object_of(kind, name={}, **remarks)

    def _field(self, owner: type[Settings], name: str, field: FieldInfo) -> Schema:
        if owner in (StudyConfig, StageConfig, PredictSettings) and name in ("model", "strategy"):
            # Their class depends on their name.
            return {"allOf": [_reference(name)]}
        if field.annotation == dict[str, Declaration]:
            # The path of a table may stand in place of the declarations.
            return {"additionalProperties": self._settings(Declaration)}
        schema = self._type(field.annotation, field.metadata)
        # Beside a "$ref", draft 7 ignores any other keyword, such as a description.
        return {"allOf": [schema]} if "$ref" in schema else schema

    def _type(self, annotation: Any, metadata: Iterable[Any] = ()) -> Schema:
        """The schema of a type. It is empty, and so allows anything, where that is not known."""
        origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
        metadata = [each for item in metadata for each in getattr(item, "metadata", [item])]
        if origin is Annotated:
            return self._type(arguments[0], [*metadata, *arguments[1:]])
        if any(isinstance(each, _CONVERTERS) for each in metadata):
            return {}
        if origin in (typing.Union, types.UnionType):
            options = [self._type(each, metadata) for each in arguments]
            return {"anyOf": options} if all(options) else {}
        if origin is Literal:
            return _or_text({"enum": list(arguments)}, _TRUTH)
        if origin in (list, tuple):
            uniform = origin is list or arguments[1:] == (...,)
            return _or_text({"type": "array", "items": self._type(arguments[0]) if uniform else {}})
        if origin is dict:
            return _or_text({"type": "object", "additionalProperties": self._type(arguments[1])})
        if isinstance(annotation, type) and issubclass(annotation, Settings):
            return self._settings(annotation)
        return _scalar(annotation, metadata)

    def _settings(self, kind: type[Settings]) -> Schema:
        """Refer to a class's schema. What is not a mapping passes, as a short form."""
        name = f"{kind.__module__}.{kind.__qualname__}"
        if name not in self.definitions:
            # The name is taken first, since a class may refer to itself.
            schema = self.definitions[name] = {}
            schema |= self.object_of(kind)
            if kind in _SHORT_FORMS:
                schema["examples"] = list(_SHORT_FORMS[kind])
            if kind is LikelihoodSettings:
                # A mapping with none of the class's keys has a likelihood for each series.
                del schema["additionalProperties"]
                known = list(schema["properties"])
                schema["if"] = {"anyOf": [{"required": [key]} for key in known]}
                schema["then"] = {"propertyNames": {"enum": known}}
                schema["else"] = {"additionalProperties": _reference(name)}
        return _reference(name)


def _scalar(annotation: Any, metadata: Sequence[Any]) -> Schema:
    if annotation is bool:
        return _or_text({"type": "boolean"}, _TRUTH)
    if annotation in (int, float):
        bounds = {
            keyword: getattr(each, attribute)
            for each in metadata
            for attribute, keyword in _BOUNDS.items()
            if getattr(each, attribute, None) is not None
        }
        return _or_text({"type": "integer" if annotation is int else "number", **bounds}, _NUMBER)
    if annotation in (str, Path):
        # A name may look like a number or a truth value.
        return {"type": ["string", "number", "boolean"]}
    return {"type": "null"} if annotation is types.NoneType else {}


def _or_text(schema: Schema, *patterns: str) -> Schema:
    """Also allow an interpolation, and text that matches any of these patterns."""
    return {"anyOf": [schema, {"type": "string", "pattern": "|".join([_INTERPOLATION, *patterns])}]}


def _reference(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _offering(group: str) -> Schema:
    """Offer the shipped names, each with its `about`. A user's own name is allowed too."""
    names = [
        {"const": name, "description": catalog.declared(file).get("about", "")}
        for name, file in catalog.entries(group).items()
    ]
    return {"anyOf": [*names, {}]}


def _if_named(name: str, schema: Schema) -> Schema:
    """Apply a schema to a mapping that has this `name`, unless it names a class of its own."""
    is_named = {
        "type": "object",
        "properties": {"name": {"const": name}},
        "required": ["name"],
        "not": {"required": ["_target_"]},
    }
    return {"if": is_named, "then": schema}


def _first_paragraph(kind: type) -> str:
    return " ".join(inspect.cleandoc(kind.__doc__ or "").split("\n\n")[0].split())


@cache
def _field_docstrings(kind: type[Settings]) -> dict[str, str]:
    """Read from the source the string after each field, of a class and of those it inherits from.

    pydantic can do this too, but would whenever a class is defined, which slows every start.
    """
    found: dict[str, str] = {}
    for base in reversed(kind.__bases__):
        if issubclass(base, Settings):
            found |= _field_docstrings(base)
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(kind))).body
    assert isinstance(definition, ast.ClassDef)
    for statement, following in itertools.pairwise(definition.body):
        match statement, following:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(ast.Constant(str(text))):
                found[name] = " ".join(text.split())
    return found
