"""Fits emulators to runs, wave after wave. Each fit starts from the last one's hyperparameters.

A fit chooses a link for each output, clusters the outputs by the inputs that they depend on, and
tunes a kernel for each cluster.
"""

import math
from functools import partial

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.replay import remember
from calib.inference.surrogate.gaussian_process import Eigenbasis, GaussianProcess, MaternKernel
from calib.inference.surrogate.inputs import InputScaling
from calib.inference.surrogate.success import SuccessClassifier, fit_success
from calib.problem.search import Evaluations, Search
from calib.strategies.surrogates.emulators.fitted import FittedEmulator, OutputGroup
from calib.strategies.surrogates.emulators.links import ROOT, Links, candidate_links, chosen_links
from calib.strategies.surrogates.emulators.misfit import Misfit
from calib.strategies.surrogates.emulators.screening import probably_unread

_MOST_LOCAL_RUNS, _MOST_GLOBAL_RUNS = 1200, 400
"""The most training points for the local Gaussian process, and for the global one. The cost grows
with the cube of their number.
"""
_MOST_HELD = 6000
"""The most training points times groups, which bounds the memory."""
_TUNING_RUNS, _TUNING_RUNS_PER_INPUT = 150, 12
"""The hyperparameters are fitted to at most 150 runs, or to 12 for each input if that is more."""
_FIRST_STEPS, _LATER_STEPS = 50, 15
"""The optimiser's steps for a new kernel, and for one that starts from the last wave's."""
_NEAR, _NEAR_IF_REAL, _FEWEST_NEAR = 0.5, 0.35, 15
"""The errors are measured on the closest runs: half of them, or fewer where the model's noise
shapes the posterior, but at least 15.
"""
_FEWEST_GROUPS, _MOST_GROUPS, _INPUTS_PER_GROUP = 3, 10, 4
_WORTH_GROUPING = 0.9
"""Outputs keep one kernel, under which their noise cancels best, unless kernels of their own leave
less than this share of its squared residuals.
"""


_PLAIN_NOISE = 0.25
"""The share of a noisy model's runs, the closest, whose nugget owes nothing to their misfit.
Otherwise the misfit's nugget can take over all the noise, which then seems to be 0.
"""
_MOST_BIAS = 0.2
"""The most by which a link may move the mean of the noise, in its target's errors."""


_ChosenLinks = tuple[Links, Ints, MaternKernel]
"""The links, their positions among the candidates, and the kernel that all outputs share."""
_Grouping = tuple[list[tuple[Ints, MaternKernel]], bool]
"""Each cluster's outputs and kernel, and whether those do better than the shared kernel."""


