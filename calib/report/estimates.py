"""Writes the estimates among a study's metrics as text."""

from collections.abc import Mapping
from typing import Any

from calib.report.page import as_text

POSTERIOR_ESTIMATES = "Posterior mean and 90% interval:"
"""Heads the estimates in a terminal, and begins the report's headline that has the same ones."""


def estimates_as_text(figures: Mapping[str, Any]) -> dict[str, str]:
    """Write each parameter's mean and 90% interval, its likeliest choice, or its best value.

    >>> estimates_as_text({"posterior_mean/a": 2.0, "posterior_q05/a": 1.0, "posterior_q95/a": 3.0})
    {'a': '2 (1 to 3)'}
    """
    texts, likeliest = {}, dict[str, float]()
    for key, value in figures.items():
        kind, _, name = key.partition("/")
        if kind == "best":
            texts[name] = as_text(value)
        elif kind == "posterior_mean":
            low, high = (as_text(figures[f"posterior_{end}/{name}"]) for end in ("q05", "q95"))
            texts[name] = f"{as_text(value)} ({low} to {high})"
        elif kind == "posterior_probability":
            name, _, choice = name.rpartition("/")
            if value > likeliest.get(name, 0):
                texts[name], likeliest[name] = f"{choice} ({value:.0%})", value
    return texts
