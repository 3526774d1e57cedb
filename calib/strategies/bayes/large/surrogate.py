"""A surrogate of the log-likelihood: learned responses, put through the exact likelihood."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.stats.weighted import weighted_quantile
from calib.strategies.bayes.large.dependence import groups_of
from calib.strategies.bayes.large.quadratic import Quadratic, fit_log_odds, fit_quadratic
from calib.strategies.bayes.large.regression import Regressions
from calib.strategies.bayes.large.responses import Responses

_PLAINLY_BETTER = 2.0
"""A positive response is learned in logarithms, unless a linear fit to it is so many times closer
without. Rates and counts are usually smoother there, and then stay positive.
"""


_BOUND = 4.0
"""A network adds to a quadratic at most this many times what that misses of nearly all runs."""


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The runs that a surrogate is fitted to. Arrays have a row for each."""

    inputs: Floats
    responses: Floats
    weights: Floats
    """How much each matters."""
    tried: Floats
    """The inputs of the latest runs, with those that failed."""
    succeeded: Bools
    """Which of those had a likelihood above 0."""
    trust: float
    """How far a quadratic log-likelihood is believed, as a multiple of how far the runs reach."""


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Predicts every response on the scale of its link."""

    regressions: list[Regressions]
    is_log: Bools
    """Which responses have a link."""
    quadratic: Quadratic | None
    """The main part of a log-likelihood that is the only response."""
    success: Quadratic | None
    """The log odds that a run succeeds, if failures follow a pattern."""
    bound: float = math.inf
    """The most that the regressions may add to the quadratic. Otherwise a network could promise,
    away from its runs, a likelihood that outweighs all else.
    """

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        responses: Responses,
        reads: Bools,
        data: TrainingData,
        power: float,
    ) -> "Surrogate":
        """Fit it closely enough for this power of the likelihood. `reads` is `Dependence`'s."""
        inputs, weights = data.inputs, data.weights
        batches = _of_like_size(groups_of(reads))
        typical = weighted_quantile(data.responses, weights, 0.5)
        is_log = _chosen_links(rng, responses, batches, data)
        wanted = responses.linked(data.responses, is_log)
        success = fit_log_odds(data.tried, data.succeeded)
        if not responses.is_scalar:
            precisions = np.sqrt(power) * responses.precisions(typical, is_log)
            fits = [
                Regressions.fit(rng, each, inputs, wanted, weights, precisions) for each in batches
            ]
            return cls(fits, is_log, None, success)
        quadratic = fit_quadratic(batches[0][0][0], inputs, wanted[:, 0], weights, data.trust)
        rest = wanted - quadratic.with_gradient(inputs)[0][:, None]
        bound = _BOUND * float(weighted_quantile(np.abs(rest[:, 0]), weights, 0.95)) + 1e-9
        rest = bound * np.arctanh(np.clip(rest / bound, -0.9, 0.9))
        fit = Regressions.fit(rng, batches[0], inputs, rest, weights, np.array([power]), "rough")
        return cls([fit], is_log, quadratic, success, bound)

    def with_pullback(self, inputs: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """The linked responses, and the function from a gradient by them to one by the inputs."""
        parts, pullbacks = zip(
            *(each.with_pullback(inputs) for each in self.regressions), strict=True
        )
        flat = np.hstack([part.swapaxes(0, 1).reshape(len(inputs), -1) for part in parts])
        linked = flat.take(self._places, axis=1)
        if self.quadratic:
            values, slopes = self.quadratic.with_gradient(inputs)
            shares = np.tanh(linked / self.bound)
            linked = values[:, None] + self.bound * shares

        def pullback(by_linked: Floats) -> Floats:
            # What the padding is given does not matter, as all its coefficients are 0.
            by_inputs = np.zeros(inputs.shape)
            if self.quadratic:
                by_inputs, by_linked = by_linked * slopes, by_linked * (1 - shares**2)
            for each, own in zip(self.regressions, pullbacks, strict=True):
                by_inputs += own(by_linked.take(each.responses, axis=1).swapaxes(0, 1))
            return by_inputs

        return linked, pullback

    @cached_property
    def _places(self) -> Ints:
        """Where each response stands among all the regressions' predictions."""
        flat = np.concatenate([each.responses.ravel() for each in self.regressions])
        return np.argsort(flat, kind="stable")[-len(self.is_log) :]


def _of_like_size(groups: list[tuple[Ints, Ints]]) -> list[list[tuple[Ints, Ints]]]:
    """Sort the groups into batches, within which their sizes differ by less than a factor of 2."""
    batches = defaultdict(list)
    for inputs, responses in groups:
        batches[len(inputs).bit_length(), len(responses).bit_length()].append((inputs, responses))
    return list(batches.values())


def _chosen_links(
    rng: np.random.Generator,
    responses: Responses,
    batches: list[list[tuple[Ints, Ints]]],
    data: TrainingData,
) -> Bools:
    """Say which responses are learned through a link."""
    values, weights = data.responses, data.weights
    may_have_log = (values > 0).all(axis=0) & ~responses.need_log & (not responses.is_scalar)
    if not may_have_log.any():
        return responses.need_log
    errors = []
    for is_log in (responses.need_log, responses.need_log | may_have_log):
        wanted, ones = responses.linked(values, is_log), np.ones(len(responses))
        fits = [
            Regressions.fit(rng, each, data.inputs, wanted, weights, ones, "linear")
            for each in batches
        ]
        linked = Surrogate(fits, is_log, None, None).with_pullback(data.inputs)[0]
        slopes = responses.unlinked(wanted, is_log)[1]
        errors.append(weights @ np.abs((linked - wanted) * slopes))
    return np.asarray(
        responses.need_log | (may_have_log & (errors[1] < _PLAINLY_BETTER * errors[0]))
    )
