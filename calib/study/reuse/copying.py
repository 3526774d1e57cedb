"""Copies earlier runs into a study: each once, with its sampling density where that is known.

The copy is a ledger of its own in the stage's folder, so a resumed study does not need its sources.
A run with a known density can be weighted into a posterior. Any other can only guide the search.
"""

import shutil
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib.arrays import Bools, Floats, Ints
from calib.config.plan import Plan
from calib.engine.ledger.rows import LedgerColumns, LedgerRows
from calib.engine.ledger.storage import Ledger
from calib.engine.scoring import OutputAligner
from calib.errors import InputError, listed
from calib.execution.folder import REUSED
from calib.priors.space import Space
from calib.problem.model import UserModel
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.study.reuse.prior_resemblance import resembles_prior
from calib.study.reuse.sources import (
    RECORD,
    EarlierRuns,
    RunSource,
    UnknownPriors,
    earlier_space,
    model_difference,
    read_reused,
    read_source,
    sources_of,
    write_reused,
)

HOW_TO_TRUST = "If the model is the same in all that matters, give trust_model=true."
OUTSIDE = "lie outside the priors or constraints"
_OUTSIDE_FOLDER = "outside"
_DUPLICATE = "were given twice"
_NEAREST_OUTSIDE = 30
"""An emulator gets this many runs from outside the priors, for each parameter and two more. Farther
ones would teach it little, and cost it detail.
"""
_HASHED_OUTPUTS = 8
"""Runs at one point that agree in this many outputs count as the same run."""
_HASHED_BITS = 36
"""A number is known by about 11 digits, which survive a trip through a spreadsheet's 15."""
_Hashes = NDArray[np.uint64]


@dataclass(eq=False)
class Reused:
    """The runs that a study has taken in. The fields after the ledgers are keys of reused.json."""

    ledger: Ledger
    outside: Ledger | None
    """The nearest runs outside the priors, if there are any and an emulator may want them."""
    priors: list[dict[str, Any] | None] = field(default_factory=list)
    """For each of the ledger's proposal records, the priors then. None stands for the present."""
    counts: dict[str, int] = field(default_factory=dict)
    """How many runs each source gave."""
    left_out: dict[str, int] = field(default_factory=dict)
    """How many runs were left out, by a clause that says why."""
    resembling: int = 0
    """How many count as draws from the prior only because they pass `resembles_prior`."""
    seeded: int = 0
    """How many, from the first, come from studies, so that their seeds reproduce them."""
    studies: list[tuple[str, LedgerRows]] = field(default_factory=list)
    """Each study's name, and runs by which to check its model. A resume does not need them."""


def take_in(plan: Plan, problem: Problem, stage_folder: Path | None) -> Reused:
    """Copy the runs of the plan's `reuse`, or open the copy that the stage already has."""
    folder = stage_folder / REUSED if stage_folder else None
    ledger_folder, layout = folder / "evaluations" if folder else None, LedgerColumns.of(problem)
    if folder and (folder / RECORD).exists():
        outside = _outside_ledger(folder, problem) if (folder / _OUTSIDE_FOLDER).exists() else None
        reused = Reused(Ledger(ledger_folder, layout), outside, **read_reused(folder))
        return _with_earlier_spaces(reused, plan, problem)
    sources = [source for given in plan.config.reuse for source in sources_of(given)]
    for source in sources:
        difference = source.origin and model_difference(source.origin, plan)
        if difference and not plan.config.trust_model:
            raise InputError(
                f"reuse: {source.name} ran a different model: {difference}. {HOW_TO_TRUST}"
            )
    if folder:
        # A copy without its record was interrupted.
        shutil.rmtree(folder, ignore_errors=True)
    copier = _Copier(plan, problem, Reused(Ledger(ledger_folder, layout), None))
    # Of a run that is given twice, the first copy is kept. So sources that know most go first.
    for source in sorted(sources, key=lambda s: (not s.origin, -sum(d.count for d in s.draws))):
        copier.add(source)
    reused = copier.finish(folder)
    if folder:
        unstored = ("ledger", "outside", "studies")
        write_reused(folder, {k: each for k, each in vars(reused).items() if k not in unstored})
    return _with_earlier_spaces(reused, plan, problem)


