"""Fits emulators to runs, wave after wave, each from where the last one left off."""

import math

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.problem.problem import Problem
from calib.problem.search import Evaluations
from calib.strategies.surrogates.emulation import Emulation, Group
from calib.strategies.surrogates.inputs import Inputs
from calib.strategies.surrogates.kernel import Kernel
from calib.strategies.surrogates.links import ROOT, Links, candidate_links, chosen_links
from calib.strategies.surrogates.misfit import Misfit
from calib.strategies.surrogates.process import Basis, Process
from calib.strategies.surrogates.success import learn_success

_MOST_RUNS = {True: 1200, False: 400}
"""That a local process holds, and any other. Their cost grows with the cube of this."""
_MOST_HELD = 6000
"""Runs times groups."""
_TUNING_RUNS, _TUNING_RUNS_PER_INPUT = 150, 12
"""That the kernel's settings are fitted to."""
_FIRST_STEPS, _LATER_STEPS = 50, 15
_NEAR, _NEAR_IF_REAL, _FEWEST_NEAR = 0.5, 0.35, 15
"""The runs by which the errors are measured: a share of all, a smaller one where the model's
noise shapes the posterior, and a number."""
_FEWEST_GROUPS, _MOST_GROUPS, _INPUTS_PER_GROUP = 3, 10, 4
_WORTH_GROUPING = 0.9
"""Outputs keep one kernel, under which their noise cancels best, unless their own leave less than
this share of its squared misses."""


