"""Reads config files through Hydra, and keeps names, labels and choices as they were typed.

Hydra reads YAML 1.1, which makes truth values of `on` and `NO`, and numbers of `1:30` and `010`.
Where such a word stands for a name, Hydra is given a copy of the file that has it in quotes. The
second half of this file decides where that is.
"""

import copy
import json
import logging
import posixpath
import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from calib import catalog, limits
from calib.cli.interpolation import check_interpolations
from calib.documents import count_yaml, parse_json, parse_yaml
from calib.errors import InputError, listed
from calib.locations import CONF
from calib.records import read_config
from calib.tables import read_text

logger = logging.getLogger(__name__)


_ENDLESS = (
    "The config cannot be read: its interpolations refer to each other in a circle, or in too long "
    "a chain. Write one of them out."
)


@dataclass
class Origins:
    """Remembers which folder each piece of text in a config came from. It implements `Locate`.

    A relative path in a file starts from that file's folder, and a typed one from the current
    folder.
    """

    folders: dict[str, Path] = field(default_factory=dict)
    default: Path = field(default_factory=Path.cwd)

    def add(self, content: Any, folder: Path) -> None:
        """Note that all the text in this content was written in this folder."""
        if isinstance(content, dict | list):
            for each in content.values() if isinstance(content, dict) else content:
                self.add(each, folder)
        elif isinstance(content, str):
            self.folders[content] = folder

    def __call__(self, written: str) -> Path:
        return self.folders.get(written, self.default)


def load(name: str, folders: Sequence[Path], origins: Origins, *choices: str) -> dict[str, Any]:
    """Compose a config and its `defaults`, with any `${...}` left unresolved.

    Earlier `folders` hide later ones. `choices` are overrides in Hydra's own form.
    """
    # The user's files are part of the cache's key, so that an edit to one is noticed.
    own = (file for folder in folders if folder != CONF for file in sorted(folder.rglob("*.yaml")))
    contents = tuple(
        (file, file.read_bytes() if file.stat().st_size <= limits.TEXT_BYTES else b"")
        for file in own
        if file.is_file()
    )
    with _explained():
        config, files = _composed(name, choices, tuple(folders), contents)
        for file in files:
            origins.add(catalog.declared(file), file.parent)
    for file in files:
        _warn_of_flags(file)
    return copy.deepcopy(config)


def load_file(file: Path) -> dict[str, Any]:
    """Read a config that a person wrote and that stands alone, with any `${...}` left as text."""
    if file.suffix.lower() == ".json":
        # YAML would take JSON's 1e-05 for text. It reads on where JSON's stricter syntax fails.
        with suppress(json.JSONDecodeError):
            if isinstance(content := parse_json(read_text(file), file), dict):
                return content
    config = read_config(file)
    if (text := quoted(typed := read_text(file))) != typed:
        config = parse_yaml(text, file)
    _warn_of_flags(file)
    return config


def _warn_of_flags(file: Path) -> None:
    """Warn of choices such as [yes, no], which may be meant as words or as truth values."""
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
    """Compose a config with Hydra, and list the files that went into it."""
    primary = next(file for each in folders if (file := each / f"{name}.yaml").is_file())
    if primary.is_relative_to(CONF) and "defaults" not in (plain := catalog.declared(primary)):
        # A shipped file without defaults has nothing for Hydra to do.
        return {name.partition("/")[0]: plain}, [primary]
    chosen = [re.sub(r"(@.*?)?=", "/", each, count=1) for each in choices]
    files: dict[Path, int] = {}
    _count_values([name, *chosen], folders, files, ())
    with tempfile.TemporaryDirectory() as scratch:
        searched = []
        for number, folder in enumerate(folders):
            recoded = _mended_copies(folder, contents, Path(scratch, str(number)))
            searched += [recoded, folder] if recoded.exists() else [folder]
        # Hydra wants the primary config in a folder of its own, which it searches first.
        (first := Path(scratch, "first", f"{name}.yaml")).parent.mkdir(parents=True)
        first.write_text(quoted(read_text(primary)), encoding="utf-8")
        paths = (QuotedString(f"file://{each}", Quote.single).with_quotes() for each in searched)
        with hydra.initialize_config_dir(str(Path(scratch, "first")), version_base="1.3"):
            config = hydra.compose(name, [*choices, f"hydra.searchpath=[{','.join(paths)}]"])
    return _plain(config, resolve=False), list(files)


