"""The settings by which a config or a Python call describes a user's model.

Each class's `load` finds the model's files, and gives a `Blueprint` whose model a worker can run.
"""

import os
import shlex
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import PositiveFloat, PositiveInt

from calib.errors import InputError
from calib.files import files_in
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.problem.model import Call
from calib.settings import InputPath, portable_path, resolve_path
from calib.user_models import sources
from calib.user_models.command import EXCHANGED, CommandModel
from calib.user_models.function import FunctionModel
from calib.user_models.resident import R_WORKER, ResidentModel, sourced_files
from calib.user_models.sources import fingerprint

_SUFFIXES = (".py", ".R", ".r")


_BLOCK = 2000
"""The default limit on the parameter sets in one vectorised call."""
_COMMAND_SECONDS = 3600.0
"""A command's default time limit, so that one which waits for input cannot hang a study for ever.
"""


def _is_r(function: Any) -> bool:
    return isinstance(function, str) and function.rpartition(":")[0].endswith((".R", ".r"))


def _validate_function(given: Any, info: pydantic.ValidationInfo) -> Any:
    """Accept a function, or a reference to one, whose path is made absolute."""
    if callable(given):
        return given
    if isinstance(given, str) and given.startswith("<"):
        raise ValueError(
            f"{given} lived in a script or notebook. Pass it again from Python, as in "
            "calib.resume(out, model)"
        )
    place, _, name = str(given).rpartition(":")
    if not place or not (name.replace(".", "_") if _is_r(given) else name).isidentifier():
        raise ValueError(
            f"expected a function, written as model.py:simulate or model.R:simulate, but found "
            f"{given!r}"
        )
    if not place.endswith(_SUFFIXES):
        return given
    path = resolve_path(place, info.context and (lambda _: info.context(given)))
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return f"{path}:{name}"


def _serialise_function(function: Callable[..., Any] | str) -> str:
    """Write the reference that config.yaml records for a function."""
    reference = function if isinstance(function, str) else sources.reference_to(function)
    place, _, name = reference.rpartition(":")
    return f"{portable_path(Path(place))}:{name}" if place.endswith(_SUFFIXES) else reference


UserFunction = Annotated[
    Callable[..., Any] | str,
    pydantic.PlainValidator(_validate_function),
    pydantic.PlainSerializer(_serialise_function),
]
"""A function, or a reference to one: `file.py:name`, `file.R:name` or `package.module:name`."""


def code_files(function: Callable[..., Any] | str) -> dict[str, Path]:
    """Find the file that holds a function, and the user's files that it imports, by import path."""
    if _is_r(function):
        raise InputError(f"{function}: only the model can be an R function. Write this in Python.")
    if isinstance(function, str):
        place = function.rpartition(":")[0]
        file = Path(place) if place.endswith(".py") else None
        roots = [file.parent] if file else []
        file = file or sources.source_file(sources.load_function(function))
    else:
        file, roots = sources.source_file(function), []
    if file is None:
        return {}
    roots += [Path(entry).resolve() for entry in sys.path]
    root = next((each for each in roots if file.is_relative_to(each)), file.parent)
    return {file.relative_to(root).as_posix(): file} | sources.imported_files(file, roots)


def _located(
    function: Callable[..., Any] | str, folder: Path | None
) -> tuple[Callable[..., Any] | str, Path | None, dict[str, Path]]:
    """Make a function's reference and its files relative to a folder, by default its own."""
    code = code_files(function)
    if not (isinstance(function, str) and function.rpartition(":")[0].endswith(".py")):
        return function, folder, code
    home = Path(function.rpartition(":")[0]).parent
    if not home.is_relative_to(folder := folder or home):
        raise InputError(f"model.folder must hold the function's file, but is {folder}.")
    files = {(home.relative_to(folder) / name).as_posix(): file for name, file in code.items()}
    return str(Path(function).relative_to(folder)), folder, files


class _UserSettings(ModelSettings):
    """The settings that functions and commands share."""

    files: list[str] = pydantic.Field(default_factory=list)
    """Data that the model reads: files, folders or patterns, from the model's folder."""
    noisy: bool = True
    """Whether the outputs depend on the seed."""
    size: str | None = None
    """The fixed parameter that trades noise for time, such as the number of people."""

    def _data_files(self, folder: Path) -> dict[str, Path]:
        """Find the files that `files` names, by their paths from `folder`."""
        found: dict[str, Path] = {}
        for pattern in self.files:
            if Path(pattern).is_absolute() or ".." in Path(pattern).parts:
                raise InputError(
                    f"model.files: {pattern!r} must lie within {folder}."
                    f" Set model.folder to a folder that holds both it and the model."
                )
            try:
                matches = (
                    [folder / pattern] if (folder / pattern).exists() else [*folder.glob(pattern)]
                )
            except ValueError as error:
                raise InputError(f"model.files: {pattern!r}: {error}.") from None
            if not matches:
                raise InputError(f"model.files: nothing in {folder} matches {pattern!r}.")
            for match in sorted(matches):
                found |= {file.relative_to(folder).as_posix(): file for file in files_in(match)}
        return found


