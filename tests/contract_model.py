"""The models of test_contract.py. Workers start many times, and so import no more than this."""

import os
import random
import time

import numpy as np


class Calls:
    """Counts a model's calls, in whichever process they are made."""

    def __init__(self, folder):
        self.file = folder / "calls"
        self.file.touch()

    def add(self):
        with open(self.file, "a") as log:
            log.write(".")

    def __len__(self):
        return self.file.stat().st_size


def healthy(params, rng):
    assert type(params["n"]) is int and type(params["people"]) is int
    assert params["x"] < params["y"] and params["twice"] == 2 * params["x"]
    noise = rng.normal(size=3) * 0.05
    return {
        "first": params["x"] + noise[0],
        "second": params["y"] + noise[1],
        "third": params["n"] + noise[2],
    }


def fate(params, rng):
    """Depends on the parameters too, so that shared noise does not doom a whole search."""
    chance = (rng.random() + 1e7 * params["x"]) % 1
    edges = {"Crashed": 0.003, "Timed out": 0.005, "ZeroDivisionError": 0.03, "Not finite": 0.06}
    return next((name for name, edge in edges.items() if chance < edge), None), chance


def troubled(params, rng):
    name, chance = fate(params, rng)
    if name == "Crashed":
        os._exit(3)
    if name == "Timed out":
        time.sleep(60)
    outputs = healthy(params, rng)
    outputs["first"] += 0.02 * (np.random.normal() + random.gauss(0, 1))
    if name == "Not finite":
        outputs["second"] = np.nan if chance < 0.045 else -np.inf
    return 1 / 0 if name == "ZeroDivisionError" else outputs
