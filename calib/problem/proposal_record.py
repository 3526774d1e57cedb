"""How simulations were drawn, as plain numbers, so that any later search can weigh them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from calib.arrays import Floats
from calib.priors.space import Space


@dataclass(frozen=True, eq=False)
class ProposalRecord:
    """Independent draws from a mixture over the priors' normal scores. `Draws()` is the prior."""

    shares: Floats = field(default_factory=lambda: np.empty(0))
    """Of the Student components. What they leave of 1 goes to the prior."""
    means: Floats = field(default_factory=lambda: np.empty(0))
    roots: Floats = field(default_factory=lambda: np.empty(0))
    """Square roots of the scale matrices. Axes: component, row, column."""
    freedom: float = math.inf
    per_run: float = 1.0
    """Draws for each run. A mixture's include those that constraints refused."""
    log_corrections: Floats | None = None
    """If the mixture is only close to the true density: for each run, the one over the other."""
    first: int = 0
    count: int = 0
    """The runs' indices, which the evaluator fills in."""
    space: Space | None = None
    """The priors that they were drawn under, if not the present ones."""

    @property
    def is_prior(self) -> bool:
        return not len(self.shares)

    @property
    def stop(self) -> int:
        return self.first + self.count

    def before(self, stop: int) -> "ProposalRecord":
        """The first runs, which are still a sample of the whole."""
        count = max(min(self.count, stop - self.first), 0)
        corrections = None if self.log_corrections is None else self.log_corrections[:count]
        return replace(self, count=count, log_corrections=corrections)

    def joined(self, later: "ProposalRecord") -> "ProposalRecord | None":
        """Both as one, if the later go on from these."""
        same = self.means is later.means or (self.is_prior and later.is_prior)
        if not same or later.first != self.stop:
            return None
        count, corrections = self.count + later.count, self.log_corrections
        if corrections is not None and later.log_corrections is not None:
            corrections = np.append(corrections, later.log_corrections)
        per_run = (self.count * self.per_run + later.count * later.per_run) / count
        return replace(self, count=count, per_run=per_run, log_corrections=corrections)

    def log_ratio(self, scores: Floats) -> Floats:
        """The mixture's density over the prior's, before any constraint."""
        size, freedom = scores.shape[1], self.freedom
        standard = np.linalg.inv(self.roots) @ (scores.T - self.means[:, :, None])
        squares = np.einsum("kdn,kdn->kn", standard, standard)
        logs = -squares / 2
        if math.isfinite(freedom):
            logs = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
            logs -= size / 2 * math.log(freedom / 2)
            logs -= (freedom + size) / 2 * np.log1p(squares / freedom)
        with np.errstate(divide="ignore"):
            logs = logs + (np.log(self.shares) - np.linalg.slogdet(self.roots)[1])[:, None]
            rest = np.log(max(round(1 - self.shares.sum(), 12), 0))
        return np.asarray(
            np.logaddexp(np.logaddexp.reduce(logs) + np.square(scores).sum(axis=1) / 2, rest)
        )
