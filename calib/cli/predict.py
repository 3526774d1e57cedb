"""The verb `predict`, and what the verbs on a stored folder do with a prediction's."""

from pathlib import Path
from typing import Any

from calib import catalog
from calib.cli.compose import Override, apply, compose, parse_overrides
from calib.cli.loading import Origins, load_file
from calib.config.prediction import PredictSettings
from calib.errors import InputError, suggest
from calib.prediction import lifecycle
from calib.prediction.calibration import finished
from calib.prediction.result import Prediction
from calib.report.terminal import ProgressBars, console, print_places
from calib.tracking.views import where_to_look


def predict(folder: Path, words: list[str], config_dir: Path | None, config: Path | None) -> None:
    result, overrides = finished(folder), parse_overrides(words)
    request, origins = lifecycle.request_of(result), Origins()
    named = [each for each in overrides if each.key == "experiment"]
    folders = catalog.conf_folders(config_dir)
    if config:
        written, origins.default = load_file(config), config.resolve().parent
        request["predict"] = written.get("predict", written)
    elif named or (
        not request["predict"]
        and result.summary["experiment"] in catalog.entries("experiment", folders)
    ):
        # The key may have been added to the experiment since it ran.
        name = named[-1].text if named else result.summary["experiment"]
        written, origins = compose([Override("experiment", name)], folders)
        request["predict"] = written.get("predict") or {}
        if named and not request["predict"]:
            raise InputError(f"The experiment {name} has no key `predict`.")
    _change(request, [each for each in overrides if each not in named], origins)
    show(lifecycle.start(result, request, ProgressBars(), origins, inside=True))


def resume(folder: Path, words: list[str], told: list[Path]) -> None:
    (result, request), origins = lifecycle.stored_request(folder), Origins()
    _change(request, parse_overrides(words), origins)
    show(lifecycle.start(result, request, ProgressBars(), origins, told=told))


def show(prediction: Prediction) -> None:
    terminal, report = console(), prediction.report
    terminal.print()
    for text in report["headlines"]:
        terminal.print(text)
    for text in report["warnings"]:
        terminal.print(f"Warning: {text}", style="yellow")
    if prediction.out and not report.get("waiting"):
        print_places(prediction.out, report["mlflow_run_id"], where_to_look(prediction.out))


def _change(request: dict[str, Any], overrides: list[Override], origins: Origins) -> None:
    """A setting of the prediction may be typed without `predict.`, as in draws=200."""
    full = []
    for each in overrides:
        first = each.key.partition(".")[0]
        known = [*lifecycle.Request.model_fields, *PredictSettings.model_fields]
        if first not in known:
            raise InputError(f"calib predict has no key {each.key!r}. {suggest(first, known)}")
        key = f"predict.{each.key}" if first in PredictSettings.model_fields else each.key
        full.append(Override(key, each.text, each.remove, each.add))
    scenarios = [each for each in full if each.key.startswith("predict.scenarios.")]
    if scenarios and not request["predict"].get("scenarios"):
        request["predict"]["scenarios"] = {"baseline": {}}
    apply(request, full, origins)
