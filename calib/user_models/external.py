"""A model that the user runs, as under a job array or licensed software."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from calib.errors import InputError
from calib.problem.blueprint import Blueprint, ModelSettings
from calib.problem.model import Call


class External(ModelSettings):
    """The study lists the runs that it needs in to_run.csv, and `calib tell` takes the results."""

    external: Literal[True] = True
    noisy: bool = True

    def load(self, seed: int) -> Blueprint:
        return Blueprint(_ExternalModel(self.noisy))


@dataclass(frozen=True)
class _ExternalModel:
    noisy: bool
    external: bool = True
    size: None = None
    size_parameter: None = None
    block: None = None
    timeout: None = None
    files: Mapping[str, Path] = field(default_factory=dict)

    def prepare(self, copies: Path | None) -> Call:
        raise InputError("The model is external, so calib cannot run it.")
