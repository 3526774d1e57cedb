"""Finds, loads, pickles and hashes the code of a user's function.

The user's code is whatever lies outside the standard library, the installed packages and calib.
Workers need it as files or as a pickle. A resume needs its `fingerprint`, to refuse a model that
has changed.
"""

import ast
import functools
import hashlib
import importlib
import inspect
import io
import numbers
import random
import re
import site
import sys
import sysconfig
import traceback
import types
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePath
from typing import Any

import cloudpickle
import numpy as np

from calib.errors import InputError, suggest

_SIMPLE = (bytes, numbers.Number, str, PurePath, range, type(None))


_imported_at: dict[Path, int] = {}
"""When each file that a model's own has imported had last been edited."""


@cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(f"{folder}/" for folder in (*folders, Path(__file__).parents[1]))


def is_users(file: str | None, in_memory: bool = False) -> bool:
    """Whether code is the user's own. `in_memory` admits a notebook's, which has no file."""
    if not isinstance(file, str) or file.startswith((*_installed_folders(), "<frozen")):
        return False
    return in_memory or file.endswith(".py")


def load_function(reference: str, folder: Path | None = None) -> Callable[..., Any]:
    """Load the function that `path/file.py:name` or `package.module:name` refers to."""
    place, _, name = reference.rpartition(":")
    try:
        if place.endswith(".py"):
            module = _run_file((folder or Path()) / place)
        else:
            module = importlib.import_module(place)
    except (Exception, SystemExit) as error:
        cause = "".join(traceback.format_exception(error, limit=-1)[1:]).rstrip()
        raise InputError(f"Cannot load {reference}:\n{cause}") from None
    function = getattr(module, name, None)
    if not callable(function):
        offered = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{place} has no function {name!r}. {suggest(name, offered)}")
    return function  # type: ignore[no-any-return]


def _run_file(path: Path) -> types.ModuleType:
    """Run a file as a module, whose own folder it can import from."""
    _import_first_from(path.parent, keep=path.stem)
    # A module of that name that was imported in the usual way is left as it is.
    clashes = getattr(sys.modules.get(path.stem), "__spec__", None) is not None
    module = types.ModuleType(f"_user_{path.stem}" if clashes else path.stem)
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    before = set(sys.modules)
    # Compiled from source, as cached bytecode can miss an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    for name in sys.modules.keys() - before:
        if file := _users_file(sys.modules.get(name)):
            with suppress(OSError):
                _imported_at[file] = file.stat().st_mtime_ns
    return module


def import_from_project(references: Iterable[str], files: Sequence[Path]) -> None:
    """Have each `package.module:name` among these texts imported from the `files` that hold it."""
    for reference in references:
        if not (found := re.fullmatch(r"([\w.]+):\w+", reference)):
            continue
        parts = tuple(found[1].split("."))
        for file in files:
            module = file.parent if file.name == "__init__.py" else file.with_suffix("")
            if file.suffix == ".py" and module.parts[-len(parts) :] == parts:
                _import_first_from(module.parents[len(parts) - 1])


def _import_first_from(folder: Path, keep: str = "") -> None:
    """Put a folder first on the import path, and forget outdated namesakes of its modules.

    A copy of a project has modules of the same names as the original's, which may have been
    imported. A module may also have been edited since. The one named `keep` is left as it is.
    """
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    outdated = set()
    for name, module in list(sys.modules.items()):
        if name in (keep, "__main__") or not (file := _users_file(module)):
            continue
        stem = folder.joinpath(*name.split("."))
        for own in filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")):
            edited = own.stat().st_mtime_ns
            if own.resolve() != file.resolve() or _imported_at.get(file, edited) != edited:
                outdated.add(name.partition(".")[0])
    for name in [each for each in sys.modules if each.partition(".")[0] in outdated]:
        del sys.modules[name]


def _users_file(module: Any) -> Path | None:
    file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
    return Path(file) if file and is_users(file) else None


def source_file(function: Callable[..., Any]) -> Path | None:
    """The user's own file that defines a function, if there is one."""
    inner = getattr(function, "func", function)
    file = getattr(sys.modules.get(getattr(inner, "__module__", "")), "__file__", None)
    return Path(file).resolve() if file and is_users(file) and Path(file).is_file() else None


def reference_to(function: Callable[..., Any]) -> str:
    """Name a function for config.yaml. It is in angle brackets if it cannot be loaded again."""
    name = getattr(function, "__qualname__", type(function).__name__)
    module = sys.modules.get(getattr(function, "__module__", ""))
    if module is None or module.__name__ == "__main__" or getattr(module, name, 0) is not function:
        return f"<python function {name}>"
    file = source_file(function)
    return f"{file if file and '.' not in module.__name__ else module.__name__}:{name}"


def function_name(reference: str) -> str:
    """The bare name of the function that a config refers to.

    >>> [function_name(each) for each in ("/a/m.py:sir", "<python function f.<locals>.seir>")]
    ['sir', 'seir']
    """
    return reference.removesuffix(">").replace(":", " ").replace(".", " ").rpartition(" ")[2]


