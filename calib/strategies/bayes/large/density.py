"""The density that the chains sample: the exact prior, times a power of a surrogate likelihood."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Bools, Floats
from calib.priors.scores import to_points
from calib.priors.space import Space
from calib.stats.mixture import log_prior
from calib.strategies.bayes.large.inputs import Centrings, ModelInputs
from calib.strategies.bayes.large.responses import Responses
from calib.strategies.bayes.large.surrogate import Surrogate

_BENEFIT_OF_DOUBT = math.log(4)
"""This is added to the log odds of success, so that the chains reach a little beyond the edge of
what succeeds. Otherwise no run could show that the edge lies farther out.
"""
_FARTHEST = 4.0
"""A draw whose gradient is this many times the usual one does not shape the coordinates."""
_ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class SurrogatePosterior:
    """Implements `Density`. Its coordinates are normal scores, but for the `centrings`."""

    space: Space
    inputs: ModelInputs
    responses: Responses
    surrogate: Surrogate
    power: float
    centrings: Centrings

    @property
    def stepped(self) -> Bools:
        return self.inputs.stepped

    @property
    def cost(self) -> float:
        """About the microseconds of one chain's gradient. It rations the work, with no clock."""
        multiplications = sum(each.cost for each in self.surrogate.regressions)
        return 4 + 0.04 * (len(self.responses) + len(self.space)) + multiplications / 5000

    def log_likelihood(self, scores: Floats) -> Floats:
        """The surrogate's log-likelihood at some scores, without the power or any failure."""
        return self._log_likelihood(self.inputs(scores))

    def positions(self, scores: Floats) -> Floats:
        """The chains' positions at these scores."""
        return self.inputs.positions(scores, self.centrings)

    def in_scores(self, positions: Floats, log_densities: Floats) -> tuple[Floats, Floats]:
        """The scores at some positions, and the log densities there as densities over scores."""
        with np.errstate(all="ignore"):
            mapped = self.inputs.at(positions.reshape(-1, len(self.space)), self.centrings)
        logs = log_densities.ravel() - mapped.log_jacobians
        return mapped.scores.reshape(positions.shape), logs.reshape(log_densities.shape)

    def recentred(self, positions: Floats) -> "SurrogatePosterior":
        """The same posterior, in the coordinates that suit these draws of it."""
        with np.errstate(all="ignore"):
            scores = self.inputs.at(positions, self.centrings).scores
            gradients = replace(self, centrings=[]).gradient(scores)
            lengths = np.linalg.norm(gradients, axis=1)
            if np.count_nonzero(usual := lengths < _FARTHEST * np.nanmedian(lengths)) < 10:
                return self
            return replace(
                self, centrings=self.inputs.centrings_for(scores[usual], gradients[usual])
            )

    def log_density(self, positions: Floats) -> Floats:
        if len(positions) > _ROWS_AT_ONCE:
            parts = np.split(positions, range(_ROWS_AT_ONCE, len(positions), _ROWS_AT_ONCE))
            return np.concatenate([self.log_density(part) for part in parts])
        mapped = self.inputs.at(positions, self.centrings)
        logs = log_prior(mapped.scores) + self.power * self._log_likelihood(mapped.inputs)
        if success := self.surrogate.success:
            logs -= np.logaddexp(0, -success.with_gradient(mapped.inputs)[0] - _BENEFIT_OF_DOUBT)
        return np.asarray(logs + mapped.log_jacobians)

    def gradient(self, positions: Floats) -> Floats:
        mapped = self.inputs.at(positions, self.centrings)
        linked, to_inputs = self.surrogate.with_pullback(mapped.inputs)
        responses, slopes = self.responses.unlinked(linked, self.surrogate.is_log)
        slopes *= self.responses.slopes(responses)
        by_inputs = self.power * to_inputs(slopes)
        if success := self.surrogate.success:
            odds, gradients = success.with_gradient(mapped.inputs)
            by_inputs += gradients / (1 + np.exp(odds + _BENEFIT_OF_DOUBT))[:, None]
        return mapped.pullback(by_inputs)

    def allowed(self, positions: Floats) -> Bools:
        if not self.space.restricted:
            return np.ones(len(positions), dtype=bool)
        scores = self.inputs.at(positions, self.centrings).scores
        return self.space.allowed(to_points(self.space, scores))

    def _log_likelihood(self, inputs: Floats) -> Floats:
        with np.errstate(all="ignore"):
            linked = self.surrogate.with_pullback(inputs)[0]
            logs = self.responses.log_likelihood(
                self.responses.unlinked(linked, self.surrogate.is_log)[0]
            )
        return np.where(np.isfinite(logs), logs, -np.inf)