class EmulatorFitter:
    """Fits the local emulator, which is exact near the data and takes distant runs more loosely.

    If not `local`, it is tuned on runs that are spread out, so that it knows what it has not seen.
    Parameters that are `unread` are no inputs of it.
    """

    def __init__(self, search: Search, local: bool, unread: Bools) -> None:
        self._search, self._local = search, local
        self._inputs = InputScaling(search.problem.space, unread)
        unlikely = probably_unread(search.problem)[self._inputs.owners]
        self._first = MaternKernel.first(self._inputs.skewed, unlikely)
        self._shared = self._first
        self._kernels: dict[int, MaternKernel] = {}
        self._choices: Ints = np.empty(0, dtype=np.int64)
        self.keeps_means = False
        """Whether to shun the links under which an output's mean relies on normal noise."""

    def fit(
        self,
        runs: Evaluations,
        failed: Floats,
        misfit: Misfit,
        deviances: Floats,
        *,
        noisy: bool,
        real_noise: bool,
    ) -> FittedEmulator:
        """Fit an emulator.

        Args:
            runs: The runs that gave outputs.
            failed: The points of the other runs.
            misfit: How outputs are compared with the data.
            deviances: How far each run is from the data.
            noisy: Whether the model has noise.
            real_noise: Whether the data have that noise too.
        """
        inputs, misfits = self._inputs(runs.points), _relative(deviances)
        rows = self._rows(inputs, misfits, _MOST_LOCAL_RUNS if self._local else _MOST_GLOBAL_RUNS)
        inputs, misfits, outputs = inputs[:, rows], misfits[rows], runs.outputs[rows]
        if noisy:
            misfits = np.maximum(misfits - np.quantile(misfits, _PLAIN_NOISE), 0)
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
        choose = partial(self._links, *sample, outputs[tuned], varying, misfit)
        links, self._choices, shared = remember(self._search, _ChosenLinks, choose)
        self._shared = shared if len(varying) else self._shared
        values = links(outputs)
        most = min(len(self._inputs) // _INPUTS_PER_GROUP, _MOST_GROUPS, _MOST_HELD // len(rows))
        group = partial(
            self._grouped, *sample, values[tuned], varying, misfit, max(most, _FEWEST_GROUPS)
        )
        kernels, is_worth = remember(self._search, _Grouping, group)
        for columns, kernel in kernels:
            self._kernels |= dict.fromkeys(columns.tolist(), kernel)
        if not is_worth and len(varying):
            kernels = [(varying, self._shared)]
        groups = [
            OutputGroup(columns, kernel, inputs, misfits, values[:, columns])
            for columns, kernel in kernels
        ]
        constants = np.where(misfit.known, np.median(values, axis=0), np.nan)
        every = self._inputs(np.vstack([runs.points, failed]))
        success: SuccessClassifier | None = None
        if len(failed):
            classify = partial(
                fit_success, self._first, every, np.arange(every.shape[1]) < len(runs)
            )
            success = remember(self._search, SuccessClassifier | None, classify)
        return FittedEmulator(
            inputs=self._inputs,
            misfit=misfit,
            links=links,
            groups=groups,
            constants=constants,
            near=near,
            noisy=noisy,
            real_noise=real,
            success=success,
        )

    def _rows(self, inputs: Floats, misfits: Floats, most: int) -> Ints:
        """Choose up to `most` runs: two thirds from the better half, and the rest from all."""
        if len(misfits) <= most:
            return np.arange(len(misfits))
        spread = _spread_out(inputs[0], most // 3)
        others = np.setdiff1d(np.arange(len(misfits)), spread)
        wanted = most - len(spread)
        better = others[np.argsort(misfits[others], kind="stable")[: max(len(others) // 2, wanted)]]
        return np.union1d(spread, better[np.linspace(0, len(better) - 1, wanted).astype(int)])

    def _links(
        self, inputs: Floats, misfits: Floats, outputs: Floats, varying: Ints, misfit: Misfit
    ) -> _ChosenLinks:
        """Tune one kernel for all outputs, and choose each one's link by marginal likelihood."""
        tops = np.where((outputs >= 0).all(axis=0) & (outputs <= 1).all(axis=0), 1, np.nan)
        tops = np.where(np.isnan(misfit.tops), tops, misfit.tops)
        candidates = candidate_links(outputs, misfit.observed, misfit.typical_errors, tops)
        first = len(self._choices) != outputs.shape[1]
        choices = np.full(outputs.shape[1], ROOT) if first else self._choices.copy()
        shared = self._shared
        # The first fit alternates twice, as its links begin as a guess.
        alternations = 2 if first or self.keeps_means else 1
        for _ in range(alternations if len(varying) else 0):
            values = chosen_links(candidates, choices)(outputs)[
                :, _compared_or_all(varying, misfit.compared)
            ]
            shared = self._tuned(shared, inputs, values, misfits)
            basis = Eigenbasis.of(shared, inputs, misfits)
            costs = [
                basis.costs(each(outputs)).min(axis=0) - np.log(each.slopes(outputs)).sum(axis=0)
                for each in candidates
            ]
            if self.keeps_means:
                biases = [_bias(each, basis, outputs, misfits, misfit) for each in candidates[1:]]
                costs[1:] = np.where(np.less(biases, _MOST_BIAS), costs[1:], np.inf)
            choices[varying] = np.argmin(costs, axis=0)[varying]
        return chosen_links(candidates, choices), choices, shared

    def _grouped(
        self,
        inputs: Floats,
        misfits: Floats,
        values: Floats,
        varying: Ints,
        misfit: Misfit,
        most: int,
    ) -> _Grouping:
        """Cluster the outputs by their sensitivities and roughness, and tune a kernel for each."""
        from scipy.cluster.hierarchy import fcluster, linkage

        if len(varying) < 2:
            return [], False
        process = GaussianProcess(Eigenbasis.of(self._shared, inputs, misfits), values[:, varying])
        sensitivities = np.sqrt(np.maximum(self._shared.sensitivities(inputs, process.weights), 0))
        sensitivities /= np.linalg.norm(sensitivities, axis=1, keepdims=True) + 1e-300
        roughness = np.square(process.residuals).mean(axis=0) / values[:, varying].var(axis=0)
        traits = np.column_stack([sensitivities, np.log10(roughness + 1e-6) / 4])
        labels = fcluster(linkage(np.nan_to_num(traits), "ward"), most, "maxclust")
        groups, gains = [], np.zeros(values.shape[1])
        for label in np.unique(labels):
            columns = varying[labels == label]
            main = _compared_or_all(columns, misfit.compared)
            before = [self._kernels[each] for each in main.tolist() if each in self._kernels]
            start = max(before, key=before.count, default=self._shared)
            kernel = self._tuned(start, inputs, values[:, main], misfits, fresh=not before)
            groups.append((columns, kernel))
            own = GaussianProcess(Eigenbasis.of(kernel, inputs, misfits), values[:, columns])
            gains[columns] = (
                _log_residual_variance(own, misfits)
                - _log_residual_variance(process, misfits)[labels == label]
            )
        worth = gains[_compared_or_all(varying, misfit.compared)].mean() < math.log(_WORTH_GROUPING)
        return groups, bool(worth)

    def _tuned(
        self,
        start: MaternKernel,
        inputs: Floats,
        values: Floats,
        misfits: Floats,
        fresh: bool = False,
    ) -> MaternKernel:
        steps = _FIRST_STEPS if fresh or start is self._first else _LATER_STEPS
        return start.fitted(inputs, values - values.mean(axis=0), misfits, steps)


def _bias(
    links: Links, basis: Eigenbasis, outputs: Floats, misfits: Floats, misfit: Misfit
) -> Floats:
    """How far each link's curvature moves the mean of the noise at the data, in their errors."""
    noise = GaussianProcess(basis, links(outputs)).residuals[misfits <= np.median(misfits)]
    observed = misfit.observed
    with np.errstate(all="ignore"):
        gaps = links.inverse(links(observed) + noise) - observed - noise / links.slopes(observed)
    return np.asarray(np.abs(gaps.mean(axis=0)) / misfit.typical_errors)


def _compared_or_all(columns: Ints, compared: Bools) -> Ints:
    """Those of these outputs that are compared with data, or else all."""
    return columns[compared[columns]] if compared[columns].any() else columns


def _relative(deviances: Floats) -> Floats:
    """Scale deviances to 0 for the best, about 1 for poor ones, and little more for outliers."""
    finite = np.isfinite(deviances)
    if not finite.any():
        return np.zeros(len(deviances))
    excess = np.where(finite, deviances, deviances[finite].max()) - deviances[finite].min()
    ratios = excess / max(float(np.quantile(excess, 0.9)), 1e-300)
    return np.asarray(np.log1p(np.minimum(ratios, 1e3)))


def _spread_out(places: Floats, count: int) -> Ints:
    """Choose up to `count` rows, each the farthest from those before it."""
    gaps, rows = np.full(len(places), np.inf), [0]
    while len(rows) < count:
        gaps = np.minimum(gaps, np.square(places - places[rows[-1]]).sum(axis=1))
        if not gaps.any():
            break
        rows.append(int(gaps.argmax()))
    return np.sort(rows)


def _log_residual_variance(process: GaussianProcess, misfits: Floats) -> Floats:
    """The log of each output's mean squared leave-one-out residual, in the better runs."""
    near = misfits <= np.median(misfits)
    return np.asarray(np.log(np.square(process.residuals[near]).mean(axis=0) + 1e-300))
