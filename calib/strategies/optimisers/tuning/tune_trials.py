"""Connects Ray Tune's searcher, scheduler and trials to the ledger.

Ray Tune runs the model itself, so this is the one strategy that needs the engine's own classes.
"""

import os
import pickle
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import optuna
from ray import get, tune
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.optuna import OptunaSearch

from calib.arrays import Floats
from calib.engine.backends.ray_backend import RayWorkers, on_ray, run_chunk, unload
from calib.engine.backends.ray_session import environment
from calib.engine.evaluator import Evaluator
from calib.engine.seeds import Seeds
from calib.errors import CalibError
from calib.inference.budget import cut_short
from calib.inference.known import closest
from calib.problem.checks import Check
from calib.problem.findings import Findings, Section, Table
from calib.problem.model import Batch
from calib.problem.search import Evaluations, Outcome, Search
from calib.strategies.optimisers.tuning.optuna_adapter import (
    distributions_of,
    points_of,
    proposals_of,
)

_METRIC = "distance"
_MOST_REFUSED = 100
"""The search ends after this many proposals in a row that break a constraint."""
_MOST_KNOWN = 200
_TUNE_SETTINGS = {
    # The ledger is the record, so Tune need write none of its own.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "RAY_AIR_NEW_OUTPUT": "0",
}


@dataclass
class _RunningTrial:
    """A trial that Ray Tune is running, with a seed for each rung."""

    point: Floats
    seeds: list[int]
    rungs_done: int = 0
    distance: float = np.inf


@dataclass
class _TuneState:
    """The state that the searcher, the scheduler and the stopper share."""

    search: Evaluator
    sizes: list[int | None]
    running: dict[str, _RunningTrial] = field(default_factory=dict)
    last: dict[bytes, tuple[Evaluations, int | None]] = field(default_factory=dict)
    """Each trial's latest evaluation and its size."""
    by_size: Counter[int | None] = field(default_factory=Counter)
    error: CalibError | None = None

    def note(self, evaluation: Evaluations, size: int | None) -> None:
        """Count an evaluation, and keep it if it is its trial's largest so far."""
        self.by_size[size] += 1
        trial = evaluation.points.tobytes()
        if trial not in self.last or (size or 0) >= (self.last[trial][1] or 0):
            self.last[trial] = evaluation, size

    @property
    def unreserved(self) -> int:
        """The simulations that are left if every running trial goes to full size."""
        owed = sum(len(self.sizes) - trial.rungs_done for trial in self.running.values())
        return self.search.remaining - owed

    def __getstate__(self) -> None:
        """Pickle nothing. Tune saves its searcher at the end, but calib resumes from the ledger."""


def run_trials(search: Search, sizes: list[int | None], reduction: int) -> Outcome:
    """Spend the budget on Ray Tune's trials, after any that the ledger already holds."""
    assert isinstance(search, Evaluator)
    state = _TuneState(search, sizes)
    for rows in search.take_stored(search.ledger.stored):
        evaluations = rows.evaluations(search.problem)
        for row, size in enumerate(rows.sizes.tolist()):
            state.note(evaluations[[row]], size or None)
    if search.remaining >= len(sizes):
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        with on_ray(search.backend) as backend:
            workers = search.open_workers(backend.open)
            with (
                tempfile.TemporaryDirectory(prefix="calib-") as scratch,
                environment(_TUNE_SETTINGS),
                warnings.catch_warnings(),
            ):
                warnings.simplefilter("ignore")
                _fit(state, workers, reduction, scratch)
    if state.error:
        raise state.error
    return _outcome(state)


def _fit(state: _TuneState, workers: RayWorkers, reduction: int, scratch: str) -> None:
    """Run Ray Tune until its searcher or its stopper ends it."""
    # Only these travel to the workers with the class below.
    key: Any = workers.key
    content: Any = workers.content
    names, sizes = state.search.problem.space.all_names, state.sizes
    repeats = state.search.problem.repeats

    class Simulation(tune.Trainable):
        """Each step simulates the trial's parameters at the next size."""

        def step(self) -> dict[str, Any]:
            rung = min(self.iteration, len(sizes) - 1)
            values, seed = np.array([self.config["values"]]), np.array([self.config["seeds"][rung]])
            batch = Batch(names, values, seed, sizes[rung], repeats=repeats)
            result = run_chunk(key, get(content), batch)
            return {"rung": rung, "result": pickle.dumps(result)}

        def reset_config(self, new_config: dict[str, Any]) -> bool:
            return True

        def cleanup(self) -> None:
            unload()

    tuner = tune.Tuner(
        tune.with_resources(Simulation, tune.PlacementGroupFactory([workers.needs])),
        tune_config=tune.TuneConfig(
            search_alg=_Searcher(state, workers),
            scheduler=_Scheduler(state, reduction),
            num_samples=-1,
            reuse_actors=True,
        ),
        run_config=tune.RunConfig(
            name="trials",
            storage_path=scratch,
            stop=_Stopper(state),
            verbose=0,
            failure_config=tune.FailureConfig(max_failures=5),
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
        ),
    )
    # Pending trials are what makes Ray's autoscaler add nodes.
    pending = os.environ.get("TUNE_MAX_PENDING_TRIALS_PG", str(workers.wanted))
    with environment({"TUNE_MAX_PENDING_TRIALS_PG": pending}):
        tuner.fit()


