"""What the strategies with a surrogate share, each part on a case that needs it."""

import numpy as np
import pytest

from calib.inference.surrogate import training_runs
from calib.inference.surrogate.gaussian_process import Eigenbasis, GaussianProcess, MaternKernel
from calib.inference.surrogate.inputs import InputScaling
from calib.inference.surrogate.loop import check_movement
from calib.inference.surrogate.success import fit_success
from calib.inference.surrogate.training_runs import TrainingRuns
from calib.inference.tempering import TemperedSample
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.problem.search import Known


def first_kernel(size):
    return MaternKernel.first(np.zeros(size, bool), np.zeros(size, bool))


def process_of(inputs, outputs, misfits):
    """`inputs` have both their forms."""
    centred = outputs - outputs.mean(axis=0)
    kernel = first_kernel(inputs.shape[2]).fitted(inputs, centred, misfits, 100)
    return GaussianProcess(Eigenbasis.of(kernel, inputs, misfits), outputs)


def twice(points):
    return np.stack([points, points])


def test_wild_runs_far_from_the_data_do_not_spoil_the_fit_near_them():
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 60)[:, None]
    far = np.abs(x[:, 0]) > 1
    outputs = np.sin(x) + far[:, None] * rng.normal(size=x.shape)

    assert np.abs(process_of(twice(x), outputs, 1.0 * far).residuals[~far]).mean() < 0.01


def test_outputs_that_share_a_kernel_have_nuggets_of_their_own():
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 100)[:, None]
    outputs = np.sin(3 * x) + [0.001, 0.001, 0.001, 0.3] * rng.normal(size=(100, 4))
    errors = (process_of(twice(x), outputs, np.zeros(100)).mean(twice(x)) - np.sin(3 * x)).std(0)

    assert errors[0] < 0.001 and errors[-1] < 0.12


def test_an_oblique_ridge_is_learned_from_few_runs():
    x = np.random.default_rng(0).normal(size=(40, 3))
    outputs = np.sin(2 * x.sum(axis=1, keepdims=True))

    assert np.median(np.abs(process_of(twice(x), outputs, np.zeros(40)).residuals)) < 0.05


def test_an_input_is_taken_on_the_scale_where_the_output_is_simpler():
    scaling = InputScaling(Space([Parameter("x", Uniform(0.001, 1))]))
    x = np.geomspace(0.001, 1, 15)[:, None]

    assert process_of(scaling(x), np.log(x), np.zeros(15)).residuals.std() < 0.05


def test_a_log_uniform_prior_is_marked_skewed_and_its_tail_is_drawn_in():
    priors = {"flat": Uniform(1, 2), "log": Uniform(1e-30, 1, log=True)}
    scaling = InputScaling(Space([Parameter(*each) for each in priors.items()]))

    assert scaling.skewed.tolist() == [False, True]
    assert 6 < scaling(np.array([[1.5, 1.0]])).max() < 15


@pytest.mark.parametrize(
    ("reach", "succeeds"),
    [(1.7, lambda x: x[:, 0] < 0.5), (0.085, lambda x: np.sin(60 * x[:, 0]) > 0)],
    ids=["an edge", "patches within a narrow posterior"],
)
def test_a_pattern_of_failures_is_learned(reach, succeeds):
    seen, new = np.random.default_rng(0).uniform(-reach, reach, (2, 400, 2))
    classifier = fit_success(first_kernel(2), twice(seen), succeeds(seen))

    assert np.abs(np.exp(classifier.log_chance(twice(new))) - succeeds(new)).mean() < 0.07


def test_failures_at_random_get_no_classifier():
    rng = np.random.default_rng(0)

    assert not fit_success(first_kernel(2), twice(rng.normal(size=(200, 2))), rng.random(200) < 0.7)


def test_the_last_runs_may_move_no_mean_far():
    space = Space([Parameter("x", Uniform(0, 1))])
    scores = np.random.default_rng(0).normal(0, 0.01, (100, 1))
    before, near, far = (
        TemperedSample(space, scores + shift, np.zeros(100), 0.0) for shift in (0, 0.005, 0.01)
    )

    assert check_movement(before, near, 0.6).passed and not check_movement(before, far, 0.6).passed


@pytest.fixture
def runs_of(search_of):
    def make(model=lambda params, rng: {"y": rng.random()}, budget=500, **options):
        search = search_of(model, {"x": (0, 1)}, {"y": 0}, budget, **options)
        return TrainingRuns(search, "A surrogate", fewest=1, usual=1)

    return make


@pytest.mark.parametrize(("budget", "count"), [(16, 8), (30, 10), (200, 40), (1000, 100)])
def test_a_first_design_takes_a_fifth_of_the_budget_and_repeats_one_run(runs_of, budget, count):
    runs = runs_of(budget=budget)
    runs.first_design(budget, budget, most=100, begun=False)

    assert len(runs.all) == count and len(runs.repeats()[0]) == 1 and runs.noisy


def test_a_first_design_grows_until_enough_runs_succeed(runs_of):
    runs = runs_of(lambda params: {"y": 1 if params["x"] < 0.1 else np.nan})
    runs.first_design(500, 500, most=10, begun=False)

    assert runs.ready and len(runs.all) < 100


def test_a_wave_fills_the_workers_and_leaves_no_small_remainder(runs_of):
    runs = runs_of(parallel=8)

    assert [runs.fit_within(22, available) for available in (100, 30)] == [24, 30]


@pytest.mark.parametrize("keeps_closest", [True, False])
def test_a_sample_of_many_known_runs_keeps_the_closest_on_request(
    runs_of, monkeypatch, keeps_closest
):
    monkeypatch.setattr(training_runs, "_MOST_KNOWN", 100)
    monkeypatch.setattr(TrainingRuns, "keeps_closest", keeps_closest)
    search = runs_of(lambda params: {"y": params["x"]}, budget=1000).search
    known = search.evaluate(np.linspace(0, 1, 900)[:, None])
    search.known = Known(900, lambda: [known])
    held = TrainingRuns(search, "A surrogate", fewest=1, usual=1).all

    assert len(held) < 130 and np.isin(np.arange(5), held.index).all() == keeps_closest
