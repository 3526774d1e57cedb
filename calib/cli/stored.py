"""The verbs that act on an output folder: `resume`, `tell`, `predict` and `report`."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from calib import catalog
from calib.cli.compose import Override, apply, compose, parse_overrides
from calib.cli.loading import Origins, load_file
from calib.cli.run import print_study
from calib.config.prediction import PredictSettings
from calib.errors import InputError, suggest
from calib.execution.folder import locked
from calib.prediction import lifecycle as predictions
from calib.prediction.calibration import finished_study
from calib.prediction.result import Prediction, PredictionReport
from calib.records import STUDY, is_prediction, read_relocated_config, read_summary
from calib.report.page import republish
from calib.report.terminal import ProgressBars, console, print_places
from calib.settings import parse
from calib.study import lifecycle
from calib.study.record import CHANGEABLE
from calib.tracking.settings import Tracking
from calib.tracking.tracker import Tracker, where_to_look

_HOW_TO_REPLACE = "For one that you have edited since, add --config FILE or experiment=NAME."


def resume(folder: Path, words: list[str]) -> None:
    """Go on with a study or a prediction."""
    out, origins = folder.resolve(), Origins()
    if is_prediction(out):
        _resume_prediction(out, words, [])
        return

    def change(config: dict[str, Any]) -> dict[str, Any]:
        return _changed(config, words, [key for key in CHANGEABLE if key != "out"], origins)

    print_study(lifecycle.resume(out, change, ProgressBars(), origins).summary, out)


def tell(folder: Path, words: list[str]) -> None:
    """Give a study or a prediction the tables of results that the words name."""
    if not words:
        raise InputError("Name the tables of results: calib tell OUT FILE ...")
    out, tables = folder.resolve(), [Path(word) for word in words]
    if is_prediction(out):
        _resume_prediction(out, [], tables)
    else:
        print_study(lifecycle.tell(out, tables, dict, ProgressBars()).summary, out)


def predict(folder: Path, words: list[str], config_dir: Path | None, config: Path | None) -> None:
    """Run scenarios over a study: those of a file, of a named experiment, or its own."""
    result, overrides = finished_study(folder), parse_overrides(words)
    request, origins = predictions.request_of(result), Origins()
    named = [each.text for each in overrides if each.key == "experiment"]
    experiment = named[-1] if named else result.summary["experiment"]
    folders, is_as_stored = catalog.conf_folders(config_dir), False
    if config:
        is_stored = config.name == "config.yaml" and config.with_name(STUDY).exists()
        written = read_relocated_config(config.parent) if is_stored else load_file(config)
        origins.default = config.resolve().parent
        request["predict"] = written.get("predict", written)
    elif named or (not request["predict"] and experiment in catalog.entries("experiment", folders)):
        # The key may have been added to the study's own experiment since it ran.
        written, origins = compose([Override("experiment", experiment)], folders)
        request["predict"] = written.get("predict") or {}
        if named and not request["predict"]:
            raise InputError(f"The experiment {experiment} has no key `predict`.")
    else:
        is_as_stored = bool(request["predict"])
    _change_request(request, [each for each in overrides if each.key != "experiment"], origins)
    blame = predictions.blaming_stored_config(result, _HOW_TO_REPLACE)
    with blame if is_as_stored else nullcontext():
        prediction = predictions.start(result, request, ProgressBars(), origins, inside=True)
    if is_as_stored or not request["predict"]:
        stored = "The key `predict` is that of" if is_as_stored else "There is no key `predict` in"
        console(stderr=True).print(f"{stored} the study's stored config. {_HOW_TO_REPLACE}")
    _print_prediction(prediction.report, prediction.out)


def report(folder: Path, words: list[str]) -> int:
    """Draw a folder's report again, and log the folder to MLflow unless the words say not to."""
    out = folder.resolve()
    if is_prediction(out):
        found = Prediction.load(out).report
        run, status = _redraw_and_log(out, read_relocated_config(out), words, found)
        found["mlflow_run_id"] = run
        _print_prediction(found, out)
    else:
        summary = read_summary(out)
        run, status = _redraw_and_log(out, read_relocated_config(out), words, summary)
        summary["mlflow_run_id"] = run
        print_study(summary, out)
    return status


def _redraw_and_log(
    out: Path, config: dict[str, Any], words: list[str], before: Mapping[str, Any]
) -> tuple[str | None, int]:
    """Give the MLflow run that then holds the folder, and the exit status."""
    # The point may be to log a study that was never tracked.
    config["tracking"]["name"] = "mlflow"
    config = _changed(config, words, ["tracking"], Origins())
    tracking = parse(Tracking, config["tracking"], "tracking")
    with locked(out):
        if not tracking.enabled:
            republish(out)
            return before["mlflow_run_id"], 0
        tracker = Tracker(out, tracking, console(stderr=True).print)
        tracker.update()
        republish(out)
        run = tracker.finish()
    return run, 0 if run else 1


def _changed(
    config: dict[str, Any], words: list[str], allowed: list[str], origins: Origins
) -> dict[str, Any]:
    """Apply the words to a stored config, in which only the `allowed` keys may change."""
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


def _resume_prediction(out: Path, words: list[str], told: list[Path]) -> None:
    (result, request), origins = predictions.stored_request(out), Origins()
    _change_request(request, parse_overrides(words), origins)
    prediction = predictions.start(result, request, ProgressBars(), origins, told=told)
    _print_prediction(prediction.report, prediction.out)


def _change_request(request: dict[str, Any], overrides: list[Override], origins: Origins) -> None:
    """Apply overrides to a prediction. Its settings may be typed without `predict.`, as draws=9."""
    known = [*predictions.Request.model_fields, *PredictSettings.model_fields]
    full = []
    for override in overrides:
        first = override.key.partition(".")[0]
        if first not in known:
            raise InputError(f"calib predict has no key {override.key!r}. {suggest(first, known)}")
        prefix = "predict." if first in PredictSettings.model_fields else ""
        full.append(replace(override, key=prefix + override.key))
    adds_scenario = any(each.key.startswith("predict.scenarios.") for each in full)
    if adds_scenario and not request["predict"].get("scenarios"):
        # The new scenario needs one to be compared with.
        request["predict"]["scenarios"] = {"baseline": {}}
    apply(request, full, origins)


def _print_prediction(report: PredictionReport, out: Path | None) -> None:
    terminal = console()
    terminal.print()
    for text in report["headlines"]:
        terminal.print(text)
    for text in report["warnings"]:
        terminal.print(f"Warning: {text}", style="yellow")
    if out and not report.get("waiting"):
        print_places(out, report["mlflow_run_id"], where_to_look(out))
