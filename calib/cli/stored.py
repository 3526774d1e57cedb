"""The verbs that act on an output folder: `resume`, `tell` and `report`."""

from pathlib import Path
from typing import Any

from calib import catalog
from calib.cli.compose import Override, apply, compose, parse_overrides
from calib.cli.loading import Origins, load_file
from calib.config.prediction import PredictSettings
from calib.errors import InputError, suggest
from calib.execution.folder import locked
from calib.prediction import lifecycle as predictions
from calib.prediction.calibration import finished
from calib.prediction.result import Prediction, load_prediction
from calib.records import is_prediction, read_config, relocated
from calib.report.page import republish
from calib.report.terminal import ProgressBars, console, print_places, print_result
from calib.settings import parse
from calib.study import lifecycle
from calib.study.record import CHANGEABLE
from calib.study.result import load
from calib.tracking.settings import Tracking
from calib.tracking.tracker import Tracker, where_to_look


def resume(folder: Path, words: list[str]) -> None:
    out, origins = folder.resolve(), Origins()
    if is_prediction(out):
        _resume_prediction(out, words, [])
        return

    def change(config: dict[str, Any]) -> dict[str, Any]:
        return _changed(config, words, [key for key in CHANGEABLE if key != "out"], origins)

    print_result(
        lifecycle.resume(out, change, ProgressBars(), origins).summary, out, where_to_look(out)
    )


def tell(folder: Path, words: list[str]) -> None:
    if not words:
        raise InputError("Name the tables of results: calib tell OUT FILE ...")
    if is_prediction(out := folder.resolve()):
        _resume_prediction(out, [], [*map(Path, words)])
        return
    print_result(
        lifecycle.tell(out, [*map(Path, words)], dict, ProgressBars()).summary,
        out,
        where_to_look(out),
    )


def report(folder: Path, words: list[str]) -> int:
    out = folder.resolve()
    prediction = load_prediction(out) if is_prediction(out) else None
    summary = prediction.report if prediction else load(out).summary
    config = read_config(out / "config.yaml")
    config = config if prediction else relocated(config, out)
    # The point of this verb may be to log a study that was never tracked.
    config["tracking"]["name"] = "mlflow"
    tracking = parse(
        Tracking, _changed(config, words, ["tracking"], Origins())["tracking"], "tracking"
    )
    with locked(out):
        tracker = Tracker(out, tracking, console(stderr=True).print) if tracking.enabled else None
        if tracker:
            tracker.update()
        republish(out)
        run = tracker.finish() if tracker else summary["mlflow_run_id"]
    summary["mlflow_run_id"] = run
    _print_prediction(prediction) if prediction else print_result(summary, out, where_to_look(out))
    return 1 if tracker and not run else 0


def _changed(
    config: dict[str, Any], words: list[str], allowed: list[str], origins: Origins
) -> dict[str, Any]:
    overrides = parse_overrides(words)
    for override in overrides:
        if override.key.partition(".")[0] not in allowed:
            raise InputError(
                f"{override.key} cannot change in a study that has begun; only "
                f"{', '.join(allowed)} can. To start anew from this config: calib --config "
                "OUT/config.yaml key=value"
            )
    apply(config, overrides, origins)
    return config


def predict(folder: Path, words: list[str], config_dir: Path | None, config: Path | None) -> None:
    result, overrides = finished(folder), parse_overrides(words)
    request, origins = predictions.request_of(result), Origins()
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
    _change_request(request, [each for each in overrides if each not in named], origins)
    _print_prediction(predictions.start(result, request, ProgressBars(), origins, inside=True))


def _resume_prediction(folder: Path, words: list[str], told: list[Path]) -> None:
    (result, request), origins = predictions.stored_request(folder), Origins()
    _change_request(request, parse_overrides(words), origins)
    _print_prediction(predictions.start(result, request, ProgressBars(), origins, told=told))


def _print_prediction(prediction: Prediction) -> None:
    terminal, report = console(), prediction.report
    terminal.print()
    for text in report["headlines"]:
        terminal.print(text)
    for text in report["warnings"]:
        terminal.print(f"Warning: {text}", style="yellow")
    if prediction.out and not report.get("waiting"):
        print_places(prediction.out, report["mlflow_run_id"], where_to_look(prediction.out))


def _change_request(request: dict[str, Any], overrides: list[Override], origins: Origins) -> None:
    """A setting of the prediction may be typed without `predict.`, as in draws=200."""
    full = []
    for each in overrides:
        first = each.key.partition(".")[0]
        known = [*predictions.Request.model_fields, *PredictSettings.model_fields]
        if first not in known:
            raise InputError(f"calib predict has no key {each.key!r}. {suggest(first, known)}")
        key = f"predict.{each.key}" if first in PredictSettings.model_fields else each.key
        full.append(Override(key, each.text, each.remove, each.add))
    scenarios = [each for each in full if each.key.startswith("scenarios.")]
    if scenarios and not request["predict"].get("scenarios"):
        request["predict"]["scenarios"] = {"baseline": {}}
    apply(request, full, origins)
