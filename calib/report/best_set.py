"""The report's table of the best set."""

from collections.abc import Mapping
from typing import Any

from calib.problem.blueprint import Fit
from calib.problem.findings import Section, Table


def describe_best(fit: Fit, best: Mapping[str, Any]) -> Section:
    known = {each.name: each for stage in fit.stages for each in stage.problem.space.parameters}
    ranges = []
    for name in best:
        parameter = known[name]
        if parameter.expression:
            ranges.append(f"derived: {parameter.expression.text}")
        elif parameter.choices:
            ranges.append(", ".join(map(str, parameter.choices)))
        else:
            prior = parameter.prior
            ranges.append(f"{prior.low:g} to {prior.high:g}" if prior else "")
    columns = {"Parameter": list(best), "Best value": list(best.values()), "Range": ranges}
    title = "The emulator's proposal, not yet run" if fit.main.outcome.proposed else "The best set"
    return Section("Parameters", [Table(title, columns)])
