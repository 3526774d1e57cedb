"""Expected totals of logits and regressions, as functions of their intercept shifts.

Each class implements `calib.problem.structure.Totals`. A *utility* is a model's linear predictor,
with its unshifted intercept.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from calib.arrays import Bools, Floats
from calib.problem.structure import LARGEST_SHIFT


def logistic(utilities: Floats) -> Floats:
    """Return the probability of a binary logit's outcome."""
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-utilities)))


def softmax(utilities: Floats) -> Floats:
    """Return the probability of each outcome but the base, whose utility is 0.

    Axes: outcome, chooser.
    """
    top = utilities.max(axis=0, initial=0.0)
    odds = np.exp(utilities - top)
    return np.asarray(odds / (np.exp(-top) + odds.sum(axis=0)))


def _out_of_range(target: float, most: float) -> str | None:
    """Say why no finite shift gives a target, or return None if it lies between 0 and `most`."""
    if not most:
        return "nobody is eligible" if target else None
    if target <= 0:
        return "a total of 0 needs an infinite intercept"
    return f"the eligible can give no more than {most:,.7g}" if target >= most else None


@dataclass(frozen=True, eq=False)
class BinaryTotals:
    """The number who have a binary logit's outcome or, with a direction of -1, who do not."""

    utilities: Floats
    denominator: float = 1.0
    direction: int = 1

    @property
    def empty(self) -> bool:
        """Whether nobody is eligible."""
        return not len(self.utilities)

    def _probabilities(self, shifts: Floats) -> Floats:
        return logistic(self.direction * (self.utilities + shifts[0]))

    def expected(self, shifts: Floats) -> Floats:
        """Return the expected total at this shift."""
        return np.array([self._probabilities(shifts).sum() / self.denominator])

    def slopes(self, shifts: Floats) -> Floats:
        """Return the derivative, Σ p(1 − p), with the sign of the direction."""
        probabilities = self._probabilities(shifts)
        return np.array(
            [[self.direction * (probabilities * (1 - probabilities)).sum() / self.denominator]]
        )

    def obstacle(self, targets: Floats) -> str | None:
        """Say why no finite shifts give these targets, or return None if some do."""
        return _out_of_range(targets[0], len(self.utilities) / self.denominator)


@dataclass(frozen=True, eq=False)
class MultinomialTotals:
    """The number who choose each outcome of a multinomial logit, other than the base."""

    utilities: Floats
    """Axes: outcome, chooser."""
    denominator: float = 1.0
    direction: ClassVar[int] = 1

    @property
    def empty(self) -> bool:
        """Whether nobody is eligible."""
        return not self.utilities.size

    def expected(self, shifts: Floats) -> Floats:
        """Return each outcome's expected total at these shifts."""
        return np.asarray(softmax(self.utilities + shifts[:, None]).sum(axis=1) / self.denominator)

    def slopes(self, shifts: Floats) -> Floats:
        """Return the derivative, diag(Σ p) − Σ p pᵀ."""
        probabilities = softmax(self.utilities + shifts[:, None])
        slopes = np.diag(probabilities.sum(axis=1)) - np.einsum(
            "ai,bi->ab", probabilities, probabilities
        )
        return np.asarray(slopes / self.denominator)

    def obstacle(self, targets: Floats) -> str | None:
        """Say why no finite shifts give these targets, or return None if some do."""
        most = self.utilities.shape[1] / self.denominator
        return _out_of_range(targets.sum(), most) or _out_of_range(targets.min(), most)


@dataclass(frozen=True, eq=False)
class ExponentialTotals:
    """The sum of a quantity, such as income, whose logarithm a regression predicts."""

    utilities: Floats
    denominator: float = 1.0
    direction: ClassVar[int] = 1
    LARGEST: ClassVar[float] = 200.0
    """A larger utility cannot be a logarithm, and its squared error would overflow."""

    @property
    def empty(self) -> bool:
        """Whether nobody is eligible."""
        return not len(self.utilities)

    def expected(self, shifts: Floats) -> Floats:
        """Return the expected total at this shift."""
        return np.array([np.exp(self.utilities + shifts[0]).sum() / self.denominator])

    def slopes(self, shifts: Floats) -> Floats:
        """Return the derivative, which equals the total itself."""
        return self.expected(shifts)[None]

    def obstacle(self, targets: Floats) -> str | None:
        """Say why no finite shifts give these targets, or return None if some do."""
        return _out_of_range(targets[0], 0 if self.empty else np.inf)


