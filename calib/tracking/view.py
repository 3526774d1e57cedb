"""MLflow's table of an experiment's runs, with the columns by which studies are compared."""

import json
from collections.abc import Sequence
from contextlib import suppress

VIEW_TAG = "mlflow.sharedViewState.calib"
"""An experiment's tag that holds its view. A link cannot name columns, but it can name a view."""
STANDING = "calib.standing"
"""The tag by which a comparison says whether a run agrees with the most trusted one."""

_MEAN = "metrics.`posterior_mean/"
_MOST_ESTIMATES = 8
"""More columns than these would not fit a screen."""


def view(means: Sequence[str] = (), earlier: str = "") -> str:
    """Write the view, with converged runs first.

    It shows the metrics `means`, after any posterior means that the `earlier` view has.
    """
    shown = [f"metrics.`{name}`" for name in means]
    with suppress(ValueError, LookupError, TypeError):
        shown[:0] = [each for each in json.loads(earlier)["selectedColumns"] if _MEAN in each]
    columns = [
        "tags.`calib.strategy`",
        "tags.`calib.verdict`",
        f"tags.`{STANDING}`",
        "metrics.`converged`",
        "metrics.`evaluations`",
        "metrics.`posterior_distance`",
        "metrics.`log_evidence`",
        "metrics.`best_distance`",
        *list(dict.fromkeys(shown))[:_MOST_ESTIMATES],
    ]
    return json.dumps(
        {
            "selectedColumns": columns,
            "searchFilter": "tags.`calib.kind` = 'study'",
            "orderByKey": "metrics.`converged`",
            "orderByAsc": False,
        }
    )
