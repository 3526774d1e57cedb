"""What the surrogate learns of a run, and the exact log-likelihood of that.

A *response* is a target's expected value, a fitted scale of the likelihood, or a term of a penalty.
The last two need no run, and are learned only because that gives their derivatives. Under a
likelihood of the user's own, the one response is the log-likelihood itself.
"""

from dataclasses import replace

import numpy as np

from calib.arrays import Bools, Floats, Ints
from calib.inference.prior import log_penalty
from calib.problem.problem import Problem
from calib.problem.search import Evaluations
from calib.targets.likelihood.families import TINY, Binomial, LogNormal, Multinomial
from calib.targets.likelihood.terms import ErrorScale

_LEAST_SHARE = 1e-12
"""On a log or logit scale, an output below this share of its observed value counts as that much."""


_SHARE_FOR_ZERO = 1e-3
"""An output of exactly 0 counts as this share, since a deeper cliff would be hard to learn."""


class Responses:
    """A problem's responses. Arrays of them have the axes (run, response).

    They are learned through a *link*: the logit for binomial counts, the logarithm for other
    counts and for scales, and for the rest whichever of that and none the surrogate chooses.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, terms = problem, problem.likelihood.terms
        self.is_scalar = problem.likelihood.function is not None
        """Whether the one response is the log-likelihood."""
        terms = () if self.is_scalar else terms
        scales = [each for term in terms for each in (term.scale, term.discrepancy) if each]
        used = np.concatenate([[-1], *(each.parameters for each in scales)])
        self._scales: Ints = np.unique(used)[1:]
        self._columns = np.concatenate([np.empty(0, np.int64), *(term.columns for term in terms)])
        edges = np.cumsum([0, *(len(term.columns) for term in terms), len(self._scales)])
        self._of_scales, self._of_penalty = (
            slice(*edges[-2:] if terms else (0, 0)),
            slice(edges[-1], None),
        )
        self._terms = [
            (
                slice(start, stop),
                replace(
                    term,
                    scale=self._renumbered(term.scale),
                    discrepancy=term.discrepancy and self._renumbered(term.discrepancy),
                ),
            )
            for term, start, stop in zip(terms, edges, edges[1:], strict=False)
        ]
        penalties = problem.penalty_terms(problem.space.start[None]).shape[1]
        count = 1 if self.is_scalar else int(edges[-1]) + penalties
        self.outputs = 1 if self.is_scalar else len(self._columns)
        """How many of the responses come from the model. They are the first ones."""
        self.need_log: Bools = np.zeros(count, dtype=bool)
        """The responses whose link is always a logarithm or a logit."""
        self._trials, self._floors = np.full(count, np.inf), np.full(count, 1e-300)
        self.need_log[self._of_scales] = True
        for rows, term in self._terms:
            self.need_log[rows] = term.family.counts or isinstance(term.family, LogNormal)
            self._floors[rows] = _LEAST_SHARE * np.where(term.observed, np.abs(term.observed), 1)
            if isinstance(term.family, Binomial):
                self._trials[rows] = np.maximum(term.size, 1)
        self._zeros = self._floors * (_SHARE_FOR_ZERO / _LEAST_SHARE)
        self._has_logits = bool(np.isfinite(self._trials).any())

    def __len__(self) -> int:
        return len(self.need_log)

    @property
    def are_scales(self) -> Bools:
        """Which free parameters are scales of the likelihood."""
        space = self._problem.space
        return np.isin(space.names, [space.all_names[each] for each in self._scales])

    def of(self, runs: Evaluations) -> Floats:
        """The responses of these runs, which must have succeeded."""
        problem = self._problem
        if self.is_scalar:
            return (problem.log_likelihood(runs) + log_penalty(problem, runs.points))[:, None]
        scales = problem.space.complete(runs.points)[:, self._scales]
        return np.hstack(
            [runs.outputs[:, self._columns], scales, problem.penalty_terms(runs.points)]
        )

    def linked(self, responses: Floats, is_log: Bools) -> Floats:
        """The responses on the scale of their links. Those that are `is_log` have one."""
        found = np.log(np.where(responses > TINY, np.maximum(responses, self._floors), self._zeros))
        if self._has_logits:
            found -= np.log(np.maximum(1 - responses / self._trials, _LEAST_SHARE))
        return np.where(is_log, found, responses)

    def unlinked(self, linked: Floats, is_log: Bools) -> tuple[Floats, Floats]:
        """The inverse of `linked`, and its slopes."""
        responses = np.exp(linked, out=linked.copy(), where=is_log)
        slopes = np.where(is_log, responses, 1)
        if self._has_logits:
            rest = 1 / (1 + responses / self._trials)
            return responses * rest, slopes * rest**2
        return responses, slopes

    def precisions(self, typical: Floats, is_log: Bools) -> Floats:
        """About how many standard errors each response moves, for a unit on its link's scale."""
        found, typical = np.ones(len(self)), typical.copy()
        found[self._of_scales] = np.sqrt(2 * len(self._columns)) / typical[self._of_scales]
        for rows, term in self._terms:
            # An output far below a count matters as much as it would at that count.
            if term.family.counts:
                typical[rows] = np.maximum(typical[rows], term.observed)
            # A multinomial's own spread is unknown unless the outputs sum to its total.
            scale = term.scales(typical[None, self._of_scales])
            spread = term.family.spread(typical[None, rows], scale, term.size)
            if term.root is not None:
                spread = term.root.diagonal()
            found[rows] = np.sqrt(term.weights) / np.ravel(spread)
        with np.errstate(all="ignore"):
            found *= self.unlinked(self.linked(typical[None], is_log), is_log)[1][0]
        return np.where(np.isfinite(found) & (found > 0), found, 1e-6)

    def log_likelihood(self, responses: Floats) -> Floats:
        """The log-likelihood, with any penalty."""
        if self.is_scalar:
            return responses[:, 0]
        logs = -0.5 * np.square(responses[:, self._of_penalty]).sum(axis=1)
        for rows, term in self._terms:
            expected = responses[:, rows]
            if isinstance(term.family, Multinomial):
                expected = expected * term.size / expected.sum(axis=1, keepdims=True)
            logs += term.ceiling - term.deviance(expected, responses[:, self._of_scales]) / 2
        return np.asarray(logs)

    def slopes(self, responses: Floats) -> Floats:
        """The derivatives of `log_likelihood` by the responses."""
        if self.is_scalar:
            return np.ones(responses.shape)
        found, scales = np.empty(responses.shape), responses[:, self._of_scales]
        found[:, self._of_scales], found[:, self._of_penalty] = 0, -responses[:, self._of_penalty]
        for rows, term in self._terms:
            expected = responses[:, rows]
            found[:, rows] = term.slopes(expected, scales, found[:, self._of_scales])
            if isinstance(term.family, Multinomial):
                found[:, rows] += term.weights * (
                    1 - term.size / expected.sum(axis=1, keepdims=True)
                )
        return found

    def _renumbered(self, scale: ErrorScale) -> ErrorScale:
        """The scale, with its parameters counted among the scales alone."""
        places = np.searchsorted(self._scales, scale.parameters)
        return ErrorScale(scale.numbers, np.where(scale.parameters >= 0, places, -1))
