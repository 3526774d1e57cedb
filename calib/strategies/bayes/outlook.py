"""Forecasts whether a sampler will have enough effective draws, and what budget that would take.

Until tempering ends, the likelihood's power is taken to go on rising by the same factor in each
round. After that, each run is taken to add as many effective draws as the latest ones did.
"""

import math
from dataclasses import dataclass

import numpy as np

from calib.inference.replay import tell
from calib.problem.search import Search

_EARLIEST = 0.2
"""Nothing is said before this share of the budget is spent, as the first rounds show too little."""
_EARLY_MARGIN, _LATE_MARGIN, _LATE = 3.0, 1.5, 0.4
"""Rounds tend to improve. So a warning takes a need for 3 times the runs that are left, or for 1.5
times once 40% of the budget is spent.
"""
_DOUBTS = 2
"""One heavy draw can spoil a round's figures, so two in a row must call for a warning."""
_FEWEST_ROUNDS = 4
"""The pace is measured over the later half of the rounds, but over at least this many."""
_NEARLY_UNTEMPERED = 0.5
"""From this power on, a round's effective draws show what later rounds will yield."""
_SLOW_TEMPERING = 8
"""After this many rounds that did not end it, the named budget rests on their yield too."""
_USUAL_EFFICIENCY = 0.5
"""Otherwise a run is taken to yield this many effective draws, as it does on easy problems."""
_FARTHEST = 100
"""No budget is named that is over this many times the runs so far, which could not support it."""
_SPARE = 1.2
"""The budget that is named has this factor to spare, so that one resume is usually enough."""


@dataclass(frozen=True)
class _Progress:
    used: int
    draws: float
    power: float


