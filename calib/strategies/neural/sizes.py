"""What a learned likelihood needs, which `auto` can ask without importing JAX."""

from importlib.util import find_spec

INSTALL = "pip install 'calib[neural]', or in a clone pip install -e '.[neural]'"


def is_installed() -> bool:
    return all(map(find_spec, ("jax", "optax")))


def fewest_runs(parameters: int) -> int:
    """With fewer, the first round cannot even fit a plane and hold runs out."""
    return 40 + 6 * parameters


def usual_runs(parameters: int) -> int:
    return max(1000, 100 * parameters)
