"""The `model` key of a dementia study."""

from functools import partial

from pydantic import Field

from calib.models.dementia.cohort import read_strata
from calib.models.dementia.microsim import PARAMETERS, UNCALIBRATED, DementiaModel
from calib.models.dementia.report import describe_place_of_death, describe_time_in_home
from calib.priors.parameters import Parameter
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.problem.model import Batch
from calib.settings import InputPath


class Dementia(ModelSettings):
    """A cohort, and how often each of its people is followed."""

    strata: InputPath | None = None
    """A table of strata and their months in the home. Without it, the whole population."""
    people: int = Field(100, ge=1, le=1_000_000)
    """In each stratum."""
    repeats: int = Field(1, ge=1, le=1_000_000)
    """Trajectories per person in one simulation."""
    cohort_seed: int | None = Field(None, ge=0)
    """Keeps the same people from study to study. By default, the study's seed."""

    def load(self, seed: int) -> Blueprint:
        table = read_strata(self.strata) if self.strata else None
        cohort_seed = seed if self.cohort_seed is None else self.cohort_seed
        model = DementiaModel(table.strata if table else (), self.people, self.repeats, cohort_seed)
        values = dict(zip(PARAMETERS, UNCALIBRATED, strict=True))
        # Compiles the kernel, so that a search's time and its time limit go to simulating.
        DementiaModel((), 1, 1, 0).simulate(Batch.of([values]))
        return Blueprint(
            model,
            [Parameter(name, value=value) for name, value in values.items()],
            table.targets if table else None,
            distance="rmse",
            inputs=[self.strata] if self.strata else [],
            describe=partial(describe_time_in_home, model, table)
            if table
            else partial(describe_place_of_death, model),
        )