class _Searcher(OptunaSearch):
    """Optuna's search, kept within the budget and the constraints, and told of earlier runs."""

    def __init__(self, state: _TuneState, workers: RayWorkers) -> None:
        search, self._state, self._workers = state.search, state, workers
        space = search.problem.space
        # A resumed search draws afresh, so that it repeats neither points nor noise.
        self._seeds = Seeds(int(search.rng.integers(2**63)), f"from {search.used}")
        self._drawn, self._asked = 0, dict[str, str]()
        sampler = optuna.samplers.TPESampler(
            seed=int(self._seeds.strategy_rng().integers(2**31)),
            multivariate=True,
            constant_liar=True,
        )
        super().__init__(distributions_of(space), _METRIC, "min", sampler=sampler)
        told = Evaluations.join(
            [closest(search, _MOST_KNOWN), *(e for e, _ in state.last.values())]
        )
        for proposal, distance in zip(
            proposals_of(space, told.points), told.distances, strict=True
        ):
            self.add_evaluated_point(proposal, float(distance))

    def suggest(self, trial_id: str) -> Any:
        state, space = self._state, self._state.search.problem.space
        if state.unreserved < len(state.sizes):
            return None if state.running else self.FINISHED
        if len(state.running) >= self._workers.wanted:
            return None
        for attempt in range(_MOST_REFUSED + 1):
            asked = f"{trial_id}-{attempt}"
            point = points_of(space, [super().suggest(asked) or {}])
            if space.allowed(point)[0]:
                break
            super().on_trial_complete(asked, {_METRIC: np.inf})
        else:
            return self.FINISHED
        self._asked[trial_id] = asked
        index = np.arange(self._drawn, self._drawn + len(state.sizes))
        self._drawn += len(state.sizes)
        state.running[trial_id] = trial = _RunningTrial(point, self._seeds.of(index).tolist())
        return {"values": space.complete(point)[0].tolist(), "seeds": trial.seeds}

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        pass

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        trial = self._state.running.pop(trial_id)
        if error:
            self._state.error = CalibError("Ray Tune lost a trial's worker time after time.")
        super().on_trial_complete(self._asked.pop(trial_id), {_METRIC: trial.distance})

    def save(self, checkpoint_path: str) -> None:
        raise NotImplementedError


class _Scheduler(ASHAScheduler):
    """ASHA, which also writes each result to the ledger."""

    def __init__(self, state: _TuneState, reduction: int) -> None:
        self._state = state
        # ASHA's rungs lie at the powers of the reduction, whatever the sizes were rounded to.
        self._reduction = reduction
        super().__init__(
            "effort", _METRIC, "min", reduction ** (len(state.sizes) - 1), 1, reduction
        )

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        state, running, rung = self._state, self._state.running[trial.trial_id], result["rung"]
        if rung < running.rungs_done:
            # A trial that lost its worker starts again.
            return self.CONTINUE
        if state.error or state.search.stopped:
            return self.STOP
        try:
            simulated = pickle.loads(result["result"])
            if isinstance(simulated, CalibError):
                raise simulated
            seed, size = np.array([running.seeds[rung]]), state.sizes[rung]
            evaluation = state.search.admit(running.point, seed, size, simulated)
        except CalibError as error:
            state.error = error
            return self.STOP
        state.note(evaluation, size)
        running.rungs_done, running.distance = rung + 1, float(evaluation.distances[0])
        if not np.isfinite(running.distance):
            return self.STOP
        seen = {"effort": self._reduction**rung, _METRIC: running.distance}
        return super().on_trial_result(tune_controller, trial, seen)


class _Stopper(tune.Stopper):
    """Ends all trials at the study's limits, or after an error."""

    def __init__(self, state: _TuneState) -> None:
        self._state = state

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        state = self._state
        try:
            state.search.tick()
        except CalibError as error:
            state.error = error
        return bool(state.error or state.search.stopped)


def _outcome(state: _TuneState) -> Outcome:
    """Report the trials, and what early stopping saved."""
    search, findings = state.search, Findings()
    trials = Evaluations.join([search.best[:0], *(each for each, _ in state.last.values())])
    if full := search.problem.model.size:
        sizes = sorted(size or 0 for size in state.by_size)
        spent = sum(size * state.by_size[size] for size in sizes)
        saved = 1 - spent / max(1, full * len(trials))
        table = Table(
            "Trials by size", {"Size": sizes, "Trials": [state.by_size[size] for size in sizes]}
        )
        text = f"{len(trials)} trials took a total size of {spent:,}"
        text += f", {saved:.0%} less than at full size." if saved > 0 else "."
        findings = Findings(
            {"size_simulated": spent, "size_saved_share": saved},
            [text],
            sections=[Section("Early stopping", [text, table])],
        )
    finished = search.budget - search.used < len(state.sizes)
    message = f"{len(trials)} trials used {search.used:,} of {search.budget:,} simulations."
    checks = [Check("complete", finished, message)]
    if not finished:
        refused = "The searcher kept proposing points outside the constraints."
        checks += cut_short(search) or [Check("allowed_points", False, refused)]
    return Outcome.from_checks(
        message,
        checks,
        findings=findings + Findings({"trials": len(trials)}),
        trials=trials,
    )
