"""Import paths that the manual or a shipped config once gave must resolve for ever."""

import importlib
import pkgutil
from pathlib import Path

import pytest

from calib import catalog, moved
from calib.config.components import parse_strategy

LINES = (Path(__file__).parent / "fixtures" / "released_targets.txt").read_text().splitlines()
TARGETS = dict(line.split() for line in LINES)
DOCUMENTED = {
    "calib": "calibrate compare load predict resume split tell Command External Function Result",
    "calib.errors": "CalibError InputError ModelError",
    "calib.intercepts": "calibrate_logit Solution",
    "calib.risk": "adjusted_rate union",
    "calib.locations": "SHIPPED",
    "calib.tables": "cell_error find_table read_table",
    "calib.problem.search": "Evaluations Known Outcome Posterior Search Strategy",
    "calib.problem.blueprint": "Blueprint ModelSettings",
    "calib.problem.model": "Batch Kernel",
    "calib.problem.draws": "Draws",
    "calib.problem.space": "Space",
    "calib.problem.targets": "Targets",
    "calib.problem.tables": "cell_error find_table read_table",
    "calib.problem.findings": "Chart Findings Mark Panel Section Table",
    "calib.strategies.known": "",
    "calib.strategies.sampling": "each_budget",
}


@pytest.mark.parametrize("module", DOCUMENTED)
def test_a_documented_path_resolves(module):
    imported = importlib.import_module(module)

    assert [name for name in DOCUMENTED[module].split() if not hasattr(imported, name)] == []


def test_every_target_of_release_2_is_listed():
    assert len(TARGETS) >= 39


@pytest.mark.parametrize("file", TARGETS)
def test_a_released_target_is_the_class_that_its_name_gives(file):
    module, _, name = TARGETS[file].rpartition(".")

    assert getattr(importlib.import_module(module), name) is catalog.class_of(*file.split("/"))


def test_a_copied_config_with_an_old_target_is_stored_by_its_name():
    copied = {"name": "pilot", "_target_": TARGETS["strategy/pilot"]}

    assert parse_strategy(copied, "strategy", None) == parse_strategy("pilot", "strategy", None)


@pytest.mark.parametrize("old", moved.MOVED)
def test_a_moved_module_is_not_loaded_twice(old):
    assert importlib.import_module(old) is pkgutil.resolve_name(moved.MOVED[old])
