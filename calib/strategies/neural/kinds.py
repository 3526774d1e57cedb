"""Sets aside the runs of another kind than the data, such as outbreaks that died out at once.

The likelihood is the chance of a run of the data's kind, times the density among those. That holds
for any rule on the outputs, so the rule need only be convenient.
"""

from collections.abc import Callable

import numpy as np

from calib.arrays import Bools, Floats

_APART = 0.85
"""The share of the variance that lies between two kinds. Halving an even spread gives 0.75."""
_FEWEST, _LEAST_SHARE = 20, 0.03
_FEWEST_EQUAL, _LEAST_EQUAL = 40, 0.05
"""With so many runs that give the very data, their chance is the whole likelihood."""
_NEAR_THE_GAP = 0.02
"""The data must not be among this share of their kind that is closest to the other."""


def like_the_data(outputs: Floats, observed: Floats, residual: Callable[[Floats], Floats]) -> Bools:
    """`residual` takes from values what a plain regression on the parameters explains."""
    both, like = np.vstack([outputs, observed]), np.ones(len(outputs), dtype=bool)
    if len(outputs) < 2 * _FEWEST or not (varying := np.ptp(outputs, axis=0) > 0).any():
        return like
    both = both[:, varying]
    equal = (both[:-1] == both[-1]).all(axis=1)
    if equal.sum() >= max(_FEWEST_EQUAL, _LEAST_EQUAL * len(equal)):
        return np.asarray(equal)
    amounts = both.min(axis=0) >= 0
    standard = both / both[:-1].std(axis=0)
    # A sum of amounts is of another order of magnitude where nothing happened.
    sizes = standard[:, amounts].sum(axis=1)
    totals = both[:, amounts & ~(both % 1).any(axis=0)].sum(axis=1)
    best = _APART
    for values in (np.log1p(totals), np.sqrt(totals), np.sqrt(sizes)):
        if np.ptp(values[:-1]) == 0 or residual(values[:-1]).var() < 0.1 * values[:-1].var():
            continue
        share, edge = _split(values[:-1])
        own = (values[:-1] > edge) == (values[-1] > edge)
        closer = np.mean(np.abs(values[:-1][own] - edge) <= abs(values[-1] - edge))
        if (
            share > best
            and own.sum() >= _FEWEST
            and closer > _NEAR_THE_GAP
            and 1 - own.mean() > _LEAST_SHARE
        ):
            best, like = share, own
    return like


def _split(values: Floats) -> tuple[float, float]:
    """The edge with the largest share of the variance between its sides (Otsu 1979); and that."""
    ordered, count = np.sort(values - values.mean()), len(values)
    below = np.arange(1, count)
    shares = np.cumsum(ordered)[:-1] ** 2 / (below * (count - below)) / values.var()
    at = int(np.where(np.diff(ordered) > 0, shares, 0).argmax())
    return float(shares[at]), float(ordered[at : at + 2].mean() + values.mean())
