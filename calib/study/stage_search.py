"""Runs one stage's strategy, on top of whatever its folder already holds.

The ledger is the only checkpoint. A strategy always starts from the beginning, and the evaluator
answers it from the ledger for as long as it asks for the stored points. On another processor or
release it may ask for others, and the replay is then said to diverge:

- A stage that had finished keeps its stored result.
- Any other starts again, and its strategy is given the stored runs as `search.known`.
"""

import itertools
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.arrays import Floats
from calib.config.plan import Plan, Stage
from calib.engine.backends.contract import Backend, Job
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.ledger.rows import LedgerColumns, parameter_heading
from calib.engine.ledger.storage import Ledger
from calib.engine.reproducibility import changed_output
from calib.engine.run_queue import Diverged
from calib.engine.seeds import Seeds
from calib.engine.warm_start import warm_start
from calib.errors import CalibError, InputError, listed
from calib.execution.workers import Observer, job_of
from calib.files import read_json, short_hash, write_json
from calib.inference.budget import pilot_size
from calib.priors.space import Space
from calib.problem.blueprint import StageResult
from calib.problem.checks import Check, failed
from calib.problem.findings import Findings
from calib.problem.model import UserModel, is_external
from calib.problem.problem import Problem
from calib.problem.search import Evaluations, Known, Outcome, Posterior
from calib.records import STUDY, stored_checks
from calib.study import outputs
from calib.study.own_likelihood import with_logarithm_check
from calib.study.reuse.copying import HOW_TO_TRUST, Reused, take_in
from calib.study.reuse.report import with_known_runs
from calib.study.validation import predict_unfitted
from calib.tables import read_table
from calib.targets.keyed.timing import beyond_name

_FEWEST_FOR_CONSTANT = 10
"""With fewer successful simulations, equal distances are no sign of a model that ignores them."""
_MANY_WORKERS = 8
_WORKERS_PER_BUSY = 3
_LONG_SECONDS = 30.0
"""Idle workers are worth a warning if there are `_MANY_WORKERS`, over `_WORKERS_PER_BUSY` for each
busy one, and either the user chose their number or the search took this long.
"""


def prepare_folder(
    folder: Path, problem: Problem, shared: Path | None, notice: Callable[[str], None]
) -> dict[str, Any]:
    """Make a stage's folder ready, and give the content of its stage.json.

    If the stages before it have handed on other values than last time, its old run is set aside.
    `shared` is the same stage in an earlier run of a sweep, which is copied and then replayed.
    """
    file = folder / "stage.json"
    record = read_json(file) if file.exists() else {}
    is_subfolder = not (folder / STUDY).exists()
    if is_subfolder and record and record["start"] != _start_hash(problem):
        places = (folder.parent / "superseded" / f"{folder.name}-{n}" for n in itertools.count(1))
        aside = next(place for place in places if not place.exists())
        aside.parent.mkdir(exist_ok=True)
        folder.rename(aside)
        notice(f"Stage {folder.name} has a new start; its old run is in {aside}.")
        record = {}
    if not folder.exists() and shared and shared.exists():
        shutil.copytree(shared, folder)
    elif not record:
        held = {each.name: each.start for each in problem.space.parameters if not each.expression}
        record = {"start": _start_hash(problem), "held": held}
        write_json(file, record)
    return record


def _start_hash(problem: Problem) -> str:
    """Hash what earlier stages handed to this one. Rounding in the last digits does not count."""
    handed = [
        f"{each.start:.8g} {each.expression is not None}" for each in problem.space.parameters
    ]
    return short_hash(" ".join(handed))


