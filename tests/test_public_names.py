"""What programs and configs rely on. A line may be added to the pinned file, but never removed."""

import importlib
import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

import pydantic

from calib import catalog
from calib.cli import main
from calib.cli.compare import _Options
from calib.config import study as config
from calib.config.parameters import declarations
from calib.config.targets.distance import DistanceSettings
from calib.targets import distances

PINNED = Path(__file__).parent / "fixtures" / "public_names.txt"
MODULES = ("calib", "calib.intercepts", "calib.risk")
SECTIONS = {
    "config": config.StudyConfig,
    "config stage": config.StageConfig,
    "config backend": config.BackendSettings,
    "config resources": config.Resources,
    "config tracking": config.Tracking,
    "config parameter": declarations.Declaration,
    "config distance": DistanceSettings,
    "compare": _Options,
}
# What a user's own strategy or model is written against.
EXTENSION = (
    "calib.problem.search:Strategy Search Outcome Evaluations Posterior",
    "calib.problem.blueprint:ModelSettings Blueprint",
    "calib.problem.model:Batch Kernel",
    "calib.problem.space:Space",
    "calib.problem.tables:cell_error find_table read_table",
)


def describe(name, value):
    yield name
    if isinstance(value, type) and issubclass(value, pydantic.BaseModel):
        yield from (f"{name} {each.alias or key}" for key, each in value.model_fields.items())
    elif isinstance(value, type):
        members = [each.name for each in fields(value)] if is_dataclass(value) else []
        for member in {*members, *vars(value)}:
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", vars(value).get(member))
    elif inspect.isfunction(value):
        for place, each in enumerate(inspect.signature(value).parameters.values()):
            position = place if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.name.lower()
            default = "" if each.default is each.empty else f"={each.default!r}"
            yield f"{name}({position}: {each.name}{default})"


def public_names():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for entry in EXTENSION:
        module, names = entry.split(":")
        for name in names.split():
            yield from describe(f"{module}.{name}", getattr(importlib.import_module(module), name))
    for name, section in SECTIONS.items():
        yield from describe(name, section)
    for group in ("strategy", "model"):
        for name in catalog.entries(group):
            yield from describe(f"{group}={name}", catalog.class_of(group, name))
    yield from (f"experiment={name}" for name in catalog.entries("experiment"))
    yield from (f"distance={name}" for name in distances.NAMES)
    for verb in main._VERBS:
        yield f"calib {verb}"
        yield from (f"calib {verb} {flag}" for flag in main._parser(verb)._option_string_actions)


def test_no_public_name_or_signature_is_lost_or_unpinned():
    now, pinned = set(public_names()), set(PINNED.read_text().splitlines())

    assert not pinned - now, "These were released, and must keep working."
    assert not now - pinned, f"Add these lines to {PINNED.name}."
