"""How a model tells the `constant` strategy which of its outputs each constant scales."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """A blueprint's `structure`. A target is proportional to 1 − c, and has no other constant."""

    targets: Mapping[str, str]
    """By the name of the parameter c."""
