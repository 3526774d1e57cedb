"""Links that open MLflow's table of runs on the columns by which studies are compared."""

import json
import shlex
from pathlib import Path

from calib.tracking.tracker import logged_at

USUAL_PORT = 5000
VIEW_TAG = "mlflow.sharedViewState.calib"
"""A link cannot name columns. It can name a view that is stored with the experiment."""
VIEW = json.dumps(
    {
        "selectedColumns": [
            "tags.`calib.strategy`",
            "metrics.`best_distance`",
            "metrics.`evaluations`",
            "tags.`calib.verdict`",
            "metrics.`log_evidence`",
        ],
        "searchFilter": "tags.`calib.kind` = 'study'",
        "orderByKey": "metrics.`best_distance`",
        "orderByAsc": True,
    }
)


def table_link(server: str, experiment: str) -> str:
    # Without a workflow type, MLflow opens on its pages for language models.
    query = "viewStateShareKey=calib&workflowType=machine_learning"
    return f"{server.rstrip('/')}/#/experiments/{experiment}/runs?{query}"


def where_to_look(folder: Path) -> str:
    """A clause with the link for a folder that has been logged."""
    link = logged_at(folder)
    if "experiment" not in link:
        return "see it with: python -m calib ui"
    if link["uri"].startswith("http"):
        return f"compare runs at {table_link(link['uri'], link['experiment'])}"
    own = link["uri"] != f"sqlite:///{Path('mlruns/mlflow.db').resolve()}"
    command = "python -m calib ui" + f" --uri {shlex.quote(link['uri'])}" * own
    address = table_link(f"http://127.0.0.1:{USUAL_PORT}", link["experiment"])
    return f"start `{command}`, and compare runs at {address}"