def log_odds_of_last(utilities: Floats) -> Floats:
    """Return the log odds of a multinomial logit's last outcome against all the others."""
    others = np.zeros(utilities.shape[1])
    for row in utilities[:-1]:
        others = np.logaddexp(others, row)
    return np.asarray(utilities[-1] - others)


@dataclass(frozen=True, eq=False)
class MaritalTotals:
    """The married and the divorced after a year's weddings and divorces.

    The first shift is added to the log odds of marrying, and the second to those of divorcing.
    """

    singles: Floats
    """Each single's log odds of choosing to marry."""
    female: Bools
    single_divorced: Bools
    cohabiting: Floats
    """Each cohabiting couple's log odds of marrying."""
    cohabiting_divorced: Floats
    """The number of divorced people in each cohabiting couple."""
    couples: Floats
    """Each married couple's log odds of divorcing."""
    married: float
    """The number of married people before this year's step."""
    divorced: float
    """The number of divorced people before this year's step."""
    denominator: ClassVar[float] = 1.0
    direction: ClassVar[int] = 1

    @property
    def empty(self) -> bool:
        """Whether nobody is eligible."""
        return not (len(self.singles) or len(self.cohabiting) or len(self.couples))

    def expected(self, shifts: Floats) -> Floats:
        """Return the expected numbers of married and of divorced people."""
        weddings, remarried = self._weddings(shifts[0])[0]
        divorces = logistic(self.couples + shifts[1]).sum()
        return np.array(
            [self.married + 2 * (weddings - divorces), self.divorced + 2 * divorces - remarried]
        )

    def slopes(self, shifts: Floats) -> Floats:
        """Return the derivatives. Axes: total, shift."""
        weddings, remarried = self._weddings(shifts[0])[1]
        divorces = BinaryTotals(self.couples).slopes(shifts[1:]).item()
        return np.array([[2 * weddings, -2 * divorces], [-remarried, 2 * divorces]])

    def obstacle(self, targets: Floats) -> str | None:
        """Say why no finite shifts give these targets, or return None if some do."""
        from scipy.optimize import brentq

        stock = self.married + self.divorced
        if targets.sum() < stock:
            return (
                f"married plus divorced is already {stock:,.0f}, and no wedding or divorce "
                f"lowers it to {targets.sum():,.7g}"
            )

        # Divorces leave the sum as it is, so the sum alone settles the weddings.
        def excess(shift: float) -> float:
            weddings, remarried = self._weddings(shift)[0]
            return float(stock + 2 * weddings - remarried - targets.sum())

        if (most := excess(LARGEST_SHIFT)) < 0:
            return f"married plus divorced can rise no higher than {targets.sum() + most:,.7g}"
        shift = -LARGEST_SHIFT
        if excess(shift) < 0:
            shift = brentq(excess, shift, LARGEST_SHIFT, xtol=1e-8)
        divorces = self._weddings(shift)[0, 0] - (targets[0] - self.married) / 2
        if not -1e-6 <= divorces <= len(self.couples) + 1e-6:
            return f"it would take {divorces:,.1f} divorces among {len(self.couples):,} couples"
        return None

    def _weddings(self, shift: float) -> Floats:
        """Return the expected weddings, and the divorced people who marry in them.

        Singles marry only as far as the less willing sex allows. Axes: the value and then its
        derivative by the shift; weddings and then remarried people.
        """

        def with_slope(utilities: Floats) -> tuple[Floats, Floats]:
            probabilities = logistic(utilities + shift)
            return probabilities, probabilities * (1 - probabilities)

        def by_value(pair: Floats) -> float:
            return float(pair[0])

        group = 2 * self.female + self.single_divorced
        # Axes: sex, divorced or not, value then slope.
        sums = np.column_stack([np.bincount(group, each, 4) for each in with_slope(self.singles)])
        divorced, willing = sums.reshape(2, 2, 2)[:, 1], sums.reshape(2, 2, 2).sum(axis=1)
        matched = min(willing, key=by_value)
        cohabiting = np.array(with_slope(self.cohabiting))
        remarried = (cohabiting * self.cohabiting_divorced).sum(axis=1)
        for sex in (0, 1):
            # The estimate is halfway between the fewest and the most divorced people who could be
            # matched.
            fewest = max(np.zeros(2), divorced[sex] - willing[sex] + matched, key=by_value)
            remarried = remarried + (fewest + min(divorced[sex], matched, key=by_value)) / 2
        return np.column_stack([matched + cohabiting.sum(axis=1), remarried])
