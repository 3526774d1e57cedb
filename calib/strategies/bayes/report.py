"""The report's section on the rounds and the weights."""

import math

import numpy as np
from numpy.typing import ArrayLike

from calib.problem.findings import Chart, Mark, Panel, Section, Table
from calib.strategies.bayes.estimate import Estimate, Round
from calib.strategies.bayes.verdict import HEAVY_TAIL


def describe_rounds(rounds: list[Round], found: Estimate) -> Section:
    used = [each.used for each in rounds]
    powers = [each.power for each in rounds]
    yields = [each.size / each.simulated for each in rounds]
    tempered = [each for each in rounds if each.power]
    across = "Simulations so far"
    power = Mark("line", [each.used for each in tempered], [e.power for e in tempered], dots=True)
    ranks = np.arange(1, len(found.heaviest) + 1)
    panels = [
        Panel([power], "Power of the likelihood", across, y_log=True),
        Panel(
            [Mark("line", used, yields, dots=True)],
            "Effective draws per simulation",
            across,
            from_zero=True,
        ),
        Panel(
            [Mark("points", ranks, 100 * found.heaviest)],
            "The heaviest draws",
            "Rank",
            "Weight (%)",
            x_log=True,
            from_zero=True,
        ),
    ]
    caption = (
        "In a sound run the power reaches 1, the rounds after that yield about equally, and no "
        "draw holds more than a few percent of the weight."
    )
    text = (
        "Each round simulates where the rounds before it suggest, with the likelihood raised to a "
        "power that rises to 1. Draws are then weighted by their own full likelihood, so the "
        f"posterior is exact. They are worth {found.size:,.0f} independent ones, and the heaviest "
        f"holds {100 * found.heaviest[0]:.2g}% of the weight."
    )
    if math.isfinite(found.pareto_k):
        text += (
            f" Pareto k̂, the shape of the weights' tail, is {found.pareto_k:.2f}. Above "
            f"{HEAVY_TAIL} it is a fault, unless even the heaviest draws count for little."
        )
    columns: dict[str, ArrayLike] = {
        "Round": list(range(1, len(rounds) + 1)),
        across: used,
        "Power of the likelihood": powers,
        "Effective draws": [round(each.size) for each in rounds],
        "Share of the evidence (%)": np.round(100 * found.shares, 1),
    }
    shown = panels if tempered else panels[1:]
    chart = Chart("rounds", "Importance sampling by round", shown, caption, columns=3)
    return Section("Rounds and weights", [text, chart, Table("Rounds", columns)])
