"""A model's own Jacobian, which stands in for the simulations of finite differences."""

import numpy as np

from calib.arrays import Floats, Ints
from calib.problem.findings import Findings
from calib.problem.model import CallFailed, has_jacobian
from calib.problem.search import Search
from calib.targets.jacobians import Differentiable


class Tangents:
    """It is trusted until it fails, or disagrees with simulations."""

    def __init__(self, search: Search) -> None:
        self._search, problem = search, search.problem
        self._offered = has_jacobian(problem.model) and isinstance(search, Differentiable)
        self.count, self.checked, self._fault = 0, False, ""
        self._last: tuple[bytes, Floats] = b"", np.empty(0)

    @property
    def usable(self) -> bool:
        # A user's distance may read outputs beyond the targets, whose derivatives are not kept.
        return self._offered and not (self._fault or self._search.problem.distance.further)

    def distrust(self, fault: str) -> None:
        self._fault = fault

    def changes(self, centre: Floats, streams: Ints, points: Floats) -> Floats:
        """Of the outputs, from `centre` to each point nearby. NaN where they are not known."""
        problem = self._search.problem
        moves = problem.space.complete(points) - problem.space.complete(centre[None])
        jacobian = self._at(centre, streams) * problem.likelihood.scales_of_outputs
        known = np.isfinite(jacobian[:, problem.targets.weights > 0]).all(axis=1)
        changes = moves[:, known] @ np.nan_to_num(jacobian[known], posinf=0, neginf=0)
        return np.where(moves[:, ~known].any(axis=1, keepdims=True), np.nan, changes)

    def findings(self) -> Findings:
        text = f"{self._fault} The search went on by differences. `calib check` shows more."
        return Findings(
            {"jacobians": self.count} if self.count else {}, [], [text] * bool(self._fault)
        )

    def _at(self, point: Floats, streams: Ints) -> Floats:
        search = self._search
        assert isinstance(search, Differentiable)
        if (key := point.tobytes() + streams.tobytes()) != self._last[0]:
            self.count += len(streams)
            try:
                found = np.mean([search.jacobian(point, each) for each in streams.tolist()], axis=0)
            except CallFailed as error:
                self.distrust(f"The model's Jacobian failed: {str(error).rstrip('.')}.")
                shape = len(search.problem.space.parameters), len(search.problem.targets)
                found = np.full(shape, np.nan)
            self._last = key, found
        return self._last[1]
