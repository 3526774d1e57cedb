"""Finds the parameters that the model does not read, such as hyperparameters and dispersions.

It is group screening (Watson 1961, Technometrics). A *trial* repeats a run with its seed, but with
a whole group of suspects moved to the ends of their priors. If no output changes, the model does
not read them. Otherwise the group is halved. Only a trial can show that a parameter is unread,
since a model may read a hyperparameter too.

A parameter may matter only in places. So those that seem unread are tried again at their other
ends, at runs that surprise the emulator, and at the best run before the search ends.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Search
from calib.strategies.surrogates.emulators.fitted import FittedEmulator

_PRIOR_DRAWS = 100
"""The least and greatest of this many draws stand for the ends of a prior."""
_ROUNDING = 1e-10
"""Outputs are the same if they differ by no more than this share of themselves."""
_SLIGHT, _LOST_IN_ERROR = 0.03, 0.2
"""A parameter is suspect if it moves no emulated output by 3% of its spread; or by 20%, where the
emulator's own error is as large.
"""
_MOST_SHUFFLED = 100
"""The number of runs at which an emulator's dependence on each parameter is measured."""


def probably_unread(problem: Problem) -> Bools:
    """Which free parameters belong to the likelihood or to other priors, and seldom to a model."""
    space = problem.space
    scales = (s for term in problem.likelihood.terms for s in (term.scale, term.discrepancy) if s)
    columns = {at for each in scales for at in each.parameters if at >= 0}
    if hierarchy := space.hierarchy:
        for prior in hierarchy.priors.values():
            # A walk's step is centred on the element before it, which the model does read.
            named = (e for key, e in prior.expressions.items() if key != "loc" or not prior.is_step)
            columns |= hierarchy.read_by(named)
    found = np.isin(space.names, [space.all_names[at] for at in columns])
    found &= ~space.conditional & ~space.categorical
    return found & ~found.all()