def _count_values(
    names: Sequence[str], folders: Sequence[Path], files: dict[Path, int], above: tuple[Path, ...]
) -> int:
    """Count the values that Hydra will compose of these configs, and refuse too many.

    `files` gains each file with its count, after those that its `defaults` name. Hydra does not
    tell which they are. `above` has the files whose `defaults` led here.
    """
    total = 0
    for name in names:
        found = (each / f"{name.removesuffix('.yaml')}.yaml" for each in folders)
        if (file := next(filter(Path.is_file, found), None)) is None:
            continue
        if file in above or len(above) > limits.DEPTH:
            raise InputError(
                f"{above[-1]}: its `defaults` lead back to it, or through more than {limits.DEPTH} "
                "files. Remove the one that does."
            )
        if file not in files:
            count = count_yaml(read_text(file), file, limits.COMPOSED_VALUES)
            count += _count_values(_defaults_of(name, file), folders, files, (*above, file))
            limits.check(file, count, limits.COMPOSED_VALUES, "values with its `defaults`")
            files[file] = count
        total += files[file]
    return total


def _defaults_of(name: str, file: Path) -> list[str]:
    """Name the configs in the `defaults` of the config of this name."""
    below = []
    entries = catalog.declared(file).get("defaults")
    for entry in entries if isinstance(entries, list) else ():
        for key, options in entry.items() if isinstance(entry, dict) else [(entry, "")]:
            stem = str(key).split()[-1].partition("@")[0]
            path = posixpath.join("/", posixpath.dirname(name), stem)
            listed_options = options if isinstance(options, list) else [options]
            below += [posixpath.normpath(f"{path}/{each}")[1:] for each in listed_options]
    return below


def _mended_copies(folder: Path, contents: Sequence[tuple[Path, bytes]], copies: Path) -> Path:
    """Write mended `copies` of the configs that Hydra would misread, and give their folder.

    Those are the ones that are not in UTF-8, or have words that need quotes.
    """
    for file, content in contents:
        if not (file.is_relative_to(folder) and content):
            continue
        try:
            text = content.decode() if content.isascii() and 0 not in content else read_text(file)
            count_yaml(text, file, limits.COMPOSED_VALUES)
        except InputError:
            # The study's own files have passed, and another study's fault must not stop it.
            continue
        if (text := quoted(text)).encode() != content:
            recoded = copies / file.relative_to(folder)
            recoded.parent.mkdir(parents=True, exist_ok=True)
            recoded.write_text(text, encoding="utf-8")
    return copies


def resolved(config: dict[str, Any]) -> dict[str, Any]:
    """Fill in each `${...}` of a config."""
    if "${" not in repr(config) and "???" not in repr(config):
        return config
    with _explained():
        check_interpolations(config)
        return _plain(OmegaConf.create(config), resolve=True)


def _plain(node: Any, resolve: bool) -> dict[str, Any]:
    content: Any = OmegaConf.to_container(node, resolve=resolve, throw_on_missing=resolve)
    content.pop("hydra", None)
    return dict(content)


