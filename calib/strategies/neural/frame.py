"""The region of the parameters that networks are trained on, and their inputs within it."""

from dataclasses import dataclass, replace

import numpy as np

from calib.arrays import Floats
from calib.strategies.surrogates.inputs import Inputs

_MARGIN = 1.3
"""Times as far out as the remotest draw."""
_ROUNDNESS = 1e-6
"""The least variance in any direction, where each input has 1. A choice's inputs sum to 1."""


@dataclass(frozen=True, eq=False)
class Frame:
    inputs: Inputs
    forms: np.ndarray
    """For each input, 1 if its logarithm is the more even."""
    centre: Floats
    whitening: Floats
    radius: float

    @classmethod
    def around(cls, inputs: Inputs, points: Floats) -> "Frame":
        both = inputs(points)
        deviations = both - both.mean(axis=1, keepdims=True)
        skews = np.abs((deviations**3).mean(axis=1)) / (both.std(axis=1) ** 3 + 1e-300)
        forms = np.where(np.abs(skews[0] - skews[1]) > 0.5, skews.argmin(axis=0), inputs.skewed)
        values = np.where(forms, both[1], both[0])
        centre = values.mean(axis=0)
        # A whole number that all draws share still has neighbours, a long way off.
        spreads = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1e-2)
        standard = (values - centre) / spreads
        variances, axes = np.linalg.eigh(standard.T @ standard / len(values))
        variances = np.where(variances > _ROUNDNESS, variances, 1)
        whitening = (axes / np.sqrt(variances)) @ axes.T / spreads[:, None]
        radius = np.linalg.norm((values - centre) @ whitening, axis=1).max()
        return cls(inputs, forms, centre, whitening, _MARGIN * max(float(radius), 1))

    def __call__(self, points: Floats) -> Floats:
        both = self.inputs(points)
        return np.asarray((np.where(self.forms, both[1], both[0]) - self.centre) @ self.whitening)

    def reaching(self, points: Floats) -> "Frame":
        farthest = (1 + 1e-9) * np.linalg.norm(self(points), axis=1).max()
        return replace(self, radius=max(self.radius, float(farthest)))

    def beyond(self, placed: Floats) -> Floats:
        """How far outside the region these inputs lie, in standard deviations."""
        return np.asarray(np.maximum(np.linalg.norm(placed, axis=1) - self.radius, 0))
