"""Fit simulation models to data. Start with `calibrate`."""

import importlib
from typing import TYPE_CHECKING, Any

from calib import moved
from calib.errors import CalibError, InputError, ModelError

if TYPE_CHECKING:
    from calib.api import calibrate, compare, load, predict, resume, tell
    from calib.config.targets.splitting import split
    from calib.prediction.result import Prediction
    from calib.study.result import Result
    from calib.user_models.external import External
    from calib.user_models.settings import Command, Function

moved.install()

# Loaded on first use, so that the command line and worker processes start quickly.
_HOMES = {
    "calibrate": "calib.api",
    "compare": "calib.api",
    "load": "calib.api",
    "predict": "calib.api",
    "resume": "calib.api",
    "tell": "calib.api",
    "split": "calib.config.targets.splitting",
    "External": "calib.user_models.external",
    "Command": "calib.user_models.settings",
    "Function": "calib.user_models.settings",
    "Result": "calib.study.result",
    "Prediction": "calib.prediction.result",
}

__all__ = [
    "CalibError",
    "Command",
    "External",
    "Function",
    "InputError",
    "ModelError",
    "Prediction",
    "Result",
    "calibrate",
    "compare",
    "load",
    "predict",
    "resume",
    "split",
    "tell",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'calib' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
