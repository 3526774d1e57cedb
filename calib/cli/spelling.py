"""Keeps names, labels and choices as they are typed.

YAML 1.1, which Hydra reads, makes truth values of `on` and `NO`, and numbers of `1:30` and `010`.
"""

import re
from collections.abc import Iterator

import yaml

_TRUTH_WORD = re.compile(r"(?i:yes|no|on|off)")
_CODE = re.compile(r"[+-]?(?:\d[\d_]*(?::[0-5]?\d)+(?:\.\d*)?|0[\dxb_][\da-fA-F_]*|\d+(?:_+\d+)+)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:_\d{3})+")
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d*[1-9]|\.0)?")
_NAMING = (
    *("name", "experiment", "about", "free", "fit", "keys", "derive", "using", "parameter"),
    *("target", "previous"),
)
"""The keys whose values are names."""
_Path = tuple[str | None, ...]
"""The keys above a value, with None for a place in a list."""


def quoted(text: str) -> str:
    """A config with quotes round each word that YAML would turn into something else."""
    flags = doubtful_choices(text)
    words = {
        (node.end_mark.index, node.value)
        for node, path in _plain(text)
        if _is_text(node, path) and not (path[-1:] == (None,) and _owner(path) in flags)
    }
    for end, word in sorted(words, reverse=True):
        text = text[: end - len(word)] + "'" + word.replace("'", "''") + "'" + text[end:]
    return text


def doubtful_choices(text: str) -> list[str]:
    """The parameters whose choices are all a bare yes, no, on or off, and so stay flags."""
    words: dict[str, list[str]] = {}
    for node, path in _plain(text):
        if (inner := _in_parameter(path))[1:] in ((None,), ("choices", None)):
            words.setdefault(str(inner[0]), []).append(node.value)
    return [name for name, own in words.items() if own[1:] and all(map(_TRUTH_WORD.fullmatch, own))]


def _plain(text: str) -> Iterator[tuple[yaml.ScalarNode, _Path]]:
    """Each value that has no quotes or tag. A key's path ends with an empty one."""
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
    return path[path.index("parameters") + 1 :] if "parameters" in path else ()


def _owner(path: _Path) -> str | None:
    """The parameter that a value belongs to."""
    return next(iter(_in_parameter(path)), None)


def _is_text(node: yaml.ScalarNode, path: _Path) -> bool:
    word, inner = node.value, _in_parameter(path)
    code = bool(_CODE.fullmatch(word)) and not _THOUSANDS.fullmatch(word)
    misread = code or bool(_TRUTH_WORD.fullmatch(word))
    if inner[1:] == ("index", None) or (inner and inner[-1] == "" and inner[1:2] != ("value",)):
        return word != "<<" and not _PLAIN_NUMBER.fullmatch(word) and _changes(node)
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


def _changes(node: yaml.ScalarNode) -> bool:
    """Hydra also takes 1e3 for a number."""
    return not node.tag.endswith(":str") or bool(
        re.fullmatch(r"[+-]?[\d.]+[eE][+-]?\d+", node.value)
    )
