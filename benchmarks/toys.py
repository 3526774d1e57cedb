"""Models of known cost, for measuring what calib adds."""

import os
import time

import numpy as np


def instant(params, rng):
    return {"y": params["a"] + params["b"]}


def millisecond(params, rng):
    return _after(0.001, params, rng)


def busy(params, rng):
    return _after(0.01, params, rng)


def _after(seconds, params, rng):
    """Pure Python that needs so much of a core."""
    until = time.thread_time() + seconds
    while time.thread_time() < until:
        pass
    return instant(params, rng)


def wide(params, rng):
    return {"y": params["a"] + rng.random(10_000)}


def uneven(params, rng):
    """Ten times slower in half of its space, on the side of the posterior's mean."""
    if "log" in params and os.path.isdir(params["log"]):
        pause = 0.03 if params["a"] > 0.5 else 0.003
        time.sleep(pause)
        with open(os.path.join(params["log"], "calls"), "a") as file:
            print(params["a"], rng.bit_generator.seed_seq.entropy, pause, file=file)
    return {"y": params["a"] + 0.1 * rng.normal(), "z": params["b"] + 0.1 * np.random.normal()}
