"""Runs one study, or a sweep of them."""

from pathlib import Path

import yaml

from calib.catalog import conf_folders
from calib.cli.compose import Override, combinations, compose, parse_overrides, swept
from calib.cli.main import complain
from calib.errors import CalibError, InputError
from calib.report.terminal import ProgressBars, console, print_result
from calib.study import lifecycle
from calib.study.folder import new_folder, require_unused, safe_name
from calib.study.plan import Plan, make_plan


def plan_from(overrides: list[Override], config_dir: Path | None, config: Path | None) -> Plan:
    return make_plan(*compose(overrides, conf_folders(config_dir), config))


def print_config(plan: Plan) -> None:
    print(yaml.safe_dump(plan.written, sort_keys=False, allow_unicode=True), end="")


def run(
    words: list[str], config_dir: Path | None, config: Path | None, cfg: bool, multirun: bool
) -> int:
    overrides = parse_overrides(words)
    if multirun:
        return _sweep(overrides, config_dir, config)
    for position in swept(overrides):
        if not Path(overrides[position].text).exists() and overrides[position].key != "out":
            raise InputError(f"{overrides[position]} lists several values. Add -m to run each.")
    plan = plan_from(overrides, config_dir, config)
    if cfg:
        print_config(plan)
        return 0
    label = f"{plan.main.strategy_name}_seed{plan.config.seed}"
    out = plan.config.out or new_folder(plan.config.experiment, label)
    print_result(lifecycle.start(plan, out, ProgressBars()).summary, out)
    return 0


def _sweep(overrides: list[Override], config_dir: Path | None, config: Path | None) -> int:
    from calib.cli.compare import compare_sweep

    runs = list(combinations(overrides))
    root: Path | None = None
    shared: dict[str, Path] = {}
    finished: list[Path] = []
    statuses: dict[str, int] = {}
    for number, (chosen, varying) in enumerate(runs, 1):
        label = ", ".join(map(str, varying)) or "run"
        console().print(f"\n[{number}/{len(runs)}] {label}", style="bold")
        try:
            plan = plan_from(chosen, config_dir, config)
            if root is None:
                root = plan.config.out or new_folder(plan.config.experiment, "sweep")
                require_unused(root)
        except CalibError as error:
            if root and not finished and not statuses:
                raise
            statuses[label] = complain(error)
            continue
        name = safe_name(label.replace(", ", "_").replace("=", "-"))
        out = root / f"{number:0{len(str(len(runs)))}}_{name}"
        try:
            print_result(lifecycle.start(plan, out, ProgressBars(), shared, label).summary, out)
            finished.append(out)
        except CalibError as error:
            statuses[label] = complain(error)
    if root and finished:
        compare_sweep(finished, list(statuses), root / "comparison", plan.config)
    if statuses:
        console(stderr=True).print(
            f"\n{len(statuses)} of {len(runs)} runs failed: {'; '.join(statuses)}"
        )
    return min(statuses.values(), default=0)