class Outlook:
    """Follows a sampler's rounds, and warns the user once if its budget will probably not do.

    It only reports, and has no effect on the search.
    """

    def __init__(self, search: Search) -> None:
        self._search, self._first = search, search.used
        self._rounds: list[_Progress] = []
        self._budget, self._needed = 0, 0.0
        self._efficiency: float | None = None
        self._has_warned = False
        self._doubts = 0
        """How many of the latest rounds, in a row, called for a warning."""
        self._is_quiet = self._is_noisy = False

    def record(
        self,
        used: int,
        budget: int,
        draws: float,
        needed: float,
        power: float,
        efficiency: float | None = None,
    ) -> None:
        """Trace a round, and warn if that is due.

        Args:
            used: The study's runs so far.
            budget: The value of `used` at which the sampler must stop, under the present budget.
            draws: The effective draws of all rounds so far.
            needed: The effective draws that the verdict will ask for.
            power: The power of the likelihood that the round aimed at.
            efficiency: The effective draws that each further run should add once tempering has
                ended. A sampler that keeps no draws from its earlier rounds must give this.
        """
        self._rounds.append(_Progress(used, draws, power))
        self._budget, self._needed, self._efficiency = budget, needed, efficiency
        figures = {"simulations": used, "power": power, "effective_draws": draws}
        self._search.trace(len(self._rounds), figures)
        margin = _LATE_MARGIN if used >= _LATE * budget else _EARLY_MARGIN
        self._doubts = self._doubts + 1 if self._runs_needed() > margin * (budget - used) else 0
        self._warn_if_due()

    def keep_quiet(self) -> None:
        """Hold any warning back until `speak`, as while another method may still take over."""
        self._is_quiet = True

    def speak(self, is_noisy: bool = False) -> None:
        """Give any warning that was held back, and hold back no more.

        If the model `is_noisy`, later rounds are taken to yield no more than those so far.
        """
        self._is_quiet = False
        if is_noisy and len(self._rounds) >= _FEWEST_ROUNDS:
            left = self._budget - self._rounds[-1].used
            if self._runs_needed(by_yield=True) > _EARLY_MARGIN * left:
                self._doubts = _DOUBTS
            self._is_noisy = True
        self._warn_if_due()

    def _warn_if_due(self) -> None:
        """Warn if the rounds so far call for it, unless that has been done."""
        # An earlier budget is no longer the limit.
        is_superseded = self._budget <= max(self._search.budgets[:-1], default=0)
        if self._has_warned or self._is_quiet or is_superseded:
            return
        last, doubts = self._rounds[-1], 1 if len(self._rounds) < _FEWEST_ROUNDS else _DOUBTS
        if self._doubts >= doubts and _EARLIEST * self._budget <= last.used < self._budget:
            self._has_warned = True
            tell(
                self._search,
                f"The study will probably not converge within its budget. After {last.used:,} runs "
                f"it has {last.draws:,.0f} of the {self._needed:,.0f} effective draws that it "
                f"needs. {self.advice} It goes on, and can be resumed with a larger budget.",
            )

    @property
    def budget_needed(self) -> int | None:
        """About the whole budget that would give enough draws, to two digits.

        It is None if there are enough already, or if the rounds make too little progress to tell.
        """
        if not self._rounds:
            return None
        used, more = self._rounds[-1].used, self._runs_needed(len(self._rounds) >= _SLOW_TEMPERING)
        if not 0 < more <= _FARTHEST * used:
            return None
        budget = _SPARE * (used + more)
        unit = 10 ** max(math.floor(math.log10(budget)) - 1, 0)
        return int(unit * math.ceil(budget / unit))

    @property
    def metrics(self) -> dict[str, float]:
        """The metric `budget_needed`, if there is an estimate."""
        return {"budget_needed": budget} if (budget := self.budget_needed) else {}

    @property
    def advice(self) -> str:
        """A sentence on the budget that is needed. It is empty if there are enough draws."""
        if not self._rounds or not self._runs_needed() or self._rounds[-1].used <= self._first:
            return ""
        is_tempering = self._rounds[-1].power < 1
        if (budget := self.budget_needed) is None:
            cause = (
                "Tempering has stalled"
                if is_tempering
                else "The draws have all but stopped growing"
            )
            return f"{cause}, so the budget that it needs cannot be estimated."
        if is_tempering:
            return f"At this pace it needs a budget of {budget:,}, and perhaps far more."
        return f"At this pace it needs a budget of about {budget:,}."

    def _runs_needed(self, by_yield: bool = False) -> float:
        """How many more runs it would take, which is infinite if there is no progress.

        With `by_yield`, the rounds' own yield counts however low the power is.
        """
        last = self._rounds[-1]
        if last.draws >= self._needed:
            return 0.0
        recent = self._rounds[-max(len(self._rounds) // 2, _FEWEST_ROUNDS) :]
        # The median leaves out runs that were made between two rounds, such as those of climbs.
        sizes = np.diff([self._first, *(each.used for each in self._rounds)])
        size = max(float(np.median(sizes[-len(recent) :])), 1.0)
        efficiency = _USUAL_EFFICIENCY
        if self._efficiency is not None:
            efficiency = self._efficiency
        elif len(recent) > 1 and (by_yield or self._is_noisy or last.power >= _NEARLY_UNTEMPERED):
            # A heavy draw lowers the count only until later rounds have followed it up.
            most = max(each.draws for each in recent)
            gain = (most - recent[0].draws) / (size * (len(recent) - 1))
            efficiency = min(max(gain, most / max(last.used, 1)), 1.0)
        drawing = (self._needed - last.draws) / efficiency if efficiency > 0 else math.inf
        return size * _rounds_to_temper(recent) + drawing


def _rounds_to_temper(recent: list[_Progress]) -> float:
    """How many more rounds it would take for the power to reach 1."""
    logs = [math.log(each.power) for each in recent if each.power > 0]
    if recent[-1].power == 1:
        return 0.0
    if len(logs) < 2:
        return 1.0 if len(recent) < _FEWEST_ROUNDS else math.inf
    rise = (logs[-1] - min(logs[:-1])) / (len(logs) - 1)
    if rise <= 0 and len(logs) < _FEWEST_ROUNDS:
        return 1.0
    return -logs[-1] / rise if rise > 0 else math.inf