class Function(_UserSettings):
    """A Python or R function as a model.

    A plain one maps a dict of parameters and a generator to a dict of outputs. A `vectorized`
    one gets and gives arrays in those dicts. A `matrix` one, which numba can compile, gets an
    array (parameter set, parameter) and gives an array (parameter set, target).
    """

    function: UserFunction
    """The function, or a reference to it such as model.py:simulate or model.R:simulate."""
    folder: InputPath | None = None
    """Where it runs and finds its `files`; by default, the folder of its own file."""
    vectorized: bool = False
    """Whether it takes and gives arrays, with an element for each parameter set."""
    matrix: bool = False
    """Whether it takes and gives one two-dimensional array."""
    block: PositiveInt = _BLOCK
    """The most parameter sets in one vectorised call."""
    timeout: PositiveFloat | None = None
    """The most seconds that one call may take."""
    jacobian: UserFunction | None = None
    """A function of one parameter set that gives the outputs' derivatives: by output and then by
    parameter, or as a matrix.
    """

    def __init__(
        self,
        function: Callable[..., Any] | str,
        *,
        folder: str | os.PathLike[str] | None = None,
        files: Sequence[str] = (),
        noisy: bool = True,
        size: str | None = None,
        vectorized: bool = False,
        matrix: bool = False,
        block: int = _BLOCK,
        timeout: float | None = None,
        jacobian: Callable[..., Any] | str | None = None,
    ) -> None:
        settings: dict[str, Any] = {
            "function": function,
            "folder": folder,
            "files": files,
            "noisy": noisy,
            "size": size,
            "vectorized": vectorized,
            "matrix": matrix,
            "block": block,
            "timeout": timeout,
            "jacobian": jacobian,
        }
        super().__init__(**settings)

    # Validation goes on without this constructor, which would drop the origin of paths.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def load(self, seed: int) -> Blueprint:
        """Find the function's files, and describe the model to a study."""
        if self.jacobian and (_is_r(self.function) or _is_r(self.jacobian)):
            raise InputError("model.jacobian is for a model and a Jacobian in Python.")
        if _is_r(self.function):
            return self._load_r()
        function, folder, code = _located(self.function, self.folder)
        jacobian, jacobian_code = None, dict[str, Path]()
        if self.jacobian:
            jacobian, folder, jacobian_code = _located(self.jacobian, folder)
        data = self._data_files(folder or Path.cwd())
        model = FunctionModel(
            function=function,
            folder=folder,
            files=code | jacobian_code | data,
            noisy=self.noisy,
            size=None,
            size_parameter=self.size,
            block=self.block if self.vectorized or self.matrix else None,
            timeout=self.timeout,
            matrix=self.matrix,
            jacobian=jacobian,
        )
        if not callable(function):
            return Blueprint(model, inputs=[*code.values(), *data.values()])
        inputs = [*code.values(), *data.values()]
        if code and sources.reference_to(function).startswith("<"):
            # The script that holds the function is no input, since it is edited to resume a study.
            del inputs[0]
        return Blueprint(model, inputs=inputs, fingerprint=fingerprint(function))

    def _load_r(self) -> Blueprint:
        place, _, name = str(self.function).rpartition(":")
        script = Path(place)
        folder = self.folder or script.parent
        if not script.is_relative_to(folder):
            raise InputError(f"model.folder must hold the function's file, but is {folder}.")
        if self.matrix:
            raise InputError("model.matrix is for Python. An R function can be `vectorized`.")
        read = sourced_files(script, folder) | self._data_files(folder)
        model = ResidentModel(
            arguments=("Rscript", R_WORKER, f"./{script.relative_to(folder)}", name),
            folder=folder,
            files={name: file for name, file in read.items() if file.is_relative_to(folder)},
            noisy=self.noisy,
            size=None,
            size_parameter=self.size,
            block=self.block if self.vectorized else None,
            seconds=self.timeout,
        )
        return Blueprint(model, inputs=[*read.values()])