class Learner:
    """A `local` emulator is exact near the data, and takes distant runs more loosely.

    Any other is tuned on runs that are spread out, so that it knows what it has not seen.
    """

    def __init__(self, problem: Problem, local: bool) -> None:
        self._inputs, self._local = Inputs(problem.space), local
        unlikely = _of_likelihood(problem)[self._inputs.owners]
        self._first = Kernel.first(self._inputs.skewed, unlikely)
        self._shared = self._first
        self._kernels: dict[int, Kernel] = {}
        self._choices: Ints = np.empty(0, dtype=np.int64)

    def fit(
        self,
        runs: Evaluations,
        failed: Floats,
        misfit: Misfit,
        deviances: Floats,
        noisy: bool,
        real_noise: bool,
    ) -> Emulation:
        """`failed` are the points of other runs, and `deviances` say how far these are off."""
        inputs, misfits = self._inputs(runs.points), _relative(deviances)
        rows = self._rows(inputs, misfits, _MOST_RUNS[self._local])
        inputs, misfits, outputs = inputs[:, rows], misfits[rows], runs.outputs[rows]
        tuning = max(_TUNING_RUNS, _TUNING_RUNS_PER_INPUT * len(self._inputs))
        tuned = self._rows(inputs, misfits, tuning)
        real = noisy and real_noise
        count = max(
            int((_NEAR_IF_REAL if real else _NEAR) * len(rows)),
            _FEWEST_NEAR,
            np.count_nonzero(misfits == 0),
        )
        near = np.argsort(misfits, kind="stable")[:count]
        if not self._local:
            near = tuned = _spread_out(inputs[0], min(tuning, max(len(rows) // 2, _FEWEST_NEAR)))
            misfits = np.zeros(len(rows))
        outputs = np.where(misfit.known, outputs, 0)
        sizes = np.abs(outputs).max(axis=0)
        varying = np.flatnonzero(np.ptp(outputs[tuned], axis=0) > 1e-12 * sizes)
        sample = inputs[:, tuned], misfits[tuned]
        links = self._links(*sample, outputs[tuned], varying, misfit)
        values = links(outputs)
        most = min(len(self._inputs) // _INPUTS_PER_GROUP, _MOST_GROUPS, _MOST_HELD // len(rows))
        kernels = self._grouped(*sample, values[tuned], varying, misfit, max(most, _FEWEST_GROUPS))
        groups = [
            Group(columns, Process(Basis.of(kernel, inputs, misfits), values[:, columns]))
            for columns, kernel in kernels
        ]
        constants = np.where(misfit.known, np.median(values, axis=0), np.nan)
        every = self._inputs(np.vstack([runs.points, failed]))
        success = learn_success(self._first, every, np.arange(every.shape[1]) < len(runs))
        return Emulation(self._inputs, misfit, links, groups, constants, near, noisy, real, success)

    def _rows(self, inputs: Floats, misfits: Floats, most: int) -> Ints:
        """Up to so many: mostly from the better half, and the rest spread over all."""
        if len(misfits) <= most:
            return np.arange(len(misfits))
        spread = _spread_out(inputs[0], most // 3)
        others = np.setdiff1d(np.arange(len(misfits)), spread)
        wanted = most - len(spread)
        better = others[np.argsort(misfits[others], kind="stable")[: max(len(others) // 2, wanted)]]
        return np.union1d(spread, better[np.linspace(0, len(better) - 1, wanted).astype(int)])

    def _links(
        self, inputs: Floats, misfits: Floats, outputs: Floats, varying: Ints, misfit: Misfit
    ) -> Links:
        """Tune one kernel for all outputs, and give each the scale on which that suits it best."""
        tops = np.where((outputs >= 0).all(axis=0) & (outputs <= 1).all(axis=0), 1, np.nan)
        tops = np.where(np.isnan(misfit.tops), tops, misfit.tops)
        candidates = candidate_links(outputs, misfit.observed, misfit.typical_errors, tops)
        first = len(self._choices) != outputs.shape[1]
        self._choices = choices = np.full(outputs.shape[1], ROOT) if first else self._choices
        for _ in range(1 + first if len(varying) else 0):
            values = chosen_links(candidates, choices)(outputs)[:, _chief(varying, misfit.compared)]
            self._shared = self._tuned(self._shared, inputs, values, misfits)
            basis = Basis.of(self._shared, inputs, misfits)
            costs = [
                basis.costs(each(outputs)).min(axis=0) - np.log(each.slopes(outputs)).sum(axis=0)
                for each in candidates
            ]
            choices[varying] = np.argmin(costs, axis=0)[varying]
        return chosen_links(candidates, choices)

    def _grouped(
        self,
        inputs: Floats,
        misfits: Floats,
        values: Floats,
        varying: Ints,
        misfit: Misfit,
        most: int,
    ) -> list[tuple[Ints, Kernel]]:
        """Outputs that depend on the same inputs, and are as rough, with a kernel for each lot."""
        from scipy.cluster.hierarchy import fcluster, linkage

        if len(varying) < 2:
            return [(varying, self._shared)] * len(varying)
        process = Process(Basis.of(self._shared, inputs, misfits), values[:, varying])
        strains = np.sqrt(np.maximum(self._shared.strains(inputs, process.weights), 0))
        strains /= np.linalg.norm(strains, axis=1, keepdims=True) + 1e-300
        roughness = np.square(process.misses).mean(axis=0) / values[:, varying].var(axis=0)
        traits = np.column_stack([strains, np.log10(roughness + 1e-6) / 4])
        labels = fcluster(linkage(np.nan_to_num(traits), "ward"), most, "maxclust")
        groups, gains = [], np.zeros(values.shape[1])
        for label in np.unique(labels):
            columns = varying[labels == label]
            chief = _chief(columns, misfit.compared)
            before = [self._kernels[each] for each in chief.tolist() if each in self._kernels]
            start = max(before, key=before.count, default=self._shared)
            kernel = self._tuned(start, inputs, values[:, chief], misfits, fresh=not before)
            self._kernels |= dict.fromkeys(columns.tolist(), kernel)
            groups.append((columns, kernel))
            own = Process(Basis.of(kernel, inputs, misfits), values[:, columns])
            gains[columns] = _log_miss(own, misfits) - _log_miss(process, misfits)[labels == label]
        worth = gains[_chief(varying, misfit.compared)].mean() < math.log(_WORTH_GROUPING)
        return groups if worth else [(varying, self._shared)]

    def _tuned(
        self, start: Kernel, inputs: Floats, values: Floats, misfits: Floats, fresh: bool = False
    ) -> Kernel:
        steps = _FIRST_STEPS if fresh or start is self._first else _LATER_STEPS
        return start.fitted(inputs, values - values.mean(axis=0), misfits, steps)


def _of_likelihood(problem: Problem) -> Bools:
    """The free parameters that a likelihood has as its scales."""
    scales = (s for term in problem.likelihood.terms for s in (term.scale, term.discrepancy) if s)
    names = [problem.space.all_names[at] for each in scales for at in each.parameters if at >= 0]
    return np.isin(problem.space.names, names)


def _chief(columns: Ints, compared: Bools) -> Ints:
    """Those of these outputs that are compared with data, or else all."""
    return columns[compared[columns]] if compared[columns].any() else columns


def _relative(deviances: Floats) -> Floats:
    """0 for the best run, about 1 for the poor ones, and little more for the wild."""
    finite = np.isfinite(deviances)
    if not finite.any():
        return np.zeros(len(deviances))
    excess = np.where(finite, deviances, deviances[finite].max()) - deviances[finite].min()
    ratios = excess / max(float(np.quantile(excess, 0.9)), 1e-300)
    return np.asarray(np.log1p(np.minimum(ratios, 1e3)))


def _spread_out(places: Floats, count: int) -> Ints:
    """Up to so many rows, each the farthest from those before it."""
    gaps, rows = np.full(len(places), np.inf), [0]
    while len(rows) < count:
        gaps = np.minimum(gaps, np.square(places - places[rows[-1]]).sum(axis=1))
        if not gaps.any():
            break
        rows.append(int(gaps.argmax()))
    return np.sort(rows)


def _log_miss(process: Process, misfits: Floats) -> Floats:
    """Of each output's mean squared miss, in the better half of the runs."""
    near = misfits <= np.median(misfits)
    return np.asarray(np.log(np.square(process.misses[near]).mean(axis=0) + 1e-300))
