"""What the data informed, alone or only in combination: trade-offs and pair plots."""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints
from calib.errors import listed
from calib.problem.findings import Chart, Findings, Mark, Panel, Section, Table
from calib.report.posterior.sample import PriorAndPosterior
from calib.stats.weighted import weighted_covariance

_TRADE_OFF = 0.7
_FEWEST_TO_JUDGE = 30
_MOST_PAIRED = 5
_MOST_LISTED = 30
_MOST_IN_MATRIX = 30
_CLOUD = 1000


@dataclass(frozen=True, eq=False)
class Learning:
    """How the posterior differs from the prior, in terms that no change of scale affects."""

    gaps: Floats
    """Per column: the largest difference between the two cumulative distributions."""
    narrowing: Floats
    """Per column: the posterior's spread over the prior's, in the prior's quantiles."""
    correlations: Floats
    """Rank correlations between free parameters. Choices have no order, and so get 0."""
    prior_correlations: Floats


def learning_of(sample: PriorAndPosterior) -> Learning:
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
        _correlations(each[:, : len(ordered)] * ordered) for each in (ranks, prior_ranks)
    )
    return Learning(gaps, narrowing, after, before)


def describe_pairs(sample: PriorAndPosterior, learning: Learning) -> Findings:
    pairs = _trade_offs(sample, learning)
    uninformed = sample.names(_uninformed(sample, learning, pairs))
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
            "Rank correlation": learning.correlations[first, second].round(2).tolist(),
        }
        content += [
            "When two parameters trade off, the data fix a combination of them better than "
            "either one. Use whole rows of posterior.csv, and never their separate intervals.",
            Table("The strongest trade-offs", columns),
        ]
    content += _charts(sample, learning, pairs)
    return Findings(metrics, headlines, sections=[Section("What the data informed", content)])


def _share_up_to(ascending: Floats, values: Floats) -> Floats:
    return np.searchsorted(ascending, values, side="right") / len(ascending)


def _ranks(ascending: Floats, values: Floats) -> Floats:
    """From 0 to 1. Ties share the middle of their ranks."""
    below = np.searchsorted(ascending, values, side="left") / len(ascending)
    return (below + _share_up_to(ascending, values)) / 2


def _correlations(values: Floats) -> Floats:
    covariance = weighted_covariance(values, np.ones(len(values)))
    spread = np.sqrt(np.diag(covariance))
    spread[spread == 0] = np.inf
    correlations = covariance / spread / spread[:, None]
    np.fill_diagonal(correlations, 1)
    return np.asarray(np.clip(correlations, -1, 1))


def _trade_offs(sample: PriorAndPosterior, learning: Learning) -> Ints:
    """Pairs of columns, strongest first, that neither chance nor a constraint explains."""
    if sample.effective_size < _FEWEST_TO_JUDGE:
        return np.empty((0, 2), dtype=np.int64)
    # Among many pairs, the largest chance correlation is about this, on Fisher's scale.
    chance = (np.sqrt(4 * np.log(len(sample.space))) + 1.5) / np.sqrt(sample.effective_size - 3)
    strength = np.abs(learning.correlations)
    found = strength >= max(_TRADE_OFF, np.tanh(chance))
    found &= np.abs(learning.correlations - learning.prior_correlations) > 0.1
    pairs = np.argwhere(np.triu(found, 1))
    return np.asarray(pairs[np.argsort(-strength[tuple(pairs.T)], kind="stable")])


def _uninformed(sample: PriorAndPosterior, learning: Learning, pairs: Ints) -> Ints:
    count, size = len(sample.space), sample.effective_size
    # Kolmogorov's 1% limit: with few draws, a sample of the prior itself is this far from it.
    close = learning.gaps[:count] < np.clip(1.63 / np.sqrt(size), 0.1, 0.2)
    close &= learning.narrowing[:count] > 0.85
    close[pairs.ravel()] = False
    # Only a + b + c may be known, with no pair strongly correlated.
    after, before = (
        1 / np.diag(np.linalg.inv(each + 1e-9 * np.eye(count)))
        for each in (learning.correlations, learning.prior_correlations)
    )
    if size > 4 * count:
        close &= after / (1 - count / size) > 0.5 * before
    uninformed = np.flatnonzero(close).tolist()
    for column in range(count, sample.calibrated):
        # A last share is known as well as the sum of the others is.
        vector = sample.parameters[column].vector
        others = {at for at in range(count) if sample.parameters[at].vector == vector}
        uninformed += [column] * others.issubset(uninformed)
    return np.array(uninformed, dtype=np.int64)


def _charts(sample: PriorAndPosterior, learning: Learning, pairs: Ints) -> list[Chart]:
    count = len(sample.space)
    if count < 2:
        return []
    by_gap = np.argsort(-learning.gaps[:count], kind="stable")
    by_interest = list(dict.fromkeys([*pairs.ravel().tolist(), *by_gap.tolist()]))
    shown = sorted(by_interest[:_MOST_PAIRED])
    panels = [
        _cloud(sample, across, up) if across < up else Panel([])
        for up in shown[1:]
        for across in shown[:-1]
    ]
    caption = "Draws are resampled by weight. Integers and choices are jittered."
    if len(shown) < count:
        caption += f" These are the {len(shown)} parameters that trade off or moved most."
    charts = [Chart("posterior_pairs", "Pairs of parameters", panels, caption, len(shown) - 1)]
    ordered = [column for column in by_interest if not sample.space.categorical[column]]
    if len(ordered) > _MOST_PAIRED:
        shown = sorted(ordered[:_MOST_IN_MATRIX])
        matrix = learning.correlations[np.ix_(shown, shown)]
        names = sample.names(shown)
        image = Mark("image", y=matrix, label="rank correlation")
        panel = Panel([image], x_ticks=names, y_ticks=names)
        charts.append(Chart("posterior_correlations", "Correlations", [panel], columns=1))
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
