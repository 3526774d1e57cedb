"""The `distance` key, which says how far a model's outputs lie from the targets."""

from collections.abc import Mapping
from typing import Annotated, Any

import pydantic

from calib.config.targets.covariance import Covariance, covariance_matrix
from calib.settings import Settings
from calib.targets.distances import Distance, make_distance
from calib.targets.targets import Targets
from calib.user_models.settings import UserFunction
from calib.user_models.sources import load_function


class DistanceSettings(Settings):
    """How a run is compared with the targets. Its short forms are a name and a function."""

    name: str = "function"
    """The name of one of calib's distances, such as `sum_of_squares`."""
    function: UserFunction | None = None
    """A distance of your own. It gets two dicts, simulated and observed, and returns one number."""
    covariance: Covariance | None = None
    """For `mahalanobis`: rows of numbers in the targets' order, or a table with a `name` column and
    a column for each target.
    """
    pilot: Annotated[int, pydantic.Field(ge=2)] | None = None
    """The number of draws from the prior from which `mad` or `mahalanobis` learns its scale."""
    by: str | None = None
    """A key of the targets, such as region. Each of its groups then counts equally."""

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _from_shorthand(cls, given: Any, validate: Any) -> Any:
        if callable(given) or (isinstance(given, str) and (":" in given or "<" in given)):
            return validate({"function": given})
        if isinstance(given, Mapping) and given.get("by") and "function" not in given:
            return validate({"name": "sum_of_squares", **given})
        return validate({"name": given} if isinstance(given, str) else given)

    def build(self, targets: Targets) -> Distance:
        """Make the distance to these targets."""
        function = load_function(self.function) if isinstance(self.function, str) else self.function
        covariance = None
        if self.covariance is not None:
            covariance = covariance_matrix(self.covariance, targets.names)
        distance = make_distance(function or self.name, targets, covariance)
        return distance.by(self.by) if self.by else distance
