"""Prepares an evaluator before its strategy starts: with known runs, and with a distance's scale.

Reused runs have negative indices, so that a study's own evaluations still count from 0.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from calib.arrays import Floats
from calib.engine.evaluator import Evaluator, RunCache
from calib.engine.ledger.rows import LedgerRows
from calib.engine.ledger.storage import Ledger, proposals_before
from calib.engine.scoring import score
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Known, pilot_from


def warm_start(
    evaluator: Evaluator,
    pilot: int,
    own: int = 0,
    reused: Ledger | None = None,
    outside: Ledger | None = None,
) -> None:
    """Fit the distance if it needs a pilot, and offer the known runs to the strategy.

    Args:
        evaluator: An evaluator that has not been used yet.
        pilot: The number of draws from the prior that the distance needs to learn its scale.
        own: The number of the ledger's own evaluations that count as known runs, because a resumed
            strategy did not retrace them.
        reused: The runs that were copied from other studies.
        outside: Further such runs, which lie outside the priors.
    """
    # Reused runs end at the index -2, as -1 stands for a point that was not simulated.
    shift = -1 - reused.stored if reused else 0
    draws = [replace(each, first=each.first + shift) for each in reused.proposals] if reused else []

    def moved() -> Iterator[LedgerRows]:
        return (rows.moved_to(rows.start + shift) for rows in (reused.rows() if reused else ()))

    def unscored() -> Iterator[Evaluations]:
        return (rows.evaluations(evaluator.problem) for rows in moved())

    if not evaluator.problem.distance.ready:
        earlier = pilot_from(Known(-1 - shift if reused else 0, unscored, draws), pilot)
        _learn_scale(evaluator, earlier, pilot, own)
    # Taking the stored runs counts them against the budget.
    for _ in evaluator.take_stored(own):
        pass
    if not (own or reused):
        return
    evaluator.cache = cache = RunCache(evaluator.problem, evaluator.batch_limit)
    beyond = []
    if outside:
        for each in outside.rows():
            each = each.moved_to(each.start + shift - outside.stored)
            beyond.append(score(evaluator.problem, each, outside.stored_auxiliary, []))
    if reused:
        auxiliary = (outside or reused).stored_auxiliary
        evaluator.reused = lambda: (auxiliary, chain(beyond, moved()))
    if reused and reused.stored:
        reused.rescore(np.concatenate([_score_reused(evaluator, each, reused) for each in moved()]))

    def rows() -> Iterator[LedgerRows]:
        yield from moved()
        yield from evaluator.ledger.rows(before=own)

    def scan() -> Iterator[Evaluations]:
        full = evaluator.problem.model.size or 0
        return (each.evaluations(evaluator.problem)[each.sizes >= full] for each in rows())

    for each in rows():
        cache.add(each)
        evaluator.memo.note_runs(each.evaluations(evaluator.problem))
    draws += proposals_before(evaluator.ledger.proposals, own)
    count = reused.stored if reused else 0
    teaching = [each.evaluations(evaluator.problem) for each in beyond]
    for runs in teaching:
        evaluator.memo.note_runs(runs)
    evaluator.memo.note([(each.first, each.count) for each in draws])
    evaluator.known = Known(
        count + own, scan, draws, count, Evaluations.join(teaching) if teaching else None
    )


def _score_reused(evaluator: Evaluator, rows: LedgerRows, ledger: Ledger) -> Floats:
    """Score reused runs against the present targets, and let them count towards the best."""
    failed = [index - rows.start for index in rows.errors]
    incomplete = [row for row in failed if np.isfinite(rows.outputs[row]).any()]
    rows = score(evaluator.problem, rows, ledger.stored_auxiliary, incomplete)
    evaluator.status.update_best(evaluator.problem, rows)
    return rows.distances


def _learn_scale(evaluator: Evaluator, earlier: Floats | None, count: int, own: int) -> None:
    """Fit the distance to earlier outputs, or else to `count` draws from the prior."""
    problem, pilot = evaluator.problem, evaluator.best[:0]
    if earlier is None:
        parts = [rows.evaluations(problem) for rows in evaluator.take_stored(min(count, own))]
        count -= evaluator.used
        for points in problem.space.draws(
            evaluator.rng, count, until=lambda: evaluator.out_of_time
        ):
            parts.append(evaluator.submit(points, draws=ProposalRecord())())
        evaluator.status.require_a_success()
        pilot = Evaluations.join([pilot, *parts])
    distance = problem.distance.fitted(pilot.outputs if earlier is None else earlier)
    evaluator.queue.problem = problem = replace(problem, distance=distance)
    if len(pilot):
        # The pilot's runs were stored without distances, which only its end makes possible.
        scores = problem.score(pilot.points, pilot.outputs)
        rows = LedgerRows.asked(0, pilot.points, pilot.index, problem.model.size)
        evaluator.status.update_best(
            problem, replace(rows, outputs=pilot.outputs, distances=scores)
        )
        evaluator.ledger.rescore(scores)
