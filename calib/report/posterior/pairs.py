"""Finds what the data informed, alone or only in combination, and draws pair plots."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table, counted
from calib.report.posterior.sample import PriorAndPosterior
from calib.stats.weighted import weighted_covariance

_TRADE_OFF = 0.7
"""Two parameters trade off from this rank correlation, at which each explains half of the other."""
_FEWEST_TO_JUDGE = 30
"""With a smaller effective sample, nothing is said on what the data informed."""
_MOST_PAIRED = 5
_MOST_LISTED = 30
_MOST_IN_MATRIX = 30
_CLOUD = 1000
"""The number of draws in a scatter plot."""


@dataclass(frozen=True, eq=False)
class PriorToPosterior:
    """How the posterior differs from the prior, in terms that no change of scale affects."""

    gaps: Floats
    """Each column's Kolmogorov–Smirnov distance between its prior and its posterior."""
    narrowing: Floats
    """Each column's posterior spread over its prior spread, both in the prior's quantiles."""
    correlations: Floats
    """Rank correlations between free parameters. Choices have no order, and so get 0."""
    prior_correlations: Floats


def prior_to_posterior(sample: PriorAndPosterior) -> PriorToPosterior:
    """Compare the posterior with the prior, through ranks."""
    gaps, narrowing = np.zeros(len(sample.parameters)), np.ones(len(sample.parameters))
    ranks, prior_ranks = np.empty(sample.thinned.shape), np.empty(sample.prior.shape)
    for column in range(len(sample.parameters)):
        before, after = np.sort(sample.prior[:, column]), np.sort(sample.thinned[:, column])
        both = np.concatenate([before, after])
        gaps[column] = np.abs(_share_up_to(before, both) - _share_up_to(after, both)).max()
        ranks[:, column] = _ranks(after, sample.thinned[:, column])
        prior_ranks[:, column] = _ranks(before, sample.prior[:, column])
        if before[0] < before[-1]:
            narrowing[column] = _ranks(before, after).std() / prior_ranks[:, column].std()
    ordered = ~sample.space.categorical
    after, before = (
        _correlations(np.where(ordered, each[:, : len(ordered)], 0.0))
        for each in (ranks, prior_ranks)
    )
    return PriorToPosterior(gaps, narrowing, after, before)


def describe_pairs(sample: PriorAndPosterior, change: PriorToPosterior) -> Findings:
    """Report the parameters that the data did not inform, and the pairs that trade off."""
    pairs = _trade_offs(sample, change)
    uninformed = sample.names(_uninformed(sample, change, pairs))
    content: list[str | Chart | Table] = []
    headlines, metrics = [], {}
    if sample.effective_size < _FEWEST_TO_JUDGE:
        content.append("There are too few effective draws to tell what the data informed.")
    else:
        metrics = {"trade_offs": len(pairs), "uninformed_parameters": len(uninformed)}
        if uninformed:
            headlines.append(f"The data did not inform {listed(uninformed)}.")
            content.append(
                f"The posterior is close to the prior for {', '.join(uninformed)}. Each of these "
                "intervals restates an assumption; it is not a finding."
            )
        else:
            content.append("The data informed every parameter, alone or together with others.")
    if len(pairs):
        named = [" and ".join(sample.names(pair)) for pair in pairs]
        rest = f"; and {len(named) - 3} more pairs" if len(named) > 3 else ""
        headlines.append(f"These parameters trade off: {'; '.join(named[:3])}{rest}.")
        first, second = pairs[:_MOST_LISTED].T
        columns = {
            "Parameter": sample.names(first),
            "Trades off with": sample.names(second),
            "Rank correlation": change.correlations[first, second].round(2).tolist(),
        }
        content += [
            "When two parameters trade off, the data fix a combination of them better than "
            "either one. Use whole rows of posterior.csv, and never their separate intervals.",
            Table(counted("The main trade-offs", len(first), len(pairs)), columns),
        ]
    content += _charts(sample, change, pairs)
    return Findings(metrics, headlines, sections=[Section("What the data informed", content)])


def _share_up_to(ascending: Floats, values: Floats) -> Floats:
    """Evaluate the empirical distribution function of a sorted sample."""
    return np.searchsorted(ascending, values, side="right") / len(ascending)


def _ranks(ascending: Floats, values: Floats) -> Floats:
    """Rank values within a sorted sample, from 0 to 1. Ties share the middle of their ranks."""
    below = np.searchsorted(ascending, values, side="left") / len(ascending)
    return (below + _share_up_to(ascending, values)) / 2


def _correlations(values: Floats) -> Floats:
    """Return the columns' correlations. A constant column has 0 with every other."""
    covariance = weighted_covariance(values, np.ones(len(values)))
    spread = np.sqrt(np.diag(covariance))
    spread[spread == 0] = np.inf
    correlations = covariance / spread / spread[:, None]
    np.fill_diagonal(correlations, 1)
    return np.asarray(np.clip(correlations, -1, 1))


