"""Composes one config file and its defaults with Hydra."""

import copy
import logging
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from calib.cli.spelling import doubtful_choices, quoted
from calib.errors import InputError, listed
from calib.locations import CONF
from calib.problem.tables import read_text
from calib.study.folder import read_config

logger = logging.getLogger(__name__)


@dataclass
class Origins:
    """Implements `Locate`: remembers which file, or the command line, gave each piece of text."""

    folders: dict[str, Path] = field(default_factory=dict)
    default: Path = field(default_factory=Path.cwd)

    def add(self, content: Any, folder: Path) -> None:
        if isinstance(content, dict | list):
            for each in content.values() if isinstance(content, dict) else content:
                self.add(each, folder)
        elif isinstance(content, str):
            self.folders[content] = folder

    def __call__(self, written: str) -> Path:
        return self.folders.get(written, self.default)


def load(name: str, folders: Sequence[Path], origins: Origins, *choices: str) -> dict[str, Any]:
    """A config with its `${...}` unresolved. Earlier folders hide later ones."""
    own = (file for folder in folders if folder != CONF for file in sorted(folder.rglob("*.yaml")))
    contents = tuple((file, file.read_bytes()) for file in own if file.is_file())
    with _explained():
        config, files = _composed(name, choices, tuple(folders), contents)
        for file in files:
            origins.add(yaml.safe_load(read_text(file)), file.parent)
    for file in files:
        point_out_flags(file)
    return copy.deepcopy(config)


def load_file(file: Path) -> dict[str, Any]:
    """A config that a person wrote and that stands alone, with `${...}` left as text."""
    config = read_config(file)
    if (text := quoted(typed := read_text(file))) != typed:
        config = yaml.safe_load(text)
    point_out_flags(file)
    return config


def point_out_flags(file: Path) -> None:
    if names := doubtful_choices(read_text(file)):
        logger.warning(
            "%s: the choices of %s reach the model as True and False, as YAML reads them. If it "
            "expects the words, quote them; for a flag, write true and false.",
            file,
            listed(names),
        )


# Every run of a sweep asks for the same files, and Hydra takes a quarter of a second.
@lru_cache(maxsize=128)
def _composed(
    name: str,
    choices: tuple[str, ...],
    folders: tuple[Path, ...],
    contents: tuple[tuple[Path, bytes], ...],
) -> tuple[dict[str, Any], list[Path]]:
    """The config, and the files that went into it."""
    Plugins.instance()
    with tempfile.TemporaryDirectory() as scratch:
        search_path = ConfigSearchPathImpl()
        search_path.append("hydra", "pkg://hydra.conf")
        for number, folder in enumerate(folders):
            recoded = _as_meant(folder, contents, Path(scratch, str(number)))
            for each in (recoded, folder) if recoded.exists() else (folder,):
                search_path.append("calib", f"file://{each}")
        search_path.append("schema", "structured://")
        loader = ConfigLoaderImpl(search_path)
        used = loader.compute_defaults_list(name, list(choices), RunMode.RUN).defaults
        config = loader.load_configuration(name, list(choices), RunMode.RUN, from_shell=False)
    files = []
    for default in used:
        candidates = (folder / f"{default.config_path}.yaml" for folder in folders)
        files += [file for file in candidates if file.is_file()][:1]
    return _plain(config, resolve=False), files


def _as_meant(folder: Path, contents: Sequence[tuple[Path, bytes]], copies: Path) -> Path:
    """Copy a folder's configs that Hydra would misread: not UTF-8, or with words to quote."""
    for file, content in contents:
        if not (file.is_relative_to(folder) and content):
            continue
        plain = content.isascii() and b"\0" not in content
        if (text := quoted(content.decode() if plain else read_text(file))).encode() != content:
            recoded = copies / file.relative_to(folder)
            recoded.parent.mkdir(parents=True, exist_ok=True)
            recoded.write_text(text, encoding="utf-8")
    return copies


def resolved(config: dict[str, Any]) -> dict[str, Any]:
    """The config with each `${...}` filled in."""
    if "${" not in repr(config) and "???" not in repr(config):
        return config
    with _explained():
        return _plain(OmegaConf.create(config), resolve=True)


def _plain(node: Any, resolve: bool) -> dict[str, Any]:
    content: Any = OmegaConf.to_container(node, resolve=resolve, throw_on_missing=resolve)
    content.pop("hydra", None)
    return dict(content)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
        if isinstance(error, InputError):
            raise
        cause = f" {error.__cause__}" if error.__cause__ else ""
        problem = str(error).split("\nConfig search path")[0].strip()
        raise InputError(f"The config cannot be read: {problem}{cause}") from None