@dataclass(eq=False, kw_only=True)
class StageSearch:
    """One round of one stage."""

    plan: Plan
    stage: Stage
    name: str
    """The stage's name, with the number of its round if it repeats."""
    problem: Problem
    folder: Path | None
    record: dict[str, Any]
    """The content of stage.json, which this keeps up to date."""
    backend: Backend
    observer: Observer
    warnings: list[str] = field(default_factory=list, init=False)
    took_stored_result: bool = field(default=False, init=False)
    """Whether the stage had finished but could not be replayed, so that its result was read."""
    ledger: Ledger = field(init=False)

    def limits(self, budgets: tuple[int, ...], checks_seeds: bool) -> Limits:
        """The limits under which this search runs."""
        config, seconds = self.plan.config, self.stage.time_limit
        if self._was_cut_short:
            # Later stages have built on this result, so the search stops where it did before.
            budgets, seconds = (budgets[0], self.record["evaluations"]), None
        return Limits(
            budgets=budgets,
            seconds=seconds,
            give_up_after=config.give_up_after,
            checks_seeds=checks_seeds and isinstance(self.problem.model, UserModel),
            parallel=config.parallel,
        )

    def take_in(self) -> Reused:
        """Take in the runs of `reuse`, and repeat one from each study to check the model."""
        reused = take_in(self.plan, self.problem, self.folder)
        if self.plan.config.trust_model or is_external(self.problem.model):
            return reused
        for name, rows in reused.studies:
            if change := changed_output(self.problem, [rows], self.backend, self._job):
                raise InputError(
                    f"reuse: the runs of {name} are of a different model, or its data has changed: "
                    f"at one's parameters and seed, {change}. {HOW_TO_TRUST}"
                )
        return reused

    def run(self, limits: Limits, reused: Reused | None) -> StageResult:
        """Run or replay the search, and write the stage's files."""
        try:
            return self._attempt(limits, reused, self.record.get("diverged_at", 0))
        except Diverged:
            assert self.folder
        count = Ledger(self.folder / "evaluations", LedgerColumns.of(self.problem)).close_gaps()
        had_finished = self._was_cut_short or self._had_finished(limits.budgets)
        self.took_stored_result = had_finished and self.record["evaluations"] == count
        if not self.took_stored_result:
            self.observer.notice(
                f"The replay diverges, so the search goes on from its {count:,} stored runs."
            )
            self.record["diverged_at"] = count
            write_json(self.folder / "stage.json", self.record)
        return self._attempt(limits, reused, count)

    @cached_property
    def _job(self) -> Job:
        return job_of(self.problem, self.plan.config.resources)

    @property
    def _was_cut_short(self) -> bool:
        """Whether this stage met its time limit for good. Only the main stage goes on after it."""
        return bool(self.record.get("out_of_time")) and not self.stage.main

    def _had_finished(self, budgets: tuple[int, ...]) -> bool:
        """Whether the stage has ended under the last of these budgets."""
        record = self.record
        if "reason" not in record or record.get("out_of_time"):
            return False
        if "budget" in record:
            return bool(record["budget"] == budgets[-1])
        # Release 1 did not record the budget.
        previous_budget = budgets[-2] if len(budgets) > 1 else 0
        return bool(record["evaluations"] > previous_budget)

    def _attempt(self, limits: Limits, reused: Reused | None, diverged_at: int) -> StageResult:
        """Run the strategy, which begins after the ledger's first `diverged_at` evaluations."""
        seeds, budgets = Seeds(self.plan.config.seed, self.name), limits.budgets
        if diverged_at or reused:
            # New runs must not repeat the random numbers of the known ones.
            seeds = seeds.renewed(diverged_at + (reused.ledger.stored if reused else 0))
        pilot = 0
        if not self.stage.distance.ready:
            pilot = pilot_size(self.stage.distance, budgets[0], self.stage.pilot, bool(reused))
        if diverged_at:
            unspent = [budget for budget in budgets[:-1] if budget > diverged_at]
            limits = replace(limits, budgets=(*unspent, budgets[-1]))
        with Evaluator(
            self.problem,
            self.backend,
            seeds,
            limits,
            folder=self.folder,
            job=self._job,
            watch=self._show_progress,
            tell=self.observer.notice,
        ) as evaluator:
            self.ledger = evaluator.ledger
            for notice in self.ledger.notices:
                self.observer.notice(notice)
                self.warnings.append(notice)
            own = min(diverged_at, self.ledger.stored)
            warm_start(evaluator, pilot, own, *((reused.ledger, reused.outside) if reused else ()))
            if self.took_stored_result and self.folder:
                outcome = _stored_outcome(self.folder, self.record, evaluator)
            else:
                outcome = self._search(evaluator)
                strategy = self.stage.strategy
                outcome = with_known_runs(outcome, strategy, evaluator, reused, diverged_at)
            result, out_of_time = self._result(evaluator, outcome), evaluator.out_of_time
        if not self.took_stored_result:
            outcome = with_logarithm_check(outcome, result.problem, result.scan())
            result = replace(result, outcome=outcome)
        self.warnings += evaluator.notices
        if self.folder and not self.took_stored_result:
            self.record["out_of_time"] = out_of_time
            details = {
                "start": _start_hash(self.problem),
                "budget": budgets[-1],
                "out_of_time": out_of_time,
            }
            if diverged_at:
                details["diverged_at"] = diverged_at
            outputs.write_stage(self.folder, result, details)
        return result

    def _show_progress(self, evaluator: Evaluator) -> None:
        best = float(evaluator.best.distances[0]) if len(evaluator.best) else np.nan
        self.observer.advance(evaluator.queue.done, best, evaluator.history.effective_draws)

    def _search(self, evaluator: Evaluator) -> Outcome:
        try:
            outcome = self.stage.strategy.run(evaluator)
        except CalibError:
            # If every simulation failed, the model's own error says more than the strategy's.
            if evaluator.stopped:
                evaluator.status.require_a_success()
            raise
        evaluator.finish()
        outcome = outcome.with_checks(
            *_disallowed_draws(evaluator.problem.space, outcome.posterior)
        )
        self._warn_of_constants(evaluator)
        self._warn_of_idle_workers(evaluator)
        if evaluator.out_of_time and evaluator.used < evaluator.budget:
            return _blaming_time_limit(outcome)
        return outcome

    def _warn_of_constants(self, evaluator: Evaluator) -> None:
        status = evaluator.status
        succeeded = status.count - status.failed
        is_flat = not status.varied and succeeded >= _FEWEST_FOR_CONSTANT
        if is_flat and not self.stage.strategy.advises:
            self.warnings.append(
                f"All {succeeded:,} simulations had the same distance, so the result means "
                "nothing. Check that the model uses its parameters."
            )
        if constant := evaluator.problem.distance.constant:
            self.warnings.append(
                "These outputs never varied, so the distance leaves them out: "
                f"{listed(constant, 20)}."
            )

    def _warn_of_idle_workers(self, evaluator: Evaluator) -> None:
        config, dispatcher = self.plan.config, evaluator.queue.dispatcher
        matters = config.backend.workers or evaluator.history.seconds > _LONG_SECONDS
        if not (dispatcher and matters):
            return
        workers, busy = dispatcher.workers.count, dispatcher.usable
        if workers < _MANY_WORKERS or workers <= _WORKERS_PER_BUSY * busy:
            return
        # Samplers and surrogates can size their batches by `parallel`, and optimisers cannot.
        can_widen = self.stage.strategy.reuses in ("weights", "training")
        advice = "Run several seeds at once"
        if can_widen and config.parallel < workers:
            advice = f"Give parallel={workers}"
        self.warnings.append(
            f"The study has {workers:,} workers, but {self.stage.strategy_name} could use only "
            f"about {max(round(busy), 1):,} at a time, so most were idle. "
            f"{advice}, or ask for fewer workers."
        )

    def _result(self, evaluator: Evaluator, outcome: Outcome) -> StageResult:
        best = outcome.best if outcome.best is not None and len(outcome.best) else evaluator.best
        if not len(best):
            raise CalibError(f"No simulation gave a result. {outcome.reason}")
        self.warnings += _extrapolation_warnings(evaluator, best)
        problem, posterior = evaluator.problem, outcome.posterior
        values = problem.space.complete(best.points)[0].tolist()
        simulated = (
            posterior.runs.weights @ posterior.runs.outputs if posterior else best.outputs[0]
        )
        return StageResult(
            name=self.name,
            strategy=outcome.strategy or self.stage.strategy_name,
            problem=problem,
            outcome=outcome,
            values=dict(zip(problem.space.all_names, values, strict=True)),
            simulated=simulated,
            distance=float(best.distances[0]),
            evaluations=evaluator.used,
            failed=evaluator.status.failed,
            seconds=evaluator.history.seconds,
            scan=partial(_scan, evaluator.ledger, problem, evaluator.known),
            progress=evaluator.history.progress(evaluator.used),
            causes=dict(evaluator.failures.causes),
            validation=predict_unfitted(self.stage, evaluator, best, posterior),
        )