def slight_parameters(emulator: FittedEmulator, points: Floats) -> Ints:
    """The parameters on which an emulator hardly depends at these runs, the slightest first."""
    points = points[:: math.ceil(len(points) / _MOST_SHUFFLED)]
    compared, means = emulator.misfit.compared, emulator.means(points)
    spreads, errors = means.std(axis=0), np.zeros(means.shape[1])
    for each in emulator.groups:
        errors[each.columns] = np.median(np.abs(each.process.residuals), axis=0)
    unseen = np.clip(errors, _SLIGHT * spreads, _LOST_IN_ERROR * spreads)[compared]
    if not unseen.any():
        return np.empty(0, dtype=np.int64)
    parameters, effects = np.unique(emulator.inputs.owners), []
    for column in parameters:
        shuffled = points.copy()
        shuffled[:, column] = np.roll(points[:, column], len(points) // 2)
        changes = (emulator.means(shuffled) - means).std(axis=0)[compared] / math.sqrt(2)
        effects.append((changes[unseen > 0] / unseen[unseen > 0]).max())
    order = np.argsort(effects, kind="stable")
    return np.asarray(parameters[order[np.take(effects, order) < 1]])


@dataclass(frozen=True, eq=False)
class _Trial:
    columns: Ints
    """The suspects, the likeliest first. With none, only those that seem unread are tried again."""
    base: Evaluations | None = None
    """The run to repeat. By default it is the best one when the trial is made."""
    values: Floats | None = None
    """Rows of values to take the suspects' from. The first that the constraints allow is used."""


class Screening:
    """Holds what is known of the parameters, and the trials that are due.

    Args:
        search: Where the trials are run.
        with_auxiliary: Adds to runs any outputs that are emulated without being targets.
    """

    def __init__(
        self, search: Search, with_auxiliary: Callable[[Evaluations], Evaluations]
    ) -> None:
        self._search, self._space, self._with_auxiliary = (
            search,
            search.problem.space,
            with_auxiliary,
        )
        self.unread: Bools = np.zeros(len(self._space), dtype=bool)
        """The parameters that trials have shown the model not to read."""
        self._tried = self._space.categorical.copy()
        """Those that have been suspects. A trial cannot go through all of a choice's options."""
        self._trials: deque[_Trial] = deque()
        self._failures = 0
        self._is_confirmed = True
        """Whether all that seem unread have passed a second trial."""
        self._sides: Bools | None = None
        """For each parameter, whether the last trial took the upper end of its prior."""
        self.suspect(np.flatnonzero(probably_unread(search.problem)))
        self._presumed = self._tried & ~self._space.categorical
        """The first suspects, which count as unread until a trial has been made."""

    @property
    def dimension(self) -> int:
        """How many parameters the model is taken to read."""
        return int(np.count_nonzero(~(self.unread | self._presumed)))

    @property
    def is_due(self) -> bool:
        """Whether a trial is waiting."""
        return bool(self._trials)

    @property
    def takes_suspects(self) -> bool:
        """Whether further suspects would be tried. Weak effects must not use up the budget."""
        allowed = 2 + 2 * math.log2(len(self._space)) + self.unread.sum() / 2
        return bool(self._failures < allowed and self.dimension > 1)

    def suspect(self, columns: Ints) -> None:
        """Queue a trial of those of these parameters that have had none, the likeliest first."""
        columns = columns[~self._tried[columns]][: np.count_nonzero(~self.unread) - 1]
        if len(columns):
            self._tried[columns] = True
            self._trials.append(_Trial(columns))

    def doubt(self, run: Evaluations | None = None) -> None:
        """Queue a trial of the unread parameters at this run, or at the best, unless one is due."""
        if self.unread.any() and not self._trials:
            self._trials.append(_Trial(np.empty(0, dtype=np.int64), run))

    def submit(self, runs: Evaluations, noisy: bool) -> Callable[[], Evaluations]:
        """Start the next trial, at one of these good runs. It takes two simulations at most.

        Returns:
            A function that waits for the trial and judges it. That gives any repeat of the base. It
            never gives the changed run, whose equal outputs would mislead a kernel that all share.
        """
        search, trial = self._search, self._trials.popleft()
        base = trial.base or runs[[int(runs.distances.argmin())]]
        trial = replace(
            trial, base=base, values=self._ends() if trial.values is None else trial.values
        )
        if (twin := self._twin(trial)) is None:
            self._presumed[:] = False
            return lambda: search.best[:0]
        if is_paired := noisy or base.index[0] < 0:
            results = search.submit(np.vstack([base.points, twin]), noise=np.full(2, search.used))
        else:
            results = search.submit(twin)

        def wait() -> Evaluations:
            found = results()
            again, changed = found[: int(is_paired)], found[int(is_paired) :]
            self._judge(trial, self._with_auxiliary(again) if is_paired else base, changed)
            return again

        return wait

    def _ends(self) -> Floats:
        """Each parameter's end that was not taken last time, then its other, and then draws."""
        # With a generator of its own, a needless trial leaves the waves' draws as they would be.
        rng = np.random.default_rng(self._search.used)
        draws = self._space.sample(rng, _PRIOR_DRAWS)
        self._sides = rng.random(len(self._space)) < 0.5 if self._sides is None else ~self._sides
        low, high = draws.min(axis=0), draws.max(axis=0)
        return np.vstack([np.where(self._sides, [high, low], [low, high]), draws])

    def _twin(self, trial: _Trial) -> Floats | None:
        """The base with every suspect and unread parameter changed, if such a point is allowed."""
        assert trial.base and trial.values is not None
        moved, point, values = self.unread.copy(), trial.base.points, trial.values.copy()
        moved[trial.columns] = True
        # An integer may be at one of its ends already.
        values[0] = np.where(values[0] == point[0], values[1], values[0])
        twins = np.where(moved, values, point)
        usable = self._space.allowed(twins) & (twins != point)[:, moved].all(axis=1)
        return twins[[int(usable.argmax())]] if usable.any() and moved.any() else None

    def _judge(self, trial: _Trial, base: Evaluations, twin: Evaluations) -> None:
        """Learn from a trial, unless it was cut short or its base failed."""
        if not len(twin) or not np.isfinite(base.outputs).any():
            return
        self._presumed[:] = False
        outputs, columns = self._with_auxiliary(twin).outputs, trial.columns
        if np.allclose(outputs, base.outputs, rtol=_ROUNDING, atol=0, equal_nan=True):
            self.unread[columns], self._is_confirmed = True, not len(columns)
            self._confirm_finds()
            return
        self._failures += 1
        if not len(columns):
            columns, self.unread = np.flatnonzero(self.unread), np.zeros_like(self.unread)
        if not self.takes_suspects:
            self._trials.clear()
        elif len(columns) > 1:
            halves = np.array_split(columns, 2)
            self._trials.extendleft(replace(trial, columns=each) for each in halves[::-1])
        self._confirm_finds()

    def _confirm_finds(self) -> None:
        if not self._is_confirmed:
            self.doubt()
