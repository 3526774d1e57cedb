"""What a stage's workers are sent."""

from pathlib import Path

from calib.config.study import Resources
from calib.engine.work import Job
from calib.problem.problem import Problem
from calib.user_models.settings import code_files
from calib.user_models.sources import definitions_in


def job_of(problem: Problem, resources: Resources) -> Job:
    """With the user's modules behind any objects among the parameters, such as choices."""
    modules: dict[str, Path] = {}
    for definition in definitions_in((problem.space.parameters, type(problem.model))):
        modules |= code_files(definition)
    return Job.of(problem, modules=modules, **resources.model_dump())
