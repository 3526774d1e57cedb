"""Takes earlier runs into a study: each once, with its sampling density where that is known.

They are copied to a ledger of their own, so the study needs its sources no more.
"""

import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Bools, Floats
from calib.config.plan import Plan
from calib.engine.intake import Intake
from calib.engine.ledger import Ledger
from calib.engine.rows import Layout, Rows
from calib.errors import InputError, listed
from calib.files import read_json, write_json
from calib.problem.problem import Problem
from calib.problem.proposal_record import ProposalRecord
from calib.study.reuse.prior_test import resembles_prior
from calib.study.reuse.sources import (
    RECORD,
    REUSED,
    RunSource,
    UnknownPriors,
    keys_of,
    model_difference,
    sources_of,
    space_of,
    unpacked,
)

INSIST = "If the model is the same in all that matters, give trust_model=true."
_OUTSIDE = "lie outside the priors or constraints"
_AGAIN = "were given twice"


@dataclass(eq=False)
class Reused:
    ledger: Ledger
    priors: list[dict[str, Any] | None] = field(default_factory=list)
    """For each of the ledger's `drawn`: the priors then, if they were not the present ones."""
    counts: dict[str, int] = field(default_factory=dict)
    """By source."""
    left_out: dict[str, int] = field(default_factory=dict)
    """By the reason."""
    resembling: int = 0
    """How many count as draws from the prior only because they look like that."""
    seeded: int = 0
    """The first so many come from studies, so their seeds give them again."""
    relabelled: bool = False
    """Whether a series may have been named by other keys then than it is now."""


def take_in(plan: Plan, problem: Problem, folder: Path | None) -> Reused:
    """The runs of the plan's `reuse`, from their sources or from the stage's own copy."""
    home, layout = folder and folder / REUSED, Layout.of(problem)
    if home and (home / RECORD).exists():
        return _with_spaces(
            Reused(Ledger(home and home / "evaluations", layout), **read_json(home / RECORD)),
            plan,
            problem,
        )
    sources = [source for given in plan.config.reuse for source in sources_of(given)]
    for source in sources:
        unlike = source.origin and model_difference(source.origin, plan)
        if unlike and not plan.config.trust_model:
            raise InputError(f"reuse: {source.name} ran a different model: {unlike}. {INSIST}")
    if home:
        shutil.rmtree(home, ignore_errors=True)
    copier = _Copier(plan, problem, Reused(Ledger(home and home / "evaluations", layout)))
    # A run that is given twice keeps the density that one source knows for it.
    for source in sorted(sources, key=lambda s: (not s.origin, -sum(d.count for d in s.draws))):
        copier.add(source)
    reused = copier.finished()
    if home:
        record = {key: value for key, value in vars(reused).items() if key != "ledger"}
        write_json(home / RECORD, record)
    return _with_spaces(reused, plan, problem)


def _with_spaces(reused: Reused, plan: Plan, problem: Problem) -> Reused:
    spaces: dict[str, Any] = {"None": None}
    drawn, priors = [], []
    for draws, then in zip(reused.ledger.drawn, reused.priors, strict=False):
        try:
            if then and repr(then) not in spaces:
                spaces[repr(then)] = space_of(then, plan, problem.space)
        except UnknownPriors:
            continue
        drawn.append(replace(draws, space=spaces[repr(then)]))
        priors.append(then)
    reused.ledger.drawn, reused.priors = drawn, priors
    return reused