def _trade_offs(sample: PriorAndPosterior, change: PriorToPosterior) -> Ints:
    """Find the correlated pairs that neither chance nor the prior explains, most telling first."""
    if sample.effective_size < _FEWEST_TO_JUDGE:
        return np.empty((0, 2), dtype=np.int64)
    # Among many pairs, the largest chance correlation is about this, on Fisher's scale.
    chance = (np.sqrt(4 * np.log(len(sample.space))) + 1.5) / np.sqrt(sample.effective_size - 3)
    strength = np.abs(change.correlations)
    found = strength >= max(_TRADE_OFF, np.tanh(chance))
    found &= np.abs(change.correlations - change.prior_correlations) > 0.1
    # A walk's neighbours move together in the prior. Data that loosen that tie make no trade-off.
    tied = sample.space.conditional[:, None] | sample.space.conditional
    found &= ~tied | (strength > np.sign(change.correlations) * change.prior_correlations)
    pairs = np.argwhere(np.triu(found, 1))
    pairs = pairs[np.argsort(-strength[tuple(pairs.T)], kind="stable")]
    return np.asarray(pairs[np.argsort(_repetitions(sample, pairs), kind="stable")])


def _repetitions(sample: PriorAndPosterior, pairs: Ints) -> list[int]:
    """Count for each pair the earlier ones between the same hierarchies or walks.

    One vector's elements tell much the same story, and would crowd out every other trade-off.
    """
    free = sample.space.free
    tied = {each.vector.name for each in free if each.vector and each.conditional}
    owners = [e.vector.name if e.vector and e.vector.name in tied else e.name for e in free]
    seen: Counter[frozenset[str]] = Counter()
    counts = []
    for first, second in pairs.tolist():
        between = frozenset((owners[first], owners[second]))
        counts.append(seen[between])
        seen[between] += 1
    return counts


def _uninformed(sample: PriorAndPosterior, change: PriorToPosterior, pairs: Ints) -> Ints:
    """Find the columns whose posterior is their prior, and that no combination pins down."""
    count, size = len(sample.space), sample.effective_size
    # Kolmogorov's 1% limit: with few draws, a sample of the prior itself is this far from it.
    close = change.gaps[:count] < np.clip(1.63 / np.sqrt(size), 0.1, 0.2)
    close &= change.narrowing[:count] > 0.85
    close[pairs.ravel()] = False
    # Only a + b + c may be known, with no pair strongly correlated.
    after, before = (
        1 / np.diag(np.linalg.inv(each + 1e-9 * np.eye(count)))
        for each in (change.correlations, change.prior_correlations)
    )
    if size > 4 * count:
        close &= after / (1 - count / size) > 0.5 * before
    uninformed = np.flatnonzero(close).tolist()
    for column in range(count, sample.calibrated):
        # A last share is known as well as the sum of the others is.
        vector = sample.parameters[column].vector
        others = {at for at in range(count) if sample.parameters[at].vector == vector}
        if others.issubset(uninformed):
            uninformed.append(column)
    return np.array(uninformed, dtype=np.int64)


def _charts(sample: PriorAndPosterior, change: PriorToPosterior, pairs: Ints) -> list[Chart]:
    """Draw pair plots of the most telling parameters and, if there are more, their correlations."""
    count = len(sample.space)
    if count < 2:
        return []
    by_gap = np.argsort(-change.gaps[:count], kind="stable")
    by_interest = list(dict.fromkeys([*pairs.ravel().tolist(), *by_gap.tolist()]))
    shown = sorted(by_interest[:_MOST_PAIRED])
    panels = [
        _cloud(sample, across, up) if across < up else Panel([])
        for up in shown[1:]
        for across in shown[:-1]
    ]
    caption = "Draws are resampled by weight. Integers and choices are jittered."
    if len(shown) < count:
        caption += f" These are the {len(shown)} of {count:,} that trade off or moved most."
    charts = [
        Chart("posterior_pairs", "Pairs of parameters", panels, caption, columns=len(shown) - 1)
    ]
    ordered = [column for column in by_interest if not sample.space.categorical[column]]
    if len(ordered) > _MOST_PAIRED:
        shown = sorted(ordered[:_MOST_IN_MATRIX])
        matrix = change.correlations[np.ix_(shown, shown)]
        names = sample.names(shown)
        image = Mark("image", y=matrix, label="rank correlation")
        panel = Panel([image], x_ticks=names, y_ticks=names)
        title, caption = "Correlations", ""
        if len(shown) < len(ordered):
            title += f" among {len(shown)} of {len(ordered):,} parameters"
            caption = (
                f"These are the {len(shown)} of {len(ordered):,} that trade off or moved most."
            )
        charts.append(Chart("posterior_correlations", title, [panel], caption, columns=1))
    return charts


def _cloud(sample: PriorAndPosterior, across: int, up: int) -> Panel:
    x, y = sample.parameters[across], sample.parameters[up]
    draws = sample.thinned[:_CLOUD, [across, up]]
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, draws.shape)
    draws = draws + jitter * [x.discrete, y.discrete]
    return Panel(
        [Mark("cloud", *draws.T)],
        x_label=x.name,
        y_label=y.name,
        x_log=x.log,
        y_log=y.log,
        x_ticks=[str(each) for each in x.choices],
        y_ticks=[str(each) for each in y.choices],
    )
