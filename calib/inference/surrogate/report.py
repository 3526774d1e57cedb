"""The chart of how a surrogate's waves narrowed."""

from collections.abc import Sequence

import numpy as np

from calib.arrays import Floats
from calib.priors.space import Space
from calib.problem.findings import Chart, Mark, Panel

_MOST_PARAMETERS = 12


def narrowing(space: Space, samples: Sequence[Floats], caption: str) -> Chart:
    """Draw each parameter's range in the prior, and then in each of these samples of points."""

    prior = space.from_unit(np.random.default_rng(0).random((2000, len(space))))
    steps = [step for step, each in enumerate([prior, *samples]) if len(each)]
    spans = np.array(
        [np.quantile(e, [0.05, 0.5, 0.95], axis=0) for e in (prior, *samples) if len(e)]
    )
    left = np.diff(space.to_unit(space.snap(spans[-1, [0, 2]])), axis=0)[0]
    order = [column for column in np.argsort(left, kind="stable") if not space.categorical[column]]
    panels = [
        Panel(
            [
                Mark("ranges", steps, spans[:, 0, column], spans[:, 2, column], "90% of the sets"),
                Mark("points", steps, spans[:, 1, column], label="median", colour="observed"),
            ],
            space.names[column],
            "wave (0 is the prior)",
            y_log=bool(space.log[column]),
        )
        for column in sorted(order[:_MOST_PARAMETERS])
    ]
    if len(order) > _MOST_PARAMETERS:
        caption += f" These {_MOST_PARAMETERS} parameters narrowed most."
    return Chart("waves", "Where each wave looked", panels, caption, min(max(len(panels), 2), 4))