def _outside_ledger(folder: Path | None, problem: Problem) -> Ledger:
    return Ledger(folder and folder / _OUTSIDE_FOLDER / "evaluations", LedgerColumns.of(problem))


def _with_earlier_spaces(reused: Reused, plan: Plan, problem: Problem) -> Reused:
    """Give each proposal record the priors that it was drawn under, or drop it if they are lost."""
    spaces: dict[str, Space | None] = {repr(None): None}
    kept, kept_priors = [], []
    for draws, priors in zip(reused.ledger.proposals, reused.priors, strict=False):
        try:
            if priors and repr(priors) not in spaces:
                spaces[repr(priors)] = earlier_space(priors, plan, problem.space)
        except UnknownPriors:
            continue
        kept.append(replace(draws, space=spaces[repr(priors)]))
        kept_priors.append(priors)
    reused.ledger.proposals, reused.priors = kept, kept_priors
    return reused


class _Copied(NamedTuple):
    """What became of a source's rows. Each array has an entry for every row, kept or not."""

    kept: Bools
    outside: Bools
    """Whether the row was left out only for lying outside the present priors."""
    hashes: _Hashes
    points: Floats


class _OutsideRun(NamedTuple):
    gap: float
    """How far it lies beyond the priors' bounds, in their interquartile ranges."""
    point: Floats
    seed: int
    outputs: Floats


