"""Reads a table of people by region and age."""

from pathlib import Path

import numpy as np

from calib.arrays import Floats
from calib.errors import InputError, listed
from calib.models.metapop.records import read_records


def read_population(path: Path, regions: tuple[str, ...], ages: tuple[str, ...]) -> Floats:
    """Axes: region, age."""
    records = read_records(path, regions, ages, "population")
    people = records.arranged()[1][0, :, :-1]
    if gaps := [f"{regions[r]} {ages[a]}" for r, a in np.argwhere(np.isnan(people))]:
        raise InputError(f"{path} has no population for {listed(gaps)}. Add the missing numbers.")
    return people
