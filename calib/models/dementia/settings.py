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
    """The dementia model: its cohort, and how often each person is simulated."""

    strata: InputPath | None = None
    """A table of strata and their months in a nursing home. Without one, the whole population is
    simulated.
    """
    people: int = Field(default=100, ge=1, le=1_000_000)
    """The number of people in each stratum, or in the whole population."""
    repeats: int = Field(default=1, ge=1, le=1_000_000)
    """The number of trajectories for each person in one simulation."""
    cohort_seed: int | None = Field(default=None, ge=0)
    """A seed that keeps the same people from study to study. The default is the study's seed."""

    def load(self, seed: int) -> Blueprint:
        """Read the strata, if there are any, and compile the kernel."""
        table = read_strata(self.strata) if self.strata else None
        model = DementiaModel(
            strata=table.strata if table else (),
            size=self.people,
            repeats=self.repeats,
            cohort_seed=seed if self.cohort_seed is None else self.cohort_seed,
        )
        values = dict(zip(PARAMETERS, UNCALIBRATED, strict=True))
        # One tiny run compiles the kernel, so that none of a search's time limit goes on that.
        DementiaModel(strata=(), size=1, repeats=1, cohort_seed=0).simulate(Batch.of([values]))
        if table:
            describe = partial(describe_time_in_home, model, table)
        else:
            describe = partial(describe_place_of_death, model)
        return Blueprint(
            model,
            [Parameter(name, value=value) for name, value in values.items()],
            table.targets if table else None,
            distance="rmse",
            inputs=[self.strata] if self.strata else [],
            describe=describe,
        )
