"""What a stage's workers are sent."""

from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from calib.config.study import BackendSettings, Resources
from calib.engine.local import LocalBackend
from calib.engine.work import Backend, Job
from calib.problem.blueprint import StageResult
from calib.problem.problem import Problem
from calib.user_models.settings import code_files
from calib.user_models.sources import definitions_in


def job_of(problem: Problem, resources: Resources) -> Job:
    """With the user's modules behind any objects among the parameters, such as choices."""
    modules: dict[str, Path] = {}
    for definition in definitions_in((problem.space.parameters, type(problem.model))):
        modules |= code_files(definition)
    return Job.of(problem, modules=modules, **resources.model_dump())


def make_backend(settings: BackendSettings, tell: Callable[[str], None]) -> Backend:
    if settings.name == "local":
        return LocalBackend(settings.workers)
    from calib.engine.cluster import RayBackend

    return RayBackend(settings.address, settings.workers, tell)


class Observer(Protocol):
    """Follows a study as it runs."""

    def begin(self, stage: str, strategy: str, budget: int) -> None: ...
    def advance(self, used: int, best_distance: float) -> None: ...
    def end(self, result: StageResult, replayed: int) -> None: ...
    def done(self, count: int, note: str = "") -> None: ...
    def notice(self, text: str) -> None: ...
    def close(self) -> None: ...


class Unobserved:
    def begin(self, stage: str, strategy: str, budget: int) -> None: ...
    def advance(self, used: int, best_distance: float) -> None: ...
    def end(self, result: StageResult, replayed: int) -> None: ...
    def done(self, count: int, note: str = "") -> None: ...
    def notice(self, text: str) -> None: ...
    def close(self) -> None: ...
