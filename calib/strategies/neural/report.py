"""What the report shows of a learned likelihood: its checks, and the narrowing by round."""

from typing import Any

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.inference.surrogate.report import narrowing
from calib.inference.tempering import TemperedSample
from calib.problem.checks import Check
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table, counted
from calib.stats.weighted import normalised
from calib.strategies.neural.likelihood import LearnedLikelihood
from calib.strategies.neural.networks import MEMBERS
from calib.strategies.neural.rounds import Rounds
from calib.strategies.neural.validation import LEVEL, HeldOut, Novelty

_MOST_LINES, _MOST_PANELS, _BINS = 6, 8, 24


def check_novelty(rounds: Rounds, novelty: Novelty) -> Check:
    """Check that the data are like the runs that the networks learned from."""
    how = "each may be usual alone, but no run has them together"
    if len(novelty.outputs):
        how = f"no run comes near {_named(rounds, novelty.outputs)}"
    return Check.either(
        "data_like_runs",
        not novelty,
        if_passed="The observed data are like the runs near the posterior.",
        if_failed=f"The observed data are unlike anything that the model gives: {how}. The "
        "networks must then extrapolate, so do not trust the posterior.",
        remedy="Check the units and the priors, and give the targets an `se` if they have errors "
        "that the model lacks.",
    )


def describe(
    rounds: Rounds,
    learned: LearnedLikelihood,
    sample: TemperedSample,
    shifts: Floats,
    held_out: HeldOut,
    checks: int,
) -> Findings:
    """The findings. `shifts` are the networks' disagreement, and `checks` the confirming runs."""
    names, coverage = sample.space.names, held_out.coverage()
    headline = (
        f"The posterior's {len(sample.points):,} draws come from a likelihood that {MEMBERS} "
        f"networks learned from {len(learned.rows):,} runs near it."
    )
    if checks:
        headline += f" The last {checks:,} runs were made at its draws, to check it."
    text = (
        f"Each network held out a share of the runs. {len(held_out.ranks):,} of those were taken "
        "for data, to see how often the network's intervals hold their true parameters. The "
        "disagreement is the error that the spread of their posterior means implies. More runs "
        "reduce it."
    )
    columns: dict[str, Any] = {
        "Parameter": names,
        "Posterior sd": sample.points.std(axis=0),
        "Disagreement, in those sds": np.round(shifts, 3),
        f"Held-out coverage of {LEVEL:.0%} intervals (%)": np.round(100 * coverage),
    }
    caption = "Below the diagonal, intervals are too narrow."
    chart = Chart(
        "neural_coverage", "Intervals on held-out runs", [_coverage(held_out, names)], caption, 2
    )
    content: list[str | Chart | Table] = [
        *_outputs(rounds, learned),
        text,
        Table("Checks", columns),
        chart,
        _members(learned, sample, shifts),
    ]
    samples = [*(each.points for each in rounds.samples), sample.points]
    waves = narrowing(
        sample.space, samples, "Each wave is drawn wider than the posterior, which is the last bar."
    )
    sections = [
        Section("The learned likelihood", content),
        Section("The narrowing by wave", [waves]),
    ]
    return Findings({}, [headline], _unused(rounds), sections)


def _named(rounds: Rounds, places: Ints) -> str:
    return listed((rounds.search.problem.targets.names[at] for at in rounds.fitted[places]), 4)


def _outputs(rounds: Rounds, learned: LearnedLikelihood) -> list[str]:
    encoded, said = learned.encoded, []
    for view in encoded.views[-1:]:
        share = sum(each.share for each in learned.experts if each.view.summarised)
        if share:
            said.append(
                f"The {len(encoded.varying):,} outputs that vary were reduced to {view.used.sum()} "
                f"learned summaries, which make up {share:.0%} of the log-likelihood. What they "
                "lose widens the posterior."
            )
    if len(encoded.redundant) and any(not each.view.summarised for each in learned.experts):
        said.append(
            f"Left out, as other outputs determine them: {_named(rounds, encoded.redundant)}."
        )
    if len(constant := np.delete(np.arange(len(rounds.fitted)), encoded.varying)):
        said.append(
            f"Left out, as they do not vary near the posterior: {_named(rounds, constant)}."
        )
    if learned.success:
        said.append(
            "Some runs failed, or were of another kind than the data, as when an outbreak dies "
            "out. The likelihood includes the learned chance of neither."
        )
    return [" ".join(said)] if said else []


def _unused(rounds: Rounds) -> list[str]:
    unequal = np.ptp(rounds.search.problem.targets.weights[rounds.fitted]) > 0
    warning = "The targets' weights are not used: neural learns what each one tells."
    return [warning] if unequal else []


def _coverage(held_out: HeldOut, names: tuple[str, ...]) -> Panel:
    levels = np.linspace(0, 1, 21)
    curves = np.array([held_out.coverage(each) for each in levels.tolist()])
    marks = [Mark("line", [0, 1], [0, 1], label="right", colour="guide", dashed=True)]
    worst = np.sort(np.argsort(held_out.coverage(), kind="stable")[:_MOST_LINES])
    marks += [
        Mark("line", levels, curves[:, at], label=names[at], colour=colour)
        for colour, at in enumerate(worst)
    ]
    return Panel(marks, "", "the interval's level", "share of true values inside")


def _members(learned: LearnedLikelihood, sample: TemperedSample, shifts: Floats) -> Chart:
    gains = learned.members(sample.points) - learned.log_likelihood(sample.points)
    panels = []
    for at in np.sort(np.argsort(-shifts, kind="stable")[:_MOST_PANELS]):
        values, levels = sample.points[:, at], np.linspace(0.005, 0.995, 4 * _BINS)
        x = np.unique(np.quantile(values, levels, method="nearest"))
        below = values <= x[:, None]
        marks = [
            Mark("line", x, below @ normalised(each), label="one network", colour="guide")
            for each in gains
        ]
        marks.append(Mark("line", x, below.mean(axis=1), label="the posterior"))
        panels.append(Panel(marks, sample.space.names[at], y_label="cumulative probability"))
    return Chart(
        "neural_members",
        counted("The posterior by each network", len(panels), len(shifts)),
        panels,
        columns=min(max(len(panels), 2), 4),
    )
