"""Where to begin the next sweep, judged by what the last few did (Anderson 1965).

Multipliers that pull against each other can make plain sweeps creep or circle.
"""

import numpy as np

from calib.arrays import Floats

_MEMORY = 5
_LONGEST_JUMP = 1.0  # in natural logarithms of a multiplier


def extrapolate(starts: Floats, ends: Floats) -> Floats:
    """The blend of recent sweeps' results that a further sweep should change least.

    The axes are (sweep, multiplier). Sweeps that take square roots lead towards 1:

    >>> starts = np.array([[4.0], [2.0]])
    >>> extrapolate(starts, np.sqrt(starts)).round(9).tolist()
    [1.0]
    """
    results = np.log(ends[-_MEMORY:])
    moves = results - np.log(starts[-_MEMORY:])
    blend = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-4)[0]
    jump = -blend @ np.diff(results, axis=0)
    return np.asarray(ends[-1] * np.exp(jump / max(1.0, np.abs(jump).max() / _LONGEST_JUMP)))
