"""Runs one study, or a sweep of them."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml

from calib.catalog import conf_folders
from calib.cli.compose import Override, combinations, compose, parse_overrides, swept
from calib.cli.main import print_error
from calib.config.plan import Plan
from calib.config.planner import make_plan
from calib.errors import CalibError, InputError
from calib.execution.folder import new_folder, require_unused, safe_name
from calib.problem.model import is_external
from calib.records import Summary
from calib.report.terminal import ProgressBars, console, print_result
from calib.study import lifecycle
from calib.tracking import process
from calib.tracking.tracker import where_to_look


def run(
    words: list[str], config_dir: Path | None, config: Path | None, cfg: bool, multirun: bool
) -> int:
    """Run the study that these words describe, or with `cfg` only print its config."""
    overrides = parse_overrides(words)
    if multirun and cfg:
        for chosen, _ in combinations(overrides):
            print("---")
            print_config(plan_from(chosen, config_dir, config))
        return 0
    if multirun:
        return _sweep(overrides, config_dir, config)
    for position in swept(overrides):
        # A path may have a comma in it.
        if not Path(overrides[position].text).exists() and overrides[position].key != "out":
            raise InputError(f"{overrides[position]} lists several values. Add -m to run each.")
    plan = plan_from(overrides, config_dir, config)
    if cfg:
        print_config(plan)
        return 0
    if not plan.config.tracking.enabled or is_external(plan.main.model):
        process.dismiss()
    label = f"{plan.main.strategy_name}_seed{plan.config.seed}"
    out = plan.config.out or new_folder(plan.config.experiment, label)
    try:
        print_study(lifecycle.start(plan, out, ProgressBars()).summary, out)
    finally:
        if not plan.config.out and not any(out.iterdir()):
            out.rmdir()
    return 0


def plan_from(overrides: list[Override], config_dir: Path | None, config: Path | None) -> Plan:
    """Plan the study that a command line describes."""
    return make_plan(*compose(overrides, conf_folders(config_dir), config))


def print_config(plan: Plan) -> None:
    """Print a plan's config, with every default filled in."""
    # calib reads YAML's own escapes back, whatever the encoding of the file that this goes to.
    is_unicode = (sys.stdout.encoding or "utf").lower().startswith("utf")
    print(yaml.safe_dump(plan.written, sort_keys=False, allow_unicode=is_unicode), end="")


def print_study(summary: Summary, out: Path) -> None:
    """Print a study's result, and where its files and its MLflow run are."""
    print_result(summary, out, where_to_look(out))


def _sweep(overrides: list[Override], config_dir: Path | None, config: Path | None) -> int:
    """Run every combination. The exit status is 2 only if every failure was one of bad input."""
    plans: dict[str, Plan] = {}
    failures: dict[str, int] = {}
    # All runs are planned first, so that a mistake shows at once, and not after hours.
    for chosen, varying in combinations(overrides):
        label = ", ".join(map(str, varying)) or "run"
        with _recording_failure(label, failures):
            plans[label] = plan_from(chosen, config_dir, config)
    if plans:
        _run_and_compare(plans, failures)
    if failures:
        console(stderr=True).print(f"\nThese runs failed: {'; '.join(failures)}")
    return min(failures.values(), default=0)


def _run_and_compare(plans: dict[str, Plan], failures: dict[str, int]) -> None:
    from calib.cli.compare import compare_sweep

    first = next(iter(plans.values())).config
    root = first.out or new_folder(first.experiment, "sweep")
    require_unused(root)
    finished: list[Path] = []
    shared: dict[str, Path] = {}
    digits = len(str(len(plans)))
    for number, (label, plan) in enumerate(plans.items(), 1):
        console().print(f"\n[{number}/{len(plans)}] {label}", style="bold")
        name = safe_name(label.replace(", ", "_").replace("=", "-"))
        out = root / f"{number:0{digits}}_{name}"
        with _recording_failure(label, failures):
            summary = lifecycle.start(plan, out, ProgressBars(), shared, label).summary
            print_study(summary, out)
            if not summary.get("waiting"):
                finished.append(out)
    if finished:
        compare_sweep(finished, list(failures), root / "comparison", first)


@contextmanager
def _recording_failure(label: str, failures: dict[str, int]) -> Iterator[None]:
    """Print any error and note its exit status, so that one failed run does not stop a sweep."""
    try:
        yield
    except CalibError as error:
        failures[label] = print_error(error, f"[{label}] ")
    except Exception:
        traceback.print_exc()
        failures[label] = 1
