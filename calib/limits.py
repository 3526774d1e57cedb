"""The limit on every input, which stops a wrong one before it fills the memory.

docs/reference/limits.md states each of them. They are far above what a study needs, and low enough
that a laptop survives the largest input that passes.
"""

from collections.abc import Mapping
from typing import Any

from calib.errors import InputError

# Configs and other documents.
TEXT_BYTES = 100_000_000
DEPTH = 50
"""Hydra needs a dozen of Python's 1,000 frames for each level."""
DOCUMENT_VALUES = 2_000_000
COMPOSED_VALUES = 100_000
"""Hydra makes an object of each value, and copies them all several times."""
ARGUMENT_VALUES = 20_000_000
SWEEP_RUNS = 10_000

# Parameters.
VECTOR_ELEMENTS = 100_000
PARAMETERS = 1_000_000
FREE_PARAMETERS = 10_000
"""Most strategies hold a matrix with a number for each pair of free parameters."""
EXPRESSION_CHARACTERS = 2000
EXPRESSION_DEPTH = 200
"""Python's parser allows no more brackets within each other."""

# A model's outputs.
OUTPUT_VALUES = 1_000_000
"""Each value of a run is a column of the ledger."""
OUTPUT_BYTES = 100_000_000
PRINTED_BYTES = 1_000_000_000
"""A command's log goes to the disk, and only its end is read."""
OUTPUT_CELLS = 5_000_000
"""The cells of a command's text include its keys, and each becomes a Python object."""

# Counts.
STRATEGY_COUNT = 10_000_000
GENERATION = 1_000_000
"""The points of a population or a batch are drawn at once, whatever the budget."""
SEARCHES = 100_000
"""Each start and each chain has a state of its own."""
DRAWN_VALUES = 100_000_000
"""The draws of a posterior or of a prediction, times their parameters."""
REPEATS = 1_000_000
WORKERS = 100_000
ROUNDS = 10_000
HORIZON = 1000
PREDICTION_RUNS = 10_000_000
"""An output's values in every run of every scenario are in memory at once."""
SCENARIOS = 10_000
THRESHOLDS = 1000

# Tables.
TABLE_BYTES = 1_000_000_000
WORKBOOK_BYTES = 200_000_000
WORKBOOK_CELLS = 5_000_000
ROWS = 20_000_000
COLUMNS = 16_384
"""This is a spreadsheet's own limit."""
CELLS = 200_000_000
CELL_CHARACTERS = 131_072
"""This is the limit of Python's `csv`."""
TITLE_ROWS = 100

_USUAL_FIX = "Check that it is the right file, and keep only what the study needs."
_CONTAINERS = (Mapping, list, tuple)


class OversizedInputError(InputError):
    """An input passes one of the limits."""


def check(name: object, found: float, most: int, unit: str, fix: str = _USUAL_FIX) -> None:
    """Refuse an input that has more than `most` of something."""
    if found > most:
        raise OversizedInputError(f"{name} is too large: the limit is {most:,} {unit}. {fix}")


def check_shape(name: object, rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    check(name, rows, ROWS, "rows")
    check(name, columns, COLUMNS, "columns")
    check(name, rows * columns, CELLS, "cells")


def too_deep(name: object) -> OversizedInputError:
    """Make the error for lists or mappings that lie too deep within each other."""
    return OversizedInputError(
        f"{name} is nested too deeply: the limit is {DEPTH} levels. Flatten it, and check that no "
        "part of it holds itself."
    )


def check_nested(name: str, given: Any, most: int) -> None:
    """Refuse lists and mappings that are too deep, hold themselves, or have over `most` values.

    A part that stands in several places counts in each, but is visited only once.

    >>> row = [0] * 10**5
    >>> check_nested("rates", [row] * 10**5, 10**6)
    Traceback (most recent call last):
    calib.limits.OversizedInputError: rates is too large: the limit is 1,000,000 values. Give fewer.
    """
    # Holding each part keeps its id from passing to another.
    measured: dict[int, tuple[int, int, Any]] = {}

    def measure(part: Any, level: int, where: str) -> tuple[int, int]:
        """Count a part's values and its levels."""
        if id(part) not in measured:
            if level > DEPTH:
                raise too_deep(where)
            count, height = len(part), 1
            check(where, count, most, "values", "Give fewer.")
            is_mapping = isinstance(part, Mapping)
            kinds = set(map(type, part.values() if is_mapping else part))
            if any(issubclass(kind, _CONTAINERS) for kind in kinds):
                for key, inner in part.items() if is_mapping else enumerate(part):
                    if isinstance(inner, _CONTAINERS):
                        # Two keys say where the fault is, and fifty would hide it.
                        place = f"{where}.{key}".lstrip(".") if is_mapping and level < 3 else where
                        values, levels = measure(inner, level + 1, place)
                        count, height = count + values, max(height, levels + 1)
            check(where or "The config", count, most, "values", "Give fewer.")
            measured[id(part)] = count, height, part
        count, height, _ = measured[id(part)]
        if level + height - 1 > DEPTH:
            raise too_deep(where)
        return count, height

    if isinstance(given, _CONTAINERS):
        measure(given, 1, name)
