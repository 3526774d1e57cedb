"""The scales on which outputs are emulated: plain, like a root, or like a logarithm.

All are sinh-arcsinh transforms (Jones and Pewsey 2009, Biometrika), which take any real value.
"""

from dataclasses import dataclass

import numpy as np

from calib.arrays import Floats, Ints

_LOG = 1e-6
"""A power that stands for the logarithm."""
_FARTHEST = 80.0
"""The largest logarithm, so that a wild extrapolation can still be squared."""
_SLIGHT = 0.05
"""Outputs below this share of a target's error are all alike to the likelihood."""
ROOT = 2
"""The position of the root among the candidates. It is tried first, as it lies between the others.
"""


@dataclass(frozen=True, eq=False)
class Links:
    """Each output's link, sinh(power × asinh(t)) / power, for t = (output − centre) / width."""

    centres: Floats
    widths: Floats
    powers: Floats

    def __call__(self, outputs: Floats) -> Floats:
        return np.asarray(np.sinh(self.powers * self._logs(outputs)) / self.powers)

    def __getitem__(self, columns: Ints) -> "Links":
        return Links(self.centres[columns], self.widths[columns], self.powers[columns])

    def inverse(self, values: Floats) -> Floats:
        """The outputs whose linked values are these."""
        values = values.copy()
        if (logs := self.powers == _LOG).any():
            values[..., logs] = np.sinh(np.clip(values[..., logs], -_FARTHEST, _FARTHEST))
        if (roots := self.powers == 0.5).any():
            values[..., roots] *= np.sqrt(1 + np.square(values[..., roots]) / 4)
        return self.centres + self.widths * values

    def slopes(self, outputs: Floats) -> Floats:
        """The links' derivatives at these outputs."""
        logs = self._logs(outputs)
        return np.asarray(np.cosh(self.powers * logs) / np.cosh(logs) / self.widths)

    def _logs(self, outputs: Floats) -> Floats:
        return np.asarray(np.arcsinh((outputs - self.centres) / self.widths))


def candidate_links(outputs: Floats, observed: Floats, errors: Floats, tops: Floats) -> list[Links]:
    """The plain scale, a logarithm, a root, a logarithm from the top, and a robust scale.

    `tops` are the outputs' upper bounds, or NaN where they have none.
    """
    ones, zeros = np.ones(len(observed)), np.zeros(len(observed))
    whole = ~(outputs % 1).any(axis=0)
    slight = np.maximum(_SLIGHT * errors, whole)
    one_sign = (outputs.min(axis=0) >= -slight) | (outputs.max(axis=0) <= slight)
    usual = np.maximum(np.median(np.abs(outputs - observed), axis=0), 10 * slight)
    return [
        Links(observed, usual, ones),
        Links(zeros, slight, np.where(one_sign, _LOG, 1)),
        Links(zeros, slight, np.where(one_sign, 0.5, 1)),
        Links(np.nan_to_num(tops), slight, np.where(np.isnan(tops), 1, _LOG)),
        # This one only draws in the wild runs.
        Links(observed, usual, _LOG * ones),
    ]


def chosen_links(candidates: list[Links], choices: Ints) -> Links:
    """Take each output's link from the candidate at its position in `choices`."""
    columns = np.arange(len(choices))
    parts = np.array([[each.centres, each.widths, each.powers] for each in candidates])
    return Links(*parts[choices, :, columns].T)