class _Copier:
    """Appends the usable runs of one source after another to a `Reused`."""

    def __init__(self, plan: Plan, problem: Problem, reused: Reused) -> None:
        self._plan, self._problem, self._reused = plan, problem, reused
        self._aligner = OutputAligner(problem.targets, (), problem.distance.function is not None)
        self._drawn: list[ProposalRecord] = []
        self._seen: _Hashes = np.empty(0, dtype=np.uint64)
        self._left_out: Counter[str] = Counter()
        self._count = 0
        self._sampled: set[RunSource] = set()
        """The sources that have their entry in `Reused.studies`."""
        self._outside: dict[int, _OutsideRun] = {}
        """The nearest runs outside the priors, by their hashes."""

    def add(self, source: RunSource) -> None:
        reused, first = self._reused, self._count
        occurrences: Counter[int] = Counter()
        parts = [
            self._copy(source, runs, occurrences) for runs in read_source(source, self._problem)
        ]
        if not parts:
            return
        copied = _Copied(*map(np.concatenate, zip(*parts, strict=True)))
        self._seen = np.union1d(self._seen, copied.hashes)
        reused.counts[source.name] = reused.counts.get(source.name, 0) + self._count - first
        if source.origin:
            reused.seeded = self._count

        if not self._carry_over_densities(source, copied, first):
            self._accept_if_from_prior(copied.points[copied.kept], first)

    def finish(self, folder: Path | None) -> Reused:
        reused = self._reused
        reused.left_out = {reason: int(count) for reason, count in self._left_out.items() if count}
        if self._outside:
            reused.outside = self._write_outside(_outside_ledger(folder, self._problem))
        elif not self._count:
            reasons = [f"{count:,} {reason}" for reason, count in reused.left_out.items()]
            raise InputError(f"reuse: no run can be used: {listed(reasons) or 'there are none'}.")
        reused.ledger.save(proposals=self._drawn)
        reused.ledger.stored, reused.ledger.stored_auxiliary = self._count, self._aligner.auxiliary
        return reused

    def _copy(self, source: RunSource, runs: EarlierRuns, occurrences: Counter[int]) -> _Copied:
        """Append one part's runs that are of this model, within the priors and not yet copied."""
        space, ledger, points = self._problem.space, self._reused.ledger, runs.points
        usable = np.ones(len(points), dtype=bool)
        for reason, rows in runs.unusable.items():
            self._left_out[reason] += int((rows & usable).sum())
            usable &= ~rows
        allowed = space.allowed(points) & (space.snap(points) == points).all(axis=1)
        if self._aligner.learn_auxiliary(runs.outputs, self._count):
            ledger.add_auxiliary(self._aligner.auxiliary)
        outputs, errors, _ = self._aligner.align(runs.outputs, 0)
        hashes = self._run_hashes(points, runs.seeds, outputs, occurrences)
        new = ~np.isin(hashes, self._seen)
        if not source.origin:
            # A study may rightly have run one point twice, but a table's equal rows are copies.
            new &= ~pd.Series(hashes).duplicated().to_numpy()
        self._left_out[OUTSIDE] += int((usable & ~allowed).sum())
        self._left_out[_DUPLICATE] += int((usable & allowed & ~new).sum())
        if self._plan.main.strategy.emulates:
            rows = np.setdiff1d(np.flatnonzero(usable & ~allowed), list(errors))
            self._keep_nearest(hashes[rows], points[rows], runs.seeds[rows], outputs[rows])
        kept = usable & allowed & new
        if source.origin and source not in self._sampled:
            part = LedgerRows.asked(0, points, runs.seeds, self._problem.model.size)
            self._keep_for_check(source, replace(part, outputs=outputs, errors=errors), usable)
        if kept.any():
            size = self._problem.model.size
            seeds = _reproducing_seeds(self._problem, runs.seeds, kept)
            asked = LedgerRows.asked(self._count, points[kept], seeds, size)
            numbered = enumerate(np.flatnonzero(kept).tolist(), self._count)
            causes = {index: errors[row] for index, row in numbered if row in errors}
            ledger.append(replace(asked, outputs=outputs[kept], errors=causes))
            self._count += int(kept.sum())
        if ledger.full:
            ledger.save()
        return _Copied(kept, usable & ~allowed, hashes, points)

    def _keep_for_check(self, source: RunSource, rows: LedgerRows, usable: Bools) -> None:
        """Keep some of a study's runs to repeat: those within the priors, or else any that can be.

        The copy itself may have none, since it splits calls, and leaves out what lies outside.
        """
        space, points = self._problem.space, rows.points
        valid = usable & (space.snap(points) == points).all(axis=1)
        valid[valid] = np.isfinite(space.complete(points[valid])).all(axis=1)
        for chosen in (valid & space.allowed(points), valid):
            seeds = np.full(len(points), -1)
            seeds[chosen] = _reproducing_seeds(self._problem, rows.seeds, chosen)
            if len(np.setdiff1d(np.flatnonzero(seeds >= 0), list(rows.errors))):
                self._reused.studies.append((source.name, replace(rows, seeds=seeds)))
                self._sampled.add(source)
                return

    def _keep_nearest(self, hashes: _Hashes, points: Floats, seeds: Ints, outputs: Floats) -> None:
        """Add runs from outside the priors, and keep those that are nearest to their bounds."""
        space = self._problem.space
        most = _NEAREST_OUTSIDE * (len(space) + 2)
        quartiles = space.from_unit(np.tile([[0.25], [0.75]], len(space)))
        beyond = points - np.clip(points, space.low, space.high)
        gaps = np.linalg.norm(beyond / np.maximum(np.ptp(quartiles, axis=0), 1e-300), axis=1)
        # An emulator takes the logarithm of a parameter whose prior is positive.
        negative = (points < space.low) & (points <= 0) & (space.low >= 0)
        rows = np.flatnonzero(np.isfinite(gaps) & ~negative.any(axis=1))
        rows = rows[(space.snap(points[rows]) == points[rows]).all(axis=1)]
        rows = rows[np.isfinite(space.complete(points[rows])).all(axis=1)]
        for row in rows[np.argsort(gaps[rows], kind="stable")[:most]].tolist():
            run = _OutsideRun(gaps[row], points[row].copy(), seeds[row], outputs[row].copy())
            self._outside.setdefault(int(hashes[row]), run)
        self._outside = dict(sorted(self._outside.items(), key=lambda each: each[1].gap)[:most])

    def _write_outside(self, ledger: Ledger) -> Ledger:
        runs, auxiliary = list(self._outside.values()), self._aligner.auxiliary
        outputs = np.full((len(runs), len(self._problem.targets) + len(auxiliary)), np.nan)
        for row, run in zip(outputs, runs, strict=True):
            row[: len(run.outputs)] = run.outputs
        points, seeds = np.array([run.point for run in runs]), np.array([run.seed for run in runs])
        ledger.add_auxiliary(auxiliary)
        ledger.append(
            replace(LedgerRows.asked(0, points, seeds, self._problem.model.size), outputs=outputs)
        )
        ledger.save()
        ledger.stored, ledger.stored_auxiliary = len(runs), auxiliary
        return ledger

    def _run_hashes(
        self, points: Floats, seeds: Ints, outputs: Floats, occurrences: Counter[int]
    ) -> _Hashes:
        """Hash runs so that copies are equal. `occurrences` counts each hash in this source."""
        columns = min(len(self._problem.targets), _HASHED_OUTPUTS)
        fractions, powers = np.frexp(np.nan_to_num(np.hstack([points, outputs[:, :columns]])))
        rounded = np.ldexp(np.rint(np.ldexp(fractions, _HASHED_BITS)), powers - _HASHED_BITS)
        # Adding 0 turns -0.0 into 0.0.
        hashes = _row_hashes(rounded + 0.0)
        if not self._problem.space.discrete.all():
            return hashes
        # With only whole numbers, separate runs agree by chance. Their seeds tell them apart, or
        # failing that the table that they are in, and their count within it.
        labels = np.where(seeds < 0, int(hashes.sum()) % 2**52, seeds)
        hashes, counts = _row_hashes(np.column_stack([hashes % 2**52, labels])), []
        for each in hashes.tolist():
            occurrences[each] += 1
            counts.append(occurrences[each])
        return hashes + np.array(counts, dtype=np.uint64)

    def _carry_over_densities(self, source: RunSource, copied: _Copied, first: int) -> bool:
        """Renumber a study's proposal records for the copy, and say whether any could be kept."""
        kept_before, records_before = np.append(0, np.cumsum(copied.kept)), len(self._drawn)
        for draws, priors in zip(source.draws, source.priors, strict=True):
            rows = slice(draws.first, draws.stop)
            kept = copied.kept[rows]
            if not (count := int(kept.sum())):
                continue
            try:
                same_priors = earlier_space(priors, self._plan, self._problem.space) is None
            except UnknownPriors:
                continue
            corrections = draws.log_corrections
            renumbered = replace(
                draws,
                first=first + int(kept_before[draws.first]),
                count=count,
                # Runs outside the present priors were drawn all the same, and count as draws.
                per_run=draws.per_run * (count + copied.outside[rows].sum()) / count,
                log_corrections=None if corrections is None else corrections[: len(kept)][kept],
                space=None,
            )
            self._drawn.append(renumbered)
            self._reused.priors.append(None if same_priors else priors)
        return len(self._drawn) > records_before

    def _accept_if_from_prior(self, points: Floats, first: int) -> None:
        """Count runs of unknown density as draws from the prior, if no test can tell otherwise."""
        space = self._problem.space
        # A replicate at a point is no second draw, unless points can coincide by chance.
        distinct = ~pd.Series(_row_hashes(points)).duplicated().to_numpy() | space.discrete.all()
        if not resembles_prior(space, points[distinct]):
            return
        draws = ProposalRecord(
            per_run=float(distinct.mean()),
            log_corrections=None if distinct.all() else np.where(distinct, 0, -np.inf),
            first=first,
            count=len(points),
        )
        self._drawn.append(draws)
        self._reused.priors.append(None)
        self._reused.resembling += int(distinct.sum())


def _reproducing_seeds(problem: Problem, seeds: Ints, kept: Bools) -> Ints:
    """The seeds of the `kept` runs, with -1 for any that would not give its run again.

    The runs of a vectorised call draw from one generator, so each one's noise depends on the rest.
    """
    model = problem.model
    if not (isinstance(model, UserModel) and model.block and model.noisy):
        return seeds[kept]
    return np.where(np.isin(seeds, seeds[~kept]), -1, seeds)[kept]


def _row_hashes(rows: NDArray[Any]) -> _Hashes:
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(rows), index=False).to_numpy())
