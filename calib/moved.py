"""Keeps released import paths working after their modules have moved.

A user's copy of a shipped YAML file names its class by the path of that release, so these paths
must resolve for ever. Importing one gives the module that now holds the code.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from importlib.abc import Loader

MOVED = {
    "calib.problem.draws": "calib.problem.proposal_record",
    "calib.problem.targets": "calib.targets.targets",
    "calib.strategies.aids": "calib.strategies.diagnostics",
    "calib.strategies.aids.coverage": "calib.strategies.diagnostics.coverage",
    "calib.strategies.aids.pilot": "calib.strategies.diagnostics.pilot",
    "calib.strategies.aids.sensitivity": "calib.strategies.diagnostics.sensitivity",
    "calib.strategies.aids.simulation_size": "calib.strategies.diagnostics.simulation_size",
    "calib.strategies.confirm": "calib.strategies.designs.confirm",
    "calib.strategies.line": "calib.strategies.designs.line",
    "calib.strategies.sampling": "calib.strategies.designs.space_filling",
    "calib.strategies.tuning": "calib.strategies.optimisers.tuning",
    "calib.strategies.tuning.evolution": "calib.strategies.optimisers.cmaes",
    "calib.strategies.tuning.tpe": "calib.strategies.optimisers.tuning.tpe",
    "calib.strategies.tuning.tune": "calib.strategies.optimisers.tuning.tune",
}
"""The present path of each module, by its released path."""


class MovedModules:
    """An import hook, both finder and loader, that answers for the paths in `MOVED` and no others.

    It does not inherit from importlib.abc, which is slow to import.
    """

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, cast("Loader", self)) if fullname in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module, which `exec_module` then replaces."""

    def exec_module(self, module: ModuleType) -> None:
        # Python returns whatever stands in sys.modules once the loader is done.
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    """Add the hook. It goes first, so that a module is never loaded again under its old name."""
    sys.meta_path.insert(0, MovedModules())
