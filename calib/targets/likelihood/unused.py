"""Warnings about what is said of the targets' errors, and then plays no part in the fit."""

from collections import defaultdict

import numpy as np

from calib.errors import listed
from calib.targets.distances import Distance
from calib.targets.likelihood.families import FAMILIES
from calib.targets.likelihood.likelihood import Likelihood


def unused_errors(distance: Distance, strategy: str) -> list[str]:
    """Warn of errors or intervals that a strategy ignores, since it goes by this distance alone."""
    targets = distance.targets
    given = (targets.weights > 0) & ~np.isnan(targets.standard_errors)
    if distance.likelihood or distance.name == "standard_error" or not given.any():
        return []
    what = "interval" if np.isnan(targets.se[given]).all() else "standard error (`se`)"
    return [
        f"The {what} of {listed(targets.named(given), 3)} is not used: {strategy} fits by "
        f"distance={distance.name}, which ignores it. To count it as the data's uncertainty, give "
        "likelihood=normal. To only scale the misses by it, give distance=standard_error."
    ]


def unused_distance(name: str, strategy: str) -> list[str]:
    """Warn of a named distance that a strategy ignores, since it goes by the likelihood."""
    text = f"distance={name} is not used: {strategy} fits by the likelihood."
    return [] if name == "standard_error" else [text]


def unused_details(likelihood: Likelihood) -> list[str]:
    """Warnings about details that the targets' own families have no use for."""
    targets, unused = likelihood.targets, defaultdict(list)
    families = {place: term for term in likelihood.terms for place in term.columns.tolist()}
    for place in np.flatnonzero(targets.weights).tolist():
        name, term = targets.names[place], families.get(place)
        given = targets.statements.get(name, {}).keys() & {"log_sd", "dispersion", "df", "n"}
        if likelihood.stated and not np.isnan(targets.se[place]):
            given.add("se")
        if term and term.root is None:
            # Beside a likelihood, `n` may only say how large the sample was.
            given -= {"n", FAMILIES[term.name].scale, FAMILIES[term.name].size}
        elif term or likelihood.function:
            given -= {"n"}
        for detail in sorted(given):
            unused[detail, term.name if term else ""].append(name)
    return [
        f"The `{detail}` of {listed(names, 3)} is not used"
        + (f" by the {family} likelihood." if family else ".")
        + ("" if likelihood.stated else " Name a `likelihood` that takes it.")
        for (detail, family), names in unused.items()
    ]
