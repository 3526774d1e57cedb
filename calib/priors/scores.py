"""Normal scores: coordinates in which every prior is a standard normal distribution.

Samplers work in them, so that scales and bounds need no care. An integer or a choice owns an
interval of scores.
"""

import numpy as np

from calib.arrays import Floats
from calib.priors.space import Space


def to_points(space: Space, scores: Floats) -> Floats:
    from scipy.special import ndtr

    return space.from_unit(ndtr(scores))


def to_scores(space: Space, points: Floats) -> Floats:
    return scores_at(space.to_unit(points))


def scores_at(unit: Floats) -> Floats:
    from scipy.special import ndtri

    return np.asarray(ndtri(np.clip(unit, 2.0**-53, 1 - 2.0**-53)))
