"""Where simulations run, what their workers are sent, and who hears of their progress."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from calib.config.study import BackendSettings, Resources
from calib.engine.backends.contract import Backend, Job
from calib.engine.backends.local import LocalBackend
from calib.problem.blueprint import StageResult
from calib.problem.problem import Problem
from calib.user_models.settings import code_files
from calib.user_models.sources import definitions_in


class Observer(Protocol):
    """Follows a study or a prediction as it runs. `report.terminal.ProgressBars` is one."""

    def begin(self, stage: str, strategy: str, budget: int) -> None:
        """A stage or a scenario starts, and may run `budget` simulations."""

    def advance(self, used: int, best_distance: float, effective_draws: float = math.nan) -> None:
        """So many simulations are done. Either figure is NaN while there is none."""

    def end(self, result: StageResult, replayed: int) -> None:
        """A stage has ended. It took `replayed` of its evaluations from its ledger."""

    def done(self, count: int, note: str = "") -> None:
        """A scenario has ended, after `count` simulations."""

    def notice(self, text: str) -> None:
        """Something has happened that the user should hear of at once."""

    def close(self) -> None:
        """Nothing more will run, perhaps because of an error."""


class Unobserved:
    """An `Observer` that does nothing."""

    def begin(self, stage: str, strategy: str, budget: int) -> None: ...
    def advance(
        self, used: int, best_distance: float, effective_draws: float = math.nan
    ) -> None: ...
    def end(self, result: StageResult, replayed: int) -> None: ...
    def done(self, count: int, note: str = "") -> None: ...
    def notice(self, text: str) -> None: ...
    def close(self) -> None: ...


def make_backend(settings: BackendSettings, notice: Callable[[str], None]) -> Backend:
    """Make the backend that the settings name. Ray is imported only if it is asked for."""
    if settings.name == "local":
        return LocalBackend(settings.workers)
    from calib.engine.backends.ray_backend import RayBackend

    return RayBackend(settings.address, settings.workers, notice)


def job_of(problem: Problem, resources: Resources) -> Job:
    """Pack what a worker needs to simulate a problem.

    A parameter's choices may be a user's own objects. A worker can unpickle them only if it has
    the modules that define them, so those go along.
    """
    modules: dict[str, Path] = {}
    for definition in definitions_in((problem.space.parameters, type(problem.model))):
        modules |= code_files(definition)
    return Job.of(problem, modules=modules, **resources.model_dump())
