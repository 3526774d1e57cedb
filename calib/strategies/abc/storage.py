"""Keeps a large pool's outputs on disk, as a sampler needs them only for its final draws."""

from dataclasses import replace

import numpy as np

from calib.inference.particles import Particles
from calib.spool import Spool

_FEWEST_TARGETS = 200
"""With fewer, a pool's outputs seldom take more than some tens of megabytes."""


class OutputStore:
    def __init__(self, targets: int) -> None:
        self._targets, self._places = targets, dict[int, int]()
        self._spool: Spool | None = None

    def without_outputs(self, particles: Particles) -> Particles:
        """The particles, whose outputs are kept here if they are many."""
        if self._targets < _FEWEST_TARGETS:
            return particles
        found = particles.simulations
        if len(found):
            self._spool = self._spool or Spool()
            place = self._spool.write(np.ascontiguousarray(found.outputs).data)
            starts = range(place.start, place.stop, found.outputs[0].nbytes)
            self._places.update(zip(found.index.tolist(), starts, strict=True))
        return replace(particles, simulations=replace(found, outputs=np.empty((len(found), 0))))

    def keep_only(self, pool: Particles) -> None:
        if self._spool:
            self._places = {each: self._places[each] for each in pool.simulations.index.tolist()}

    def with_outputs(self, particles: Particles) -> Particles:
        if self._spool is None:
            return particles
        found, outputs = particles.simulations, np.empty((len(particles), self._targets))
        for row, index in zip(outputs, found.index.tolist(), strict=True):
            start = self._places[index]
            row[:] = np.frombuffer(self._spool.read(slice(start, start + row.nbytes)))
        return replace(particles, simulations=replace(found, outputs=outputs))