def _blaming_time_limit(outcome: Outcome) -> Outcome:
    """Give the code `time_limit` to a stopping rule that was not met before the time ran out.

    A strategy that returns only `converged` and `reason` cannot say this itself.
    """
    checks = [
        replace(check, code="time_limit", remedy="Allow more time.")
        if check.code == "stopping_rule" and not check.passed
        else check
        for check in outcome.checks
    ]
    return replace(outcome, checks=tuple(checks))


def _disallowed_draws(space: Space, posterior: Posterior | None) -> list[Check]:
    """Fail a posterior that gives weight to sets which the prior rules out.

    A user's own sampler can do so by keeping a point that `search.evaluate` refused.
    """
    if posterior is None:
        return []
    share = float(posterior.weights[~space.allowed(posterior.points)].sum())
    if not share:
        return []
    message = f"{share:.2%} of the posterior lies outside the bounds, or breaks a constraint."
    remedy = "The strategy must give no weight to a run that has not `succeeded`."
    return [Check("allowed_draws", False, message, value=share, limit=0, remedy=remedy)]


def _extrapolation_warnings(evaluator: Evaluator, best: Evaluations) -> list[str]:
    """Warn if the best set's shift or stretch in time moves targets beyond the model's output."""
    rows = evaluator.problem.targets.rows
    moved = list(dict.fromkeys(row.series for row in rows if row.timing))
    if not moved:
        return []
    counts = evaluator.further(best.index, tuple(map(beyond_name, moved)))[1][0]
    return [
        f"At the best set, `align` moves {count:.0f} targets of {name} beyond the model's output, "
        "where it can only be guessed at. Let the model begin earlier or run longer."
        for name, count in zip(moved, counts, strict=True)
        if count > 0
    ]


