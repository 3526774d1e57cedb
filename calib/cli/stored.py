"""The verbs that act on an output folder: `resume`, `tell` and `report`."""

from pathlib import Path
from typing import Any

from calib.cli import predict
from calib.cli.compose import apply, parse_overrides
from calib.cli.loading import Origins
from calib.errors import InputError
from calib.prediction.result import is_prediction, load_prediction
from calib.report.page import republish
from calib.report.terminal import ProgressBars, console, print_result
from calib.settings import parse
from calib.study import lifecycle
from calib.study.folder import CHANGEABLE, locked, read_config, relocated
from calib.study.result import load
from calib.tracking.settings import Tracking
from calib.tracking.tracker import Tracker
from calib.tracking.views import where_to_look


def resume(folder: Path, words: list[str]) -> None:
    out, origins = folder.resolve(), Origins()
    if is_prediction(out):
        predict.resume(out, words, [])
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
        predict.resume(out, [], [*map(Path, words)])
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
    predict.show(prediction) if prediction else print_result(summary, out, where_to_look(out))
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
