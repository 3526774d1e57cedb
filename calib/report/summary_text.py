"""Puts a study's summary into words: its first line, its estimates, and each warning once."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from calib.report.page import as_text

POSTERIOR_ESTIMATES = "Posterior mean and 90% interval:"
"""Heads the estimates in a terminal, and begins the report's headline that has the same ones."""


def interval_text(mean: float, low: float, high: float) -> str:
    """Write a mean and its interval, with enough digits to tell the ends apart.

    >>> interval_text(0.20061, 0.16732, 0.23874), interval_text(2020.5123, 2020.4011, 2020.6234)
    ('0.2006 (0.1673 to 0.2387)', '2020.51 (2020.4 to 2020.62)')
    """
    digits = 6
    if 0 < (width := high - low) < math.inf:
        digits = min(max(int(math.log10(max(abs(low), abs(high)) / width)) + 3, 4), 12)
    return "{} ({} to {})".format(*(as_text(float(each), digits) for each in (mean, low, high)))


def posterior_as_text(names: Iterable[str], metrics: Mapping[str, Any]) -> dict[str, str]:
    """Write the mean and 90% interval, or the likeliest choice, of each name that has one."""
    shares = {key: p for key, p in metrics.items() if key.startswith("posterior_probability/")}
    texts = {}
    for name in names:
        keys = [f"posterior_{figure}/{name}" for figure in ("mean", "q05", "q95")]
        stem = f"posterior_probability/{name}/"
        if keys[0] in metrics:
            figures = (math.nan if metrics[key] is None else metrics[key] for key in keys)
            texts[name] = interval_text(*figures)
        elif choices := [key for key in shares if key.startswith(stem)]:
            likeliest = max(choices, key=lambda key: shares[key])
            texts[name] = f"{likeliest.removeprefix(stem)} ({shares[likeliest]:.0%})"
    return texts


def opening(summary: Mapping[str, Any]) -> str:
    """Write the first line: what ran, how it ended, and what it cost."""
    state = "converged" if summary["converged"] else "did not converge"
    state += f", with distance {summary['best_distance']:.4g}"
    return (
        f"{summary['experiment']} by {summary['strategy']}: "
        f"{'finished' if summary['advice'] else state} after {summary['evaluations']:,} "
        f"simulations in {summary['search_seconds']:.1f} s."
    )


def warnings_once(summary: Mapping[str, Any]) -> list[str]:
    """A study's warnings and failed checks, without what another or the next step says again."""
    warnings, step = list(summary["warnings"]), summary.get("next_step", "")
    for record in (summary, *summary["stages"]):
        failures = [each for each in record["checks"] if not each["passed"]]
        # These two have warnings of their own, which say more.
        unsaid = [each for each in failures if each["code"] not in ("far_targets", "other_stages")]
        if failures and not unsaid:
            warnings = [text for text in warnings if not text.endswith(record["reason"])]
        messages = [each["message"] for each in unsaid]
        warnings += [each for each in messages if not any(each in text for text in warnings)]
        for remedy in (each["remedy"] for each in failures):
            if remedy and remedy in step:
                warnings = [text.replace(f" {remedy}", "") for text in warnings]
    return list(dict.fromkeys(warnings))
