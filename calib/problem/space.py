"""`Space`, under the path that a user's own strategy may import it from."""

from calib.priors.space import Space

__all__ = ["Space"]
