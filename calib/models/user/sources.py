"""Finds, loads and fingerprints the code of a user's function."""

import ast
import hashlib
import importlib
import inspect
import site
import sys
import sysconfig
import types
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle

from calib.errors import InputError, suggest


@cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(f"{folder}/" for folder in (*folders, Path(__file__).parents[2]))


def _is_users(file: str | None) -> bool:
    return bool(file and file.endswith(".py") and not file.startswith(_installed_folders()))


def load_function(reference: str, folder: Path | None = None) -> Callable[..., Any]:
    """The function that `path/file.py:name` or `package.module:name` refers to."""
    place, _, name = reference.rpartition(":")
    if place.endswith(".py"):
        path = (folder or Path()) / place
        if str(path.parent) not in sys.path:
            sys.path.insert(0, str(path.parent))
        module = _run_file(path)
    else:
        try:
            module = importlib.import_module(place)
        except ModuleNotFoundError as error:
            raise InputError(f"Cannot import {reference}: {error}.") from None
    function = getattr(module, name, None)
    if not callable(function):
        offered = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{place} has no function {name!r}. {suggest(name, offered)}")
    return function  # type: ignore[no-any-return]


def _run_file(path: Path) -> types.ModuleType:
    held = sys.modules.get(path.stem)
    clashes = held is not None and not _is_users(getattr(held, "__file__", None))
    module = types.ModuleType(f"_user_{path.stem}" if clashes else path.stem)
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # Compiled from source, as cached bytecode can miss an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def source_file(function: Callable[..., Any]) -> Path | None:
    """The user's own file that defines a function, if there is one."""
    inner = getattr(function, "func", function)
    file = getattr(sys.modules.get(getattr(inner, "__module__", "")), "__file__", None)
    return Path(file).resolve() if file and _is_users(file) and Path(file).is_file() else None


def reference_to(function: Callable[..., Any]) -> str:
    """How config.yaml names a function: in angle brackets if it cannot be found again."""
    name = getattr(function, "__qualname__", type(function).__name__)
    module = sys.modules.get(getattr(function, "__module__", ""))
    if module is None or module.__name__ == "__main__" or getattr(module, name, 0) is not function:
        return f"<python function {name}>"
    file = source_file(function)
    return f"{file if file and '.' not in module.__name__ else module.__name__}:{name}"


def imported_files(start: Path, roots: list[Path]) -> dict[str, Path]:
    """The user's own files that `start` imports, directly or not, by path from their root."""
    found: dict[str, Path] = {}
    waiting = [start]
    while waiting:
        for name in _imports(current := waiting.pop(), roots):
            stem = Path(*name.split("."))
            for root in [current.parent, *roots]:
                candidates = [stem / "__init__.py", stem.with_name(f"{stem.name}.py")]
                hits = [each for each in candidates if (root / each).is_file()]
                if hits and _is_users(str(root / hits[0])):
                    if root / hits[0] not in found.values():
                        found[hits[0].as_posix()] = root / hits[0]
                        waiting.append(root / hits[0])
                    break
    return found


def _imports(file: Path, roots: list[Path]) -> list[str]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return []
    root = next((each for each in roots if file.is_relative_to(each)), file.parent)
    package = file.parent.relative_to(root).parts
    names: list[list[str]] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) - node.level + 1] if node.level else ()
            base = [*above, *(node.module.split(".") if node.module else ())]
            names += [[*base, alias.name] for alias in node.names]
    return [".".join(parts[:end]) for parts in names for end in range(1, len(parts) + 1)]


def fingerprint(function: Callable[..., Any]) -> str:
    """A hash of a function's code, and of the plain values and functions that it refers to."""
    digest = hashlib.sha256()
    seen: set[int] = set()

    def add(value: Any) -> None:
        value = getattr(value, "py_func", value)
        if isinstance(value, int | float | str | bytes | None):
            digest.update(repr(value).encode())
        elif id(value) in seen:
            return
        elif isinstance(value, tuple):
            for each in value:
                add(each)
        elif isinstance(value, types.CodeType):
            digest.update(value.co_code)
            add((value.co_consts, value.co_names))
        elif inspect.isfunction(value) and not value.__code__.co_filename.startswith(
            _installed_folders()
        ):
            seen.add(id(value))
            outer = inspect.getclosurevars(value)
            add((value.__code__, value.__defaults__))
            add((*outer.nonlocals.values(), *outer.globals.values()))
        elif hasattr(value, "func") and hasattr(value, "keywords"):
            add((value.func, value.args, tuple(value.keywords.items())))
        elif hasattr(value, "tobytes") and str(getattr(value, "dtype", "")) != "object":
            digest.update(value.tobytes())

    add(function if inspect.isroutine(function) or hasattr(function, "func") else function.__call__)  # type: ignore[operator]
    add(function)
    return digest.hexdigest()


def pickled(function: Callable[..., Any]) -> bytes:
    """A function as it is in memory now, so that a worker need not import the user's module."""
    module = sys.modules.get(getattr(function, "__module__", ""))
    if module and source_file(function) and module.__name__ != "__main__":
        cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(function))
        except Exception:
            pass  # The module holds something like a lock, which importing it will make anew.
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    return bytes(cloudpickle.dumps(function))
