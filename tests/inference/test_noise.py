"""Finding out whether a model has noise, and what that may cost."""

from dataclasses import replace

import numpy as np
import pytest

from calib.inference.noise import probe_noise, repeats_differ
from calib.problem.search import Evaluations, Known

PROBLEM = {"x": (0, 1)}, {"y": 0.5}


def steady(params, rng):
    return {"y": params["x"]}


def test_noise_that_shows_at_few_parameter_sets_is_found(search_of):
    def rare(params, rng):
        return {"y": rng.random() if params["x"] < 0.1 else 0.0}

    search = search_of(rare, *PROBLEM, budget=10_000)

    assert probe_noise(search) and search.used > 4


@pytest.mark.parametrize(("budget", "spent"), [(20, 4), (400, 20), (10_000, 64)])
def test_probing_takes_a_twentieth_of_the_budget_within_limits(search_of, budget, spent):
    search = search_of(steady, *PROBLEM, budget=budget)

    assert probe_noise(search) is False and search.used == spent


@pytest.mark.parametrize(("pairs", "suffice"), [(7, False), (8, True)])
def test_enough_known_pairs_that_agree_spare_the_probe(search_of, pairs, suffice):
    search = search_of(steady, *PROBLEM, budget=400)
    runs = search.evaluate(np.repeat(np.linspace(0.1, 0.9, pairs), 2)[:, None])
    search.known = Known(len(runs), lambda: [runs])

    assert probe_noise(search) is False and (search.used == len(runs)) == suffice


def test_a_distance_shows_noise_only_if_the_outputs_rounding_cannot_explain_it():
    run = Evaluations(np.zeros(1, int), np.zeros((1, 1)), np.ones((1, 1)), np.array([1e-15]))
    farther = replace(run, distances=2 * run.distances)

    assert repeats_differ(run, farther).all()
    assert not repeats_differ(run, replace(farther, outputs=run.outputs + 1e-15)).any()