@contextmanager
def _explained() -> Iterator[None]:
    """Turn the errors of Hydra and YAML into an InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            yield
    except RecursionError:
        raise InputError(_ENDLESS) from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
        if isinstance(error, InputError):
            raise
        if "RecursionError" in str(error):
            raise InputError(_ENDLESS) from None
        cause = f" {error.__cause__}" if error.__cause__ else ""
        problem = str(error).split("\nConfig search path")[0].strip()
        raise InputError(f"The config cannot be read: {problem}{cause}") from None


_TRUTH_WORD = re.compile(r"(?i:yes|no|on|off)")
"""The words that YAML 1.1 takes for truth values, beside true and false."""
_CODE = re.compile(r"[+-]?(?:\d[\d_]*(?::[0-5]?\d)+(?:\.\d*)?|0[\dxb_][\da-fA-F_]*|\d+(?:_+\d+)+)")
"""What it takes for a number, though it may be a code: 1:30, 010, 0x1F or 1_2."""
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:_\d{3})+")
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d*[1-9]|\.0)?")
_NAMING = (
    "name",
    "experiment",
    "about",
    "free",
    "fit",
    "keys",
    "derive",
    "using",
    "parameter",
    "target",
    "previous",
)
"""The keys whose values are names."""
_Path = tuple[str | None, ...]
"""The keys above a value, with None for a place in a list."""


def quoted(text: str) -> str:
    """Put quotes round each word of a config that YAML would turn into something else."""
    flags = doubtful_choices(text)
    words = {
        (node.end_mark.index, node.value)
        for node, path in _bare_scalars(text)
        if _is_text(node, path) and not (path[-1:] == (None,) and _owner(path) in flags)
    }
    for end, word in sorted(words, reverse=True):
        text = text[: end - len(word)] + "'" + word.replace("'", "''") + "'" + text[end:]
    return text


def doubtful_choices(text: str) -> list[str]:
    """Name the parameters whose choices are all a bare yes, no, on or off. They stay flags."""
    words: dict[str, list[str]] = {}
    for node, path in _bare_scalars(text):
        if (inner := _in_parameter(path))[1:] in ((None,), ("choices", None)):
            words.setdefault(str(inner[0]), []).append(node.value)
    return [name for name, own in words.items() if own[1:] and all(map(_TRUTH_WORD.fullmatch, own))]


def _bare_scalars(text: str) -> Iterator[tuple[yaml.ScalarNode, _Path]]:
    """Find each key and value that has no quotes or tag. The path of a key ends with ""."""
    try:
        waiting: list[tuple[yaml.Node | None, _Path]] = [(yaml.compose(text, yaml.SafeLoader), ())]
    except yaml.YAMLError:
        return
    seen: set[tuple[int, _Path]] = set()
    while waiting:
        node, path = waiting.pop()
        # An alias may lead to one node from many places, or to itself.
        if (id(node), path[-4:]) in seen:
            continue
        seen.add((id(node), path[-4:]))
        if isinstance(node, yaml.MappingNode):
            for key, value in node.value:
                inner = path if key.value == "<<" else (*path, str(key.value))
                waiting += [(key, (*path, "")), (value, inner)]
        elif isinstance(node, yaml.SequenceNode):
            waiting += [(each, (*path, None)) for each in node.value]
        elif isinstance(node, yaml.ScalarNode) and node.value and node.style is None:
            typed = text[node.start_mark.index : node.end_mark.index]
            if re.sub(r"^&\S+\s+", "", typed) == node.value:
                yield node, path


def _in_parameter(path: _Path) -> _Path:
    """The part of a path below `parameters`, which starts with the parameter's name."""
    return path[path.index("parameters") + 1 :] if "parameters" in path else ()


def _owner(path: _Path) -> str | None:
    """The parameter that a value belongs to."""
    return next(iter(_in_parameter(path)), None)


def _is_text(node: yaml.ScalarNode, path: _Path) -> bool:
    """Whether a bare word is meant as text, to judge by where it stands, and would be misread."""
    word, inner = node.value, _in_parameter(path)
    code = bool(_CODE.fullmatch(word)) and not _THOUSANDS.fullmatch(word)
    misread = code or bool(_TRUTH_WORD.fullmatch(word))
    # A vector's labels, and the keys among the parameters.
    is_label = inner[1:] == ("index", None) or (inner[1:2] == ("group",) and len(inner) == 3)
    if is_label or (inner and inner[-1] == "" and inner[1:2] != ("value",)):
        return word != "<<" and not _PLAIN_NUMBER.fullmatch(word) and _is_converted(node)
    if inner[1:] == (None,):
        # The months from 01 to 07 are a range, and YAML reads those as they are meant.
        return misread and not re.fullmatch(r"0+[0-7]", word)
    if inner[1:] == ("choices", None):
        return misread
    if inner[1:2] == ("value",):
        # A fixed `no` is a flag, while NO is Norway.
        return inner[2:] in ((), (None,)) and (code or word == "NO")
    if inner[1:2] in (("low",), ("high",)):
        return bool(re.fullmatch(r"[+-]?0\d+", word))
    keys = [key for key in path if key is not None]
    return misread and bool(keys) and keys[0] != "tracking" and keys[-1] in ("", *_NAMING)


def _is_converted(node: yaml.ScalarNode) -> bool:
    """Whether a bare word would be read as anything but text. Hydra also takes 1e3 for a number."""
    return not node.tag.endswith(":str") or bool(
        re.fullmatch(r"[+-]?[\d.]+[eE][+-]?\d+", node.value)
    )