class Command(_UserSettings):
    """A program as a model. It runs without a shell, in a scratch folder of its own."""

    command: list[str] = pydantic.Field(min_length=1)
    """The program and its arguments, as a list of words or as one line."""
    folder: InputPath = pydantic.Field(default_factory=Path.cwd)
    """Where its files are; by default, the folder of the first file that the command names."""
    timeout: PositiveFloat = _COMMAND_SECONDS
    """The most seconds that one run may take."""
    resident: bool = False
    """Whether it starts once, in `folder`, and then speaks docs/reference/protocol.md."""

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]] | str,
        *,
        folder: str | os.PathLike[str] | None = None,
        files: Sequence[str] = (),
        noisy: bool = True,
        size: str | None = None,
        timeout: float = _COMMAND_SECONDS,
        resident: bool = False,
    ) -> None:
        settings: dict[str, Any] = {
            "command": command,
            "files": files,
            "noisy": noisy,
            "size": size,
            "timeout": timeout,
            "resident": resident,
        }
        if folder is not None:
            settings["folder"] = folder
        super().__init__(**settings)

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @pydantic.model_validator(mode="before")
    @classmethod
    def _split_and_locate(cls, given: Any, info: pydantic.ValidationInfo) -> Any:
        """Split a command into words. Without a `folder`, use that of its first file."""
        if not isinstance(given, dict) or not (command := given.get("command")):
            return given
        if not isinstance(command, str | list | tuple):
            raise ValueError(f"command must be a list of words, but is {command!r}")
        written = command if isinstance(command, str) else str(command[-1])
        words = shlex.split(command) if isinstance(command, str) else [*map(str, command)]
        if "folder" in given:
            return {**given, "command": words}
        base = info.context(written) if info.context else Path.cwd()
        scripts = _scripts(words, base)
        folder = next(iter(scripts.values())).parent if scripts else base
        for place, path in scripts.items():
            # Without "./", the program itself would be looked for on the PATH.
            words[place] = ("" if place else "./") + os.path.relpath(path, folder)
        return {**given, "folder": folder, "command": words}

    def load(self, seed: int) -> Blueprint:
        """Find the command's files, and describe the model to a study."""
        scripts = _scripts(self.command, self.folder)
        linked = {
            place: path.relative_to(self.folder).as_posix()
            for place, path in scripts.items()
            if path.is_relative_to(self.folder)
        }
        arguments = [str(scripts.get(place, word)) for place, word in enumerate(self.command)]
        # Files left by a trial run by hand must not stand in for each evaluation's own.
        listed = self._data_files(self.folder).items()
        data = {name: file for name, file in listed if name not in EXCHANGED}
        files = {relative: self.folder / relative for relative in linked.values()} | data
        inputs = [*scripts.values(), *data.values()]
        if self.resident:
            words = (
                f"./{linked[at]}" if at in linked else each for at, each in enumerate(arguments)
            )
            resident = ResidentModel(
                arguments=tuple(words),
                folder=self.folder,
                files=files,
                noisy=self.noisy,
                size=None,
                size_parameter=self.size,
                block=None,
                seconds=self.timeout,
            )
            return Blueprint(resident, inputs=inputs)
        model = CommandModel(
            arguments=tuple(arguments),
            folder=self.folder,
            linked=linked,
            copied=tuple(data),
            files=files,
            noisy=self.noisy,
            size=None,
            size_parameter=self.size,
            seconds=self.timeout,
        )
        return Blueprint(model, inputs=inputs)


def _scripts(words: list[str], folder: Path) -> dict[int, Path]:
    """Find the words of a command that name a file of the user's, by position."""
    program = words[0] if words else ""
    is_installed = os.path.isabs(program) or (os.sep not in program and shutil.which(program))
    return {
        place: (folder / word).resolve()
        for place, word in enumerate(words)
        if os.path.isfile(folder / word)
        and os.path.normpath(word) not in EXCHANGED
        and not (place == 0 and is_installed)
    }


class External(ModelSettings):
    """A model that the user runs, as under a job array or in licensed software.

    The study lists the runs that it needs in to_run.csv, and `calib tell` takes their results.
    """

    external: Literal[True] = True
    """Marks the model as one that calib does not run."""
    noisy: bool = True
    """Whether the outputs depend on the seed."""

    def load(self, seed: int) -> Blueprint:
        """Describe the model to a study."""
        return Blueprint(_ExternalModel(self.noisy))


@dataclass(frozen=True)
class _ExternalModel:
    """Implements `UserModel`, for a model that calib cannot call."""

    noisy: bool
    external: bool = True
    size: None = None
    size_parameter: None = None
    block: None = None
    timeout: None = None
    files: Mapping[str, Path] = field(default_factory=dict)

    def prepare(self, copies: Path | None) -> Call:
        raise InputError("The model is external, so calib cannot run it.")
