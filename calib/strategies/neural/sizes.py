"""What a learned likelihood needs, which `auto` can ask without importing JAX."""

from importlib.util import find_spec

INSTALL = "pip install 'calib[neural]', or in a clone pip install -e '.[neural]'"


def is_installed() -> bool:
    """Whether JAX and optax can be imported."""
    return all(map(find_spec, ("jax", "optax")))


def fewest_runs(parameters: int) -> int:
    """The smallest budget. With less, the first round cannot both fit a plane and hold runs out."""
    return 40 + 6 * parameters


def usual_runs(parameters: int) -> int:
    """About the smallest budget that gives a posterior which can be trusted."""
    return max(1000, 100 * parameters)