def _scan(ledger: Ledger, problem: Problem, known: Known) -> Iterator[Evaluations]:
    """Go through the reused runs, whose indices are negative, and then the stage's own."""
    if known.reused:
        yield from (part[part.index < 0] for part in known.scan())
    yield from ledger.scan(problem)


def _stored_outcome(folder: Path, record: dict[str, Any], evaluator: Evaluator) -> Outcome:
    """Rebuild a finished stage's outcome from its files, for the stages after it."""
    point = evaluator.problem.space.point(record["values"])[np.newaxis]
    run = _nearest_runs(evaluator, point)
    distance = np.array([record["best_distance"]], dtype=float)
    checks = stored_checks(record)
    return Outcome(
        converged=not failed(checks),
        reason=record["reason"],
        best=Evaluations(run.index, point, run.outputs, distance),
        posterior=_stored_posterior(folder / "posterior.csv", evaluator),
        findings=Findings({k: each for k, each in record["metrics"].items() if each is not None}),
        derived=record["derived"],
        strategy=record["strategy"],
        checks=tuple(checks),
        noise=record.get("noise"),
    )


def _stored_posterior(file: Path, evaluator: Evaluator) -> Posterior | None:
    if not file.exists():
        return None
    table = read_table(file, {"weight": "number"}, others="auto")
    free = evaluator.problem.space.free
    points = np.column_stack([_numbers(table[parameter_heading(e.name)], e.choices) for e in free])
    runs, index = _nearest_runs(evaluator, points), None
    if "evaluation" in table:
        index = table["evaluation"].astype(float).fillna(-1).to_numpy(dtype=np.int64)
    return Posterior(points, table["weight"].to_numpy(), runs.outputs, runs.distances, index=index)


def _numbers(cells: pd.Series, choices: tuple[Any, ...]) -> Floats:
    """A parameter's column as numbers, with each choice replaced by its position."""
    if not choices:
        return np.asarray(cells.to_numpy(dtype=float))
    texts = [str(choice) for choice in choices]
    positions = [texts.index(each) if each in texts else choices.index(each) for each in cells]
    return np.array(positions, dtype=float)


def _nearest_runs(evaluator: Evaluator, points: Floats) -> Evaluations:
    """Find the stored run nearest to each point. A regression-adjusted draw has none of its own."""
    from scipy.spatial import KDTree

    space = evaluator.problem.space
    found = Evaluations.none(points, len(evaluator.problem.targets))
    least_gaps, unit = np.full(len(points), np.inf), space.to_unit(points)
    for part in evaluator.known.scan():
        if len(part := part[part.succeeded]):
            gaps, rows = KDTree(space.to_unit(part.points)).query(unit)
            closer = np.flatnonzero(gaps < least_gaps)
            found.fill(closer, part[rows[closer]])
            least_gaps[closer] = gaps[closer]
    return found
