"""What comes before the strategy: runs that are known already, and a distance's pilot."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calib.arrays import Floats
from calib.engine.densities import cut_at
from calib.engine.evaluator import Evaluator
from calib.engine.ledger import Ledger
from calib.engine.rows import Rows
from calib.engine.scoring import score
from calib.engine.store import Store
from calib.problem.proposal_record import ProposalRecord
from calib.problem.search import Evaluations, Known, pilot_from


def head_start(
    evaluator: Evaluator, pilot: int, own: int = 0, reused: Ledger | None = None
) -> None:
    """`own` evaluations of the ledger are taken as they are, since their replay diverged."""
    # Reused runs end at the index -2, as -1 stands for a point that was not simulated.
    shift = -1 - reused.stored if reused else 0
    draws = [replace(each, first=each.first + shift) for each in reused.drawn] if reused else []

    def moved() -> Iterator[Rows]:
        return (rows.moved_to(rows.start + shift) for rows in (reused.rows() if reused else ()))

    def unscored() -> Iterator[Evaluations]:
        return (rows.evaluations(evaluator.problem) for rows in moved())

    if not evaluator.problem.distance.ready:
        earlier = pilot_from(Known(-1 - shift if reused else 0, unscored, draws), pilot)
        _learn_scale(evaluator, earlier, pilot, own)
    for _ in evaluator.take_stored(own):
        pass
    if not (own or reused):
        return
    evaluator.store = store = Store(evaluator.problem, evaluator.batch_limit)
    if reused:
        evaluator.reused = lambda: (reused.stored_extras, moved())
        reused.rescore(np.concatenate([_scored(evaluator, each, reused) for each in moved()]))

    def rows() -> Iterator[Rows]:
        yield from moved()
        yield from evaluator.ledger.rows(before=own)

    def scan() -> Iterator[Evaluations]:
        full = evaluator.problem.model.size or 0
        return (each.evaluations(evaluator.problem)[each.sizes >= full] for each in rows())

    for each in rows():
        store.add(each)
    draws += cut_at(evaluator.ledger.drawn, own)
    count = reused.stored if reused else 0
    evaluator.known = Known(count + own, scan, draws, count)


def _scored(evaluator: Evaluator, rows: Rows, ledger: Ledger) -> Floats:
    short = [at - rows.start for at in rows.errors]
    short = [row for row in short if np.isfinite(rows.outputs[row]).any()]
    rows = score(evaluator.problem, rows, ledger.stored_extras, short)
    evaluator.tally.compare(evaluator.problem, rows)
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
        evaluator.tally.require_a_success()
        pilot = Evaluations.join([pilot, *parts])
    distance = problem.distance.fitted(pilot.outputs if earlier is None else earlier)
    evaluator.supply.problem = problem = replace(problem, distance=distance)
    if len(pilot):
        scores = problem.score(pilot.points, pilot.outputs)
        rows = Rows.asked(0, pilot.points, pilot.index, problem.model.size)
        evaluator.tally.compare(problem, replace(rows, outputs=pilot.outputs, distances=scores))
        evaluator.ledger.rescore(scores)
