"""Where the shipped configs and input tables are, in a clone and in a wheel alike."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent

CONF = _ROOT / "conf"
"""The shipped configs."""
SHIPPED = _ROOT / "experiments"
"""The shipped studies' inputs, which a config names with the prefix `shipped:`."""
