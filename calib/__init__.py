"""Fit simulation models to data. Start with `calibrate`.

docs/reference/architecture.md says how the package is laid out.
"""

import importlib
from typing import TYPE_CHECKING, Any

from calib import moved
from calib.errors import CalibError, InputError, ModelError

if TYPE_CHECKING:
    from calib import intercepts as intercepts
    from calib import risk as risk
    from calib import strategies as strategies
    from calib.api import calibrate, compare, load, predict, resume, tell
    from calib.config.targets.splitting import split
    from calib.prediction.result import Prediction
    from calib.records import Summary
    from calib.study.result import Result
    from calib.user_models.settings import Command, External, Function

moved.install()

# Each name is imported on first use, so that the command line and worker processes start quickly.
_MODULE_OF = {
    "calibrate": "calib.api",
    "compare": "calib.api",
    "load": "calib.api",
    "predict": "calib.api",
    "resume": "calib.api",
    "tell": "calib.api",
    "split": "calib.config.targets.splitting",
    "External": "calib.user_models.settings",
    "Command": "calib.user_models.settings",
    "Function": "calib.user_models.settings",
    "Result": "calib.study.result",
    "Summary": "calib.records",
    "Prediction": "calib.prediction.result",
}
_SUBMODULES = ("intercepts", "risk", "strategies")

__all__ = [
    "CalibError",
    "Command",
    "External",
    "Function",
    "InputError",
    "ModelError",
    "Prediction",
    "Result",
    "Summary",
    "calibrate",
    "compare",
    "load",
    "predict",
    "resume",
    "split",
    "tell",
]


if not TYPE_CHECKING:
    # A type checker that saw this would accept any misspelt name.
    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return importlib.import_module(f"calib.{name}")
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'calib' has no attribute {name!r}")
        return getattr(importlib.import_module(_MODULE_OF[name]), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
