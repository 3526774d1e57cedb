"""Reads the command line, and turns errors into messages and exit statuses."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from calib.errors import CalibError, InputError, suggest, without_credentials

_USAGE = """\
calib fits simulation models to data.

  calib experiment=NAME [key=value ...]   run a study
  calib -m experiment=NAME key=a,b ...    run every combination, then compare the runs
  calib --config FILE [key=value ...]     run a stored config.yaml again
  calib list                              name the experiments and strategies
  calib init DIR                          write a small study to start from
      [--example sick_sicker]             or the files of the tutorial
      [--example cluster]                 or the recipes for Slurm and Kubernetes
  calib schema [--out FILE]               the JSON Schema by which an editor completes a config
  calib check experiment=NAME ...         validate a study, and estimate its cost
  calib resume OUT [budget=N ...]         go on with a study
  calib tell OUT FILE ...                 give a study the results of its external model
  calib predict OUT [draws=N ...]         run scenarios over a study's calibrated sets
      [experiment=NAME | --config FILE]   take the key `predict` from there
  calib compare OUT ... | EXPERIMENT      compare runs, from folders or from MLflow
      [repeats=N] [out=DIR]               new simulations per best set; the page's folder
  calib report OUT [tracking.uri=URI]     redraw a report, and log the study to MLflow
  calib ui [--port N] [--uri URI]         serve the MLflow UI on 127.0.0.1

Common keys:
  strategy=NAME  strategy.SETTING=VALUE  budget=N  seed=N  time_limit=SECONDS  out=DIR
  model.SETTING=VALUE  backend=local|ray  backend.workers=N  backend.address=ADDRESS
  tracking=mlflow|off  tracking.uri=URI

Options of a run or a check:
  --config-dir DIR   search this folder for configs, before ./conf and the shipped ones
  --cfg              print the resolved config, and stop

Exit status: 0 finished, 2 bad input, 130 interrupted, 1 anything else.
"""

# Each verb's module is imported only when it is used, which keeps --help and list quick.
_VERBS = {
    "run": "calib.cli.run:run",
    "check": "calib.cli.check:check",
    "list": "calib.cli.starter:list_names",
    "init": "calib.cli.starter:init",
    "schema": "calib.cli.starter:schema",
    "resume": "calib.cli.stored:resume",
    "tell": "calib.cli.stored:tell",
    "predict": "calib.cli.stored:predict",
    "report": "calib.cli.stored:report",
    "compare": "calib.cli.compare:compare",
    "ui": "calib.cli.ui:serve",
}


_RAISING = ("strict", "surrogateescape")
"""The ways of encoding that raise an error at a character which the encoding lacks."""


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are calib's own, and so do not end the process."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}. See calib --help.")


def _parser(verb: str) -> _Parser:
    parser = _Parser(f"calib {verb}".removesuffix(" run"), add_help=False, allow_abbrev=False)
    if verb in ("init", "resume", "tell", "predict", "report"):
        parser.add_argument("folder", type=Path)
    if verb in ("run", "check", "resume", "tell", "predict", "report", "compare"):
        parser.add_argument("words", nargs="*", default=[])
    if verb in ("run", "check", "list", "predict"):
        parser.add_argument("--config-dir", "-cd", type=Path)
    if verb in ("run", "check", "predict"):
        parser.add_argument("--config", type=Path)
    if verb in ("run", "check"):
        parser.add_argument("--cfg", action="store_true")
    if verb == "run":
        parser.add_argument("-m", "--multirun", action="store_true")
    if verb == "init":
        parser.add_argument("--example", default="starter")
    if verb == "schema":
        parser.add_argument("--out", type=Path)
    if verb == "ui":
        parser.add_argument("--port", type=int)
        parser.add_argument("--uri")
    return parser


def _dispatch(words: list[str], own_process: bool) -> int:
    """Call a verb's function. `own_process` is false when another program calls `main`."""
    if not words or {"-h", "--help"} & set(words) or words == ["help"]:
        print(_USAGE, end="")
        return 0
    if words == ["--version"]:
        print("calib", importlib.import_module("importlib.metadata").version("calib"))
        return 0
    verb = "run" if "=" in words[0] or words[0].startswith(("-", "~")) else words.pop(0)
    if verb not in _VERBS:
        raise InputError(
            f"Unknown command {verb!r}. {suggest(verb, _VERBS)} A study runs with experiment=NAME."
        )
    options = _parser(verb).parse_intermixed_args(words)
    if own_process and verb == "run" and not {"tracking=off", "--cfg"} & set(words):
        # MLflow then loads in its own process, while this one loads the rest of calib.
        importlib.import_module("calib.tracking.process").start_early()
    module, _, name = _VERBS[verb].partition(":")
    return int(getattr(importlib.import_module(module), name)(**vars(options)) or 0)


def print_error(error: CalibError, prefix: str = "") -> int:
    """Print an error, and give its exit status."""
    print(without_credentials(f"{prefix}Error: {error}"), file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1


def main(words: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in `sys.argv`, and give its exit status."""
    # The matrices of a search are small, and BLAS threads would compete with the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if words is None:
        # Imports and plots make a million lasting objects. By default, Python would search them for
        # cycles again and again, and once more at the exit, which takes a quarter of a short run.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # A console may lack the letters of a user's names, which is no reason to fail.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in _RAISING:
            stream.reconfigure(errors="backslashreplace")
    # `python -m calib` can import a user's modules from the current folder; so must `calib`.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return _dispatch(list(sys.argv[1:] if words is None else words), words is None)
    except CalibError as error:
        return print_error(error)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