def imported_files(start: Path, roots: list[Path]) -> dict[str, Path]:
    """Find the user's files that `start` imports, directly or not, relative to their roots."""
    found: dict[str, Path] = {}
    waiting = [start]
    while waiting:
        for name in _imports(current := waiting.pop(), roots):
            stem = Path(*name.split("."))
            for root in [current.parent, *roots]:
                candidates = [stem / "__init__.py", stem.with_name(f"{stem.name}.py")]
                hits = [each for each in candidates if (root / each).is_file()]
                if hits:
                    if is_users(str(root / hits[0])) and root / hits[0] not in found.values():
                        found[hits[0].as_posix()] = root / hits[0]
                        waiting.append(root / hits[0])
                    break
    return found


def _imports(file: Path, roots: list[Path]) -> list[str]:
    """List every dotted name that a file's imports might load, with the packages above each."""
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


def pickled(function: Callable[..., Any]) -> bytes:
    """Pickle a function with the user's modules as they are in memory, with any changes."""
    modules = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, types.ModuleType)
        and name == vars(module).get("__name__") != "__main__"
        and is_users(vars(module).get("__file__"))
        and name not in cloudpickle.list_registry_pickle_by_value()
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _dumps(function)
    except Exception as error:
        obstacle = error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    by_reference = _dumps(function)
    warnings.warn(
        f"The model's module cannot be copied to the workers ({obstacle}), so they import it anew "
        "and miss any change that this script made to it. Pass such values as fixed parameters.",
        stacklevel=2,
    )
    return by_reference


def global_generator(place: int) -> Any:
    """NumPy's global generator if `place` is 0, or Python's if it is 1."""
    return (np.random.mtrand._rand, vars(random)["_inst"])[place]


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles the global generators by reference."""

    def reducer_override(self, value: Any) -> Any:
        # `from numpy.random import normal` holds the generator. A copy would escape seeding.
        for place in (0, 1):
            if value is global_generator(place):
                return global_generator, (place,)
        return super().reducer_override(value)


def definitions_in(value: Any) -> list[Any]:
    """Find one class or function from each user's module that a pickle of this would name."""
    found: dict[str, Any] = {}

    class Watcher(_Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, type | types.FunctionType) and value.__module__ != "__main__":
                found.setdefault(value.__module__, value)
            return super().reducer_override(value)

    # What cannot be pickled is refused when, and if, it has to travel.
    with suppress(Exception):
        Watcher(io.BytesIO()).dump(value)
    return [each for each in found.values() if source_file(each)]


def _dumps(function: Callable[..., Any]) -> bytes:
    _Pickler(file := io.BytesIO()).dump(function)
    return file.getvalue()


def fingerprint(value: Any) -> str:
    """Hash data, or a function's code with the data and the user's code that it refers to.

    The hash is the same in every process. Objects of installed packages count only by their type.
    Studies store it, so a change to what is hashed would stop them from resuming.

    >>> def times(factors): return lambda x: sum(x * each for each in factors)
    >>> fingerprint(times([1, 2])) == fingerprint(times([1, 2])) != fingerprint(times([1, 3]))
    True
    """
    digest = hashlib.sha256()
    for each in reachable(value):
        if isinstance(each, bytes):
            digest.update(each)
        elif isinstance(each, _SIMPLE):
            digest.update(f"{each!r};".encode(errors="replace"))
        elif isinstance(each, np.ndarray) and not each.dtype.hasobject:
            digest.update(each.tobytes())
        elif type(each).__module__.startswith("pandas") and hasattr(each, "to_csv"):
            digest.update(each.to_csv().encode(errors="replace"))
    return digest.hexdigest()


def reachable(value: Any) -> Iterator[Any]:
    """Yield a value and all that it refers to within the user's code, in a fixed order."""
    # Holding each object keeps its id from passing to another.
    seen: dict[int, Any] = {}
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if isinstance(value, _SIMPLE):
            yield value
        elif id(value) not in seen:
            seen[id(value)] = value
            yield value
            waiting += _referents(value)


def _referents(value: Any) -> list[Any]:
    """List what a value consists of, or refers to, as far as that can change a model's results."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple | list):
        return [len(value), *value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray):
        return [value.tolist()] if value.dtype.hasobject else [value.shape]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    owner = getattr(value, "__self__", None) if inspect.isroutine(value) else None
    if isinstance(owner, np.random.Generator | np.random.RandomState):
        return [value.__name__, owner]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        own = is_users(value.__code__.co_filename, in_memory=True)
        return _function_referents(value) if own else [value.__qualname__]
    kind = value if isinstance(value, type) else type(value)
    package = kind.__module__.partition(".")[0]
    if package == "numba" and hasattr(value, "py_func"):
        return [value.py_func]
    if package == "scipy" and hasattr(value, "dist"):
        return [value.dist.name, value.args, value.kwds, value.random_state]
    methods = [
        each
        for ancestor in kind.__mro__
        for each in vars(ancestor).values()
        if isinstance(each, types.FunctionType)
        and is_users(each.__code__.co_filename, in_memory=True)
    ]
    has_state = (methods or package == "types") and not isinstance(value, type)
    return [kind.__qualname__, *methods, getattr(value, "__dict__", None) if has_state else None]


def _function_referents(function: types.FunctionType) -> list[Any]:
    """List a function's code, its defaults, its closure and the globals that it names."""
    names = sorted(set(_names_in(function.__code__)))
    outer = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            outer.append(cell.cell_contents)
        except ValueError:
            continue
    for module in [each for each in outer if isinstance(each, types.ModuleType)]:
        if is_users(getattr(module, "__file__", None)):
            outer += [vars(module).get(name) for name in names]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *outer]


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
