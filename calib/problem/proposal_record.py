"""The record of how runs were drawn, from which any later search can weigh them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from calib.arrays import Floats
from calib.priors.space import Space
from calib.stats.mixture import Mixture, log_prior


@dataclass(frozen=True, eq=False)
class ProposalRecord:
    """The proposal from which some successive runs were drawn independently.

    It holds a `Mixture` over normal scores as plain numbers, which the ledger stores.
    `ProposalRecord()` stands for the prior.
    """

    shares: Floats = field(default_factory=lambda: np.empty(0))
    """The components' shares. What they leave of 1 goes to the prior."""
    means: Floats = field(default_factory=lambda: np.empty(0))
    roots: Floats = field(default_factory=lambda: np.empty(0))
    """Square roots of the scale matrices. Axes: component, row, column."""
    freedom: float = math.inf
    per_run: float = 1.0
    """The number of draws for each run. A mixture's count includes draws that broke a constraint.
    """
    log_corrections: Floats | None = None
    """If the mixture only approximates the proposal: its log density less the proposal's, by run.
    """
    first: int = 0
    count: int = 0
    """The runs are `count` rows of the ledger from `first`. The evaluator fills in both."""
    space: Space | None = None
    """The priors that they were drawn under, if not the present ones."""

    @classmethod
    def of(cls, mixture: Mixture) -> "ProposalRecord":
        """The record of draws from this mixture."""
        if mixture.is_prior:
            return cls()
        shares = (1 - mixture.prior_share) * mixture.shares
        return cls(shares, mixture.means, mixture.roots, mixture.freedom)

    @property
    def is_prior(self) -> bool:
        """Whether the runs were drawn from the prior."""
        return not len(self.shares)

    @property
    def draws_from_prior(self) -> float:
        """About how many of the runs came from the prior, which may be a part of the mixture."""
        return self.count * max(1 - float(self.shares.sum()), 0)

    @property
    def stop(self) -> int:
        """The row of the ledger after the last of these runs."""
        return self.first + self.count

    def before(self, stop: int) -> "ProposalRecord":
        """The record of the runs before this row, which are still a sample of the proposal."""
        count = max(min(self.count, stop - self.first), 0)
        corrections = None if self.log_corrections is None else self.log_corrections[:count]
        return replace(self, count=count, log_corrections=corrections)

    def joined(self, later: "ProposalRecord") -> "ProposalRecord | None":
        """Both records as one, if the later runs follow these and have the same proposal."""
        if later.first != self.stop or not self._has_proposal_of(later):
            return None
        count, corrections = self.count + later.count, self.log_corrections
        if corrections is not None and later.log_corrections is not None:
            corrections = np.append(corrections, later.log_corrections)
        per_run = (self.count * self.per_run + later.count * later.per_run) / count
        return replace(self, count=count, per_run=per_run, log_corrections=corrections)

    def _has_proposal_of(self, other: "ProposalRecord") -> bool:
        if self.is_prior and other.is_prior:
            return True
        return (
            self.freedom == other.freedom
            and np.array_equal(self.shares, other.shares)
            and np.array_equal(self.means, other.means)
            and np.array_equal(self.roots, other.roots)
            and (self.log_corrections is None) == (other.log_corrections is None)
        )

    def log_ratio(self, scores: Floats) -> Floats:
        """The log of the mixture's density over the prior's, before any constraint."""
        total = float(self.shares.sum())
        prior_share = max(round(1 - total, 12), 0)
        mixture = Mixture(self.shares / total, self.means, self.roots, self.freedom, prior_share)
        return mixture.log_density(scores) - log_prior(scores)


Draws = ProposalRecord
"""Release 2's name, which a user's strategy may import from `calib.problem.draws`."""