class _Copier:
    def __init__(self, plan: Plan, problem: Problem, reused: Reused) -> None:
        self._plan, self._problem, self._reused = plan, problem, reused
        self._intake = Intake(problem.targets, (), problem.distance.function is not None)
        self._drawn: list[ProposalRecord] = []
        self._seen = np.empty(0, dtype=np.uint64)
        self._left_out: Counter[str] = Counter()
        self._count = 0

    def add(self, source: RunSource) -> None:
        first, parts = self._count, list(self._copied(source))
        if not parts:
            return
        kept, outside, keys, points = map(np.concatenate, zip(*parts, strict=True))
        self._seen = np.union1d(self._seen, keys)
        if source.origin:
            self._reused.seeded = self._count
            self._reused.relabelled |= any(
                source.origin.keys.get(series, ()) != keys
                for series, keys in keys_of(self._problem.targets).items()
            )
        counts = self._reused.counts
        counts[source.name] = counts.get(source.name, 0) + int(kept.sum())
        before, placed = np.append(0, np.cumsum(kept)), False
        for draws, priors in zip(source.draws, source.priors, strict=True):
            rows = slice(draws.first, draws.stop)
            if not (count := int(kept[rows].sum())):
                continue
            try:
                same = space_of(priors, self._plan, self._problem.space) is None
            except UnknownPriors:
                continue
            # Runs outside the present priors were drawn all the same.
            per_run = draws.per_run * (count + outside[rows].sum()) / count
            logs = draws.log_corrections
            logs = None if logs is None else logs[: len(kept[rows])][kept[rows]]
            start, placed = first + int(before[draws.first]), True
            draws = replace(draws, first=start, count=count, per_run=per_run, log_corrections=logs)
            self._drawn.append(replace(draws, space=None))
            self._reused.priors.append(None if same else priors)
        if not placed:
            self._recognise(points[kept], first)

    def finished(self) -> Reused:
        reused = self._reused
        reused.left_out = {reason: int(count) for reason, count in self._left_out.items() if count}
        if not self._count:
            reasons = [f"{count:,} {reason}" for reason, count in reused.left_out.items()]
            raise InputError(f"reuse: no run can be used: {listed(reasons) or 'there are none'}.")
        reused.ledger.save(drawn=self._drawn)
        reused.ledger.stored, reused.ledger.stored_extras = self._count, self._intake.extras
        return reused

    def _copied(self, source: RunSource) -> Iterator[tuple[Bools, Bools, Any, Floats]]:
        """For each part: the rows kept, those outside the priors, all keys and all points."""
        space, ledger, met = self._problem.space, self._reused.ledger, Counter[int]()
        for points, seeds, runs, unlike in unpacked(source, self._problem):
            fitting = np.ones(len(points), dtype=bool)
            for reason, others in unlike.items():
                self._left_out[reason] += int((others & fitting).sum())
                fitting &= ~others
            allowed = space.allowed(points) & (space.snap(points) == points).all(axis=1)
            if self._intake.learn_extras(runs, self._count):
                ledger.add_extras(self._intake.extras)
            outputs, errors, _ = self._intake.arrange(runs, 0)
            keys = self._keys(source, points, seeds, outputs, met)
            new = ~np.isin(keys, self._seen)
            if not source.origin:
                new &= ~pd.Series(keys).duplicated().to_numpy()
            self._left_out[_OUTSIDE] += int((fitting & ~allowed).sum())
            self._left_out[_AGAIN] += int((fitting & allowed & ~new).sum())
            if len(rows := np.flatnonzero(kept := fitting & allowed & new)):
                asked = Rows.asked(self._count, points[rows], seeds[rows], self._problem.model.size)
                places = enumerate(rows.tolist(), self._count)
                causes = {at: errors[row] for at, row in places if row in errors}
                ledger.append(replace(asked, outputs=outputs[rows], errors=causes))
                self._count += len(rows)
            if ledger.full:
                ledger.save()
            yield kept, fitting & ~allowed, keys, points

    def _keys(
        self, source: RunSource, points: Floats, seeds: Any, outputs: Floats, met: Counter[int]
    ) -> Any:
        """Equal for one run, also after a trip through a spreadsheet."""
        numbers = np.hstack([points, outputs[:, : min(len(self._problem.targets), 8)]])
        fractions, powers = np.frexp(np.nan_to_num(numbers))
        keys = _hashed(np.ldexp(np.rint(np.ldexp(fractions, 36)), powers - 36) + 0.0)
        if not self._problem.space.discrete.all():
            return keys
        # Separate runs of whole numbers agree by chance, and only their seeds tell them apart.
        labels = np.where(seeds < 0, int(keys.sum()) % 2**52, seeds)
        keys, repeats = _hashed(np.column_stack([keys % 2**52, labels])), []
        for key in keys.tolist():
            met[key] += 1
            repeats.append(met[key])
        return keys + np.array(repeats, dtype=np.uint64)

    def _recognise(self, points: Floats, first: int) -> None:
        """Runs of unknown density count as draws from the prior, if no test can tell otherwise."""
        space, count = self._problem.space, len(points)
        # A second run at a point is no second draw.
        distinct = ~pd.Series(_hashed(points)).duplicated().to_numpy() | space.discrete.all()
        if resembles_prior(space, points[distinct]):
            logs = None if distinct.all() else np.where(distinct, 0, -np.inf)
            share = float(distinct.mean())
            self._drawn.append(
                ProposalRecord(per_run=share, log_corrections=logs, first=first, count=count)
            )
            self._reused.priors.append(None)
            self._reused.resembling += int(distinct.sum())


def _hashed(rows: Sequence[Any] | Floats) -> Any:
    return pd.util.hash_pandas_object(pd.DataFrame(rows), index=False).to_numpy()
