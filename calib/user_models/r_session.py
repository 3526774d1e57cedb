"""Recognises a model that runs in R, and asks R for its version and those of its packages."""

import re
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePath

_SECONDS = 60
"""The time allowed for R to answer. A project's .Rprofile may have to load a library first."""

_PACKAGE = r"[A-Za-z][A-Za-z0-9.]*"
_MENTION = re.compile(
    rf"""\b(?:library|require|p_load)\(([^()]*)\)|({_PACKAGE})::|["']({_PACKAGE})["']"""
)
"""A package may be loaded, stand before `::`, or be quoted in a list that is loaded in a loop."""

_ASK = "; ".join(
    [
        "known <- utils::installed.packages()",
        "known <- known[!duplicated(rownames(known)), , drop = FALSE]",
        "added <- rownames(known)[!known[, 'Priority'] %in% 'base']",
        "named <- intersect(readLines('stdin'), rownames(known))",
        "needed <- unlist(tools::package_dependencies(named, known, recursive = TRUE))",
        "used <- sort(union(named, intersect(needed, added)))",
        "found <- c(format(getRversion()), known[used, 'Version'])",
        "writeLines(c('', paste('version', c('R', sprintf('R/%s', used)), found)))",
    ]
)
"""R code that reads names, and prints a line for R and for each package among or below them."""


def runs_r(arguments: Sequence[str]) -> bool:
    """Whether a command starts R, directly or through another program.

    >>> runs_r(["conda", "run", "Rscript", "model"]), runs_r(["./model.R"]), runs_r(["sim", "R"])
    (True, True, False)
    """
    return (
        PurePath(arguments[0]).stem == "R"
        or any(PurePath(each).stem == "Rscript" for each in arguments)
        or any(each.endswith(".R") for each in arguments)
        or arguments[0].endswith(".r")
    )


def r_versions(arguments: Sequence[str], files: Iterable[Path], folder: Path) -> dict[str, str]:
    """Give the versions of R, of the packages that a model's files name, and of those they need.

    A package's key is such as "R/deSolve". The result is empty if this machine's R cannot be asked.
    """
    if PurePath(arguments[0]).stem in ("R", "Rscript"):
        program = str(PurePath(arguments[0]).with_stem("Rscript"))
    elif arguments[0].endswith((".R", ".r")):
        program = "Rscript"
    else:
        # A container or another environment has an R of its own.
        return {}
    scripts = [each for each in files if each.suffix in (".R", ".r")]
    code = [*arguments, *(each.read_text("utf-8", "replace") for each in scripts)]
    mentions = (" ".join(each) for text in code for each in _MENTION.findall(text))
    words = {word for each in mentions for word in re.findall(_PACKAGE, each)}
    try:
        done = subprocess.run(
            [program, "-e", _ASK],
            input="".join(f"{word}\n" for word in sorted(words)).encode(),
            capture_output=True,
            cwd=folder,
            timeout=_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):
        return {}
    return dict(re.findall(r"(?m)^version (\S+) (\S+)", done.stdout.decode(errors="replace")))
