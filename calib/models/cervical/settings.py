"""The `model` key of a cervical study."""

from dataclasses import replace
from functools import partial
from typing import Literal

from pydantic import Field

from calib.models.cervical.country import Country, read_country
from calib.models.cervical.model import CervicalModel
from calib.models.cervical.natural_history import PER_MONTH
from calib.models.cervical.report import describe
from calib.models.cervical.targets import curve_steps, roughness_penalty
from calib.priors.parameters import Parameter
from calib.priors.univariate import Triangular, Uniform
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.settings import InputPath
from calib.targets.targets import Targets

_CURVE_PRIOR = Uniform(0.01, 10.0, log=True)
"""The prior of every curve multiplier. The standard multipliers' priors are in their table."""
_WOMEN = 100_000


class Cervical(ModelSettings):
    """The cervical cancer model: a country, and how to solve the model for it."""

    inputs: InputPath
    """The folder of the country's tables."""
    solver: Literal["cohort", "microsim"] = "cohort"
    """`cohort` gives expected values without noise, and `microsim` simulates single women."""
    women: int = Field(default=_WOMEN, ge=1, le=10**12)
    """The number of women in a microsimulation."""
    local_detection: float = Field(default=0.0, ge=0, le=PER_MONTH)
    """The rate at which local cancer is detected, per 1,000 woman-years."""
    smoothing: float = Field(default=0.0, ge=0, allow_inf_nan=False)
    """The weight with which the square of the curves' roughness is added to the distance."""

    def load(self, seed: int) -> Blueprint:
        """Read the country's tables. The seed is not used."""
        country = read_country(self.inputs)
        women = self.women if self.solver == "microsim" else None
        model = CervicalModel.of(country, women, self.local_detection)
        targets = country.targets
        notices = []
        if women is None and self.women != _WOMEN:
            notices.append("model.women counts only in stages with model.solver=microsim.")
        file = str(country.files["targets"])
        observed = Targets.of(model.outputs, targets["value"], targets["weight"], source=file)
        columns = targets.drop(columns=["name", "value", "weight"]).astype(str).to_dict("records")
        selectable = {
            name: {"columns": own} for name, own in zip(model.outputs, columns, strict=True)
        }
        return Blueprint(
            model,
            _parameters(country),
            replace(observed, statements=selectable),
            distance="relative",
            groups={
                "curves": tuple(country.curves["name"]),
                "standard": tuple(country.multipliers["name"]),
                "to_cancer": tuple(country.multipliers.query("to == 'cancer'")["name"]),
            },
            penalty=roughness_penalty(country, self.smoothing) if self.smoothing else None,
            structure=curve_steps(country),
            inputs=tuple(country.files.values()),
            notices=notices,
            describe=partial(describe, country, model),
        )


def _parameters(country: Country) -> list[Parameter]:
    """Curves start at 1, and standard multipliers at their modes.

    A multiplier without a range is fixed.
    """
    curves = [Parameter(name, _CURVE_PRIOR, 1.0, log=True) for name in country.curves["name"]]
    columns = country.multipliers[["name", "low", "mode", "high"]]
    return curves + [
        Parameter(name, Triangular(low, mode, high) if low < high else None, float(mode))
        for name, low, mode, high in columns.itertuples(index=False)
    ]
