"""What prepares outputs for the networks, and the networks' density."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.inference.surrogate.inputs import InputScaling
from calib.inference.tempering import TemperedSample
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.problem.checks import failed
from calib.strategies.neural.encoding import Encoded, Representation, encode, independent_columns
from calib.strategies.neural.likelihood import (
    Expert,
    LearnedLikelihood,
    TrainingRegion,
    _pooled,
    like_the_data,
)
from calib.strategies.neural.method import NeuralMethod
from calib.strategies.neural.rounds import Rounds
from calib.strategies.neural.scales import scale_of
from calib.strategies.neural.summaries import summarise
from calib.strategies.neural.validation import HeldOut, Novelty, disagreement

seeds = st.integers(0, 2**32 - 1)


def centred(values):
    return values - values.mean()


@given(seeds, st.floats(0.3, 30), st.sampled_from([1, 5, 1 / 300]))
def test_the_cells_of_counts_and_shares_meet(seed, mean, unit):
    values = np.random.default_rng(seed).poisson(mean, 300) * unit
    scale = scale_of(values, values, centred)
    middle, below, above = scale(values.min() + unit * np.arange(round(np.ptp(values) / unit) + 1))

    assert scale.step == pytest.approx(unit) and (np.diff(middle) > 0).all()
    assert (middle + above)[:-1] == pytest.approx((middle - below)[1:], abs=1e-6)


@given(seeds)
def test_continuous_values_have_no_cells_but_for_a_heap_at_zero(seed):
    values = np.maximum(np.random.default_rng(seed).normal(size=300), 0)
    _, below, above = scale_of(values, values, centred)(values)

    assert not above[values > 0].any() and (below[values == 0] > 100 * above[values == 0]).all()


@settings(max_examples=20)
@given(seeds)
def test_only_outputs_that_others_determine_are_left_out(seed):
    one, two, noise = np.random.default_rng(seed).lognormal(size=(3, 300))
    columns = [one, two, 0 * one, one + two, one / two, np.exp(-one), one * two, one + 0.3 * noise]
    values = np.column_stack(columns)

    inputs = np.random.default_rng(seed + 1).normal(size=(300, 1))

    assert independent_columns(inputs, values, values[0]) == [0, 1, 7]


@pytest.mark.parametrize("observed", [2.0, 300.0])
@pytest.mark.parametrize("kind", ["poisson", "normal"])
def test_noise_beside_huge_values_is_not_taken_for_rounding(kind, observed):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(400, 1))
    means = np.tile(np.exp(2 + 4 * inputs), 3)
    values = rng.poisson(means) if kind == "poisson" else rng.normal(means, observed / 4)
    values = np.column_stack([values, values.sum(axis=1)]).astype(float)

    assert independent_columns(inputs, values, observed * np.array([1, 1, 1, 3])) == [0, 1, 2]


def test_running_totals_do_not_force_a_short_series_into_summaries():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(400, 1))
    counts = rng.poisson(20 * np.exp(0.3 * np.vstack([inputs, [0]])), (401, 10)).astype(float)
    data = np.hstack([counts, counts.cumsum(axis=1)])
    encoded = encode(rng, inputs, data, np.ones(400), [np.arange(10)], widest=12)

    assert encoded.redundant.tolist() == list(range(10, 20)) and not encoded.views[0].summarised


def test_the_expert_that_tells_the_parameters_gets_the_largest_share():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(500, 1))

    def normal(rows):
        return -0.5 * np.square((rows.values - rows.inputs) / 0.3)[..., 0]

    experts = []
    for values in (rng.normal(inputs, 0.3), rng.normal(size=inputs.shape)):
        view = Representation(np.stack([values, 0 * values, 0 * values]), np.ones(1, bool), False)
        experts.append(Expert(view, SimpleNamespace(log_density=normal)))
    pooled = _pooled(rng, experts, inputs, np.ones(500), np.arange(500) % 5)

    assert pooled[0].view is experts[0].view and pooled[0].share > 0.9


@pytest.mark.parametrize(("observed", "large"), [(400, True), (2, False)])
def test_outbreaks_that_die_out_are_another_kind(observed, large):
    rng = np.random.default_rng(0)
    took_off = rng.random(500) < 0.6
    cases = rng.poisson(np.where(took_off, 400, 3)[:, None], (500, 4)).astype(float)

    assert (like_the_data(cases, np.full(4, observed), centred) == (took_off == large)).all()
    assert like_the_data(cases[took_off], np.full(4, 400), centred).all()


def test_summaries_find_a_signal_and_do_not_remember_their_own_runs():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(301, 2))
    outputs = rng.normal(inputs[:, :1], 3, (301, 150))
    found = summarise(rng, outputs, [np.arange(150)], inputs[:-1], np.ones(300))

    # The second input tells nothing, though 150 outputs would fit much of it by chance.
    assert found.shape == (301, 1) and np.corrcoef(found[:, 0], outputs.mean(1))[0, 1] > 0.98


def test_disagreement_is_the_jackknifes_error():
    points = np.random.default_rng(0).normal(size=(100_000, 1))
    shifts = np.array([-0.2, -0.1, 0, 0.1, 0.2])

    found = disagreement(shifts[:, None] * points.T, np.zeros(len(points)), points)
    assert found == pytest.approx(2 * shifts.std(), rel=0.03)


@pytest.mark.parametrize("cells", [False, True])
def test_any_networks_density_sums_to_one(cells):
    import jax

    from calib.strategies.neural.density import NetworkRows, first_weights, log_density

    rng, step = np.random.default_rng(0), 0.5 if cells else 0.1
    weights = first_weights(rng, rng.normal(size=(2, 2)), np.array([[1, 0], [0.5, 1.2]]), True)
    for name in ("heads", "mixture"):
        weights[name] = 0.1 * rng.normal(size=weights[name].shape)
    grid = np.stack(np.meshgrid(*[np.arange(-15, 15, step)] * 2), axis=-1).reshape(-1, 2)
    half = np.full(grid.shape, step / 2 * cells)
    rows = NetworkRows(np.full((len(grid), 1), 0.3), grid, half, half)
    logs = jax.jit(log_density, static_argnums=3)(weights, rows, np.ones(2, bool), cells)

    assert np.exp(logs).sum() * (1 if cells else step**2) == pytest.approx(1, abs=0.002)


def test_only_runs_that_equal_the_data_are_kept_if_they_are_many():
    cases = np.random.default_rng(0).poisson(2, (500, 1)).astype(float)

    assert (like_the_data(cases, np.array([2.0]), centred) == (cases[:, 0] == 2)).all()


def test_no_runs_are_set_aside_if_the_data_lie_in_the_gap_or_parameters_explain_it():
    rng = np.random.default_rng(0)
    cases = rng.poisson(np.repeat([400, 3], 250)[:, None]).astype(float)

    assert like_the_data(cases, np.array([100.0]), centred).all()
    assert like_the_data(cases, np.array([400.0]), lambda values: 0.1 * centred(values)).all()


def test_a_scale_is_curved_only_for_a_clear_gain_or_for_wild_values():
    rng = np.random.default_rng(0)

    def ratio_of_slopes(values, low, high):
        linked = scale_of(values, values, centred)(np.array([low, low + 1e-6, high, high + 1e-6]))
        return np.diff(linked[0])[2] / np.diff(linked[0])[0]

    assert ratio_of_slopes(rng.lognormal(0, 0.1, 500), 1, 2) == pytest.approx(1)
    assert ratio_of_slopes(rng.lognormal(0, 1, 500), 1, 10) == pytest.approx(0.1, rel=0.01)
    assert ratio_of_slopes(rng.standard_cauchy(500), 0, 100) < 0.1


def test_summaries_tell_the_size_of_a_parameter_whose_sign_is_open():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(301, 1))
    outputs = rng.normal(np.abs(inputs), 0.5, (301, 5))
    size = summarise(rng, outputs, [np.arange(5)], inputs[:-1], np.ones(300))[:, -1]

    assert np.corrcoef(size, np.abs(inputs[:, 0]))[0, 1] > 0.8


def test_summaries_tell_a_series_autocorrelation():
    rng = np.random.default_rng(0)
    inputs, outputs = rng.uniform(-0.7, 0.7, (201, 1)), rng.normal(size=(201, 100))
    outputs[:, 1:] = inputs * outputs[:, :-1] + np.sqrt(1 - inputs**2) * outputs[:, 1:]
    found = summarise(rng, outputs, [np.arange(100)], inputs[:-1], np.ones(200))

    assert np.corrcoef(found[:, 0], inputs[:, 0])[0, 1] > 0.9


def test_most_slopes_that_are_zero_come_out_next_to_zero():
    from calib.strategies.neural.networks import regress

    rng = np.random.default_rng(0)
    slopes = regress(*rng.normal(size=(2, 200, 8)), np.ones(8, bool), np.ones(200))[0][:-1]

    assert np.square(slopes).mean() < 0.5 / 200 and np.median(np.abs(slopes)) < 0.01


def test_a_learned_likelihood_falls_steeply_beyond_its_region():
    space = Space([Parameter("x", Uniform(-10, 10))])
    region = TrainingRegion.around(InputScaling(space), np.linspace(-1, 1, 50)[:, None])
    learned = LearnedLikelihood(region, *[None] * 5, experts=[], success=None)
    edge, beyond = learned.log_likelihood(np.array([[1.25], [3.0]]))

    assert edge == pytest.approx(0) and beyond < -50


def novelty_of(runs, observed, series=(), log_likelihood=0.0):
    """The data's `log_likelihood` is on a scale where the runs' own are standard normal."""
    varying = np.flatnonzero(np.ptp(runs, axis=0))
    encoded = Encoded([], np.vstack([runs, observed])[:, varying], varying, [], list(series))
    learned = SimpleNamespace(
        encoded=encoded,
        weights=np.ones(len(runs)),
        region=lambda points: points,
        of_runs=lambda rows, points: np.full(len(rows), log_likelihood),
    )
    held_out = HeldOut(None, np.random.default_rng(0).normal(size=len(runs)))
    return Novelty.of(learned, held_out, np.zeros((1, 1)), runs[0], np.asarray(observed))


def test_an_output_is_novel_if_it_is_far_from_every_run_and_not_just_rare_or_rounded():
    runs = np.random.default_rng(0).normal([0, 0, 2.5], [1, 0, 0], (500, 3))

    assert not novelty_of(runs, [3.5, 1, 2.51])
    assert novelty_of(runs, [7, 2, 2.6]).outputs.tolist() == [0, 1, 2]


def test_ordinary_outputs_are_novel_if_they_do_not_go_together():
    rng = np.random.default_rng(0)
    runs = rng.normal(size=(500, 1)) + 0.05 * rng.normal(size=(500, 2))
    white = rng.normal(size=(500, 100))

    assert not novelty_of(runs, [1, 1]) and not novelty_of(white[1:], white[0], [np.arange(100)])
    assert novelty_of(runs, [1.5, -1.5]).together
    assert novelty_of(runs, [1, 1], log_likelihood=-10).together
    assert novelty_of(white, np.sin(np.arange(100) / 5), [np.arange(100)]).together


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        ({}, None),
        ({"shift": 0.4}, "surrogate_error"),
        ({"covered": 0.6}, "held_out_coverage"),
        ({"moved": 2.0}, "posterior_stable"),
        ({"confirming": 9}, "confirming_runs"),
        ({"near": 100}, "training_runs"),
    ],
)
def test_each_fault_alone_decides_the_verdict(search_of, fault, code):
    def checks(shift=0.1, covered=0.9, moved=0.0, confirming=50, near=500):
        method = NeuralMethod(search_of(lambda p, rng: {"y": 0}, {"x": (0, 1)}, {"y": 0}, 100))
        scores = np.linspace(-0.017, 0.017, 100)[:, None]
        before = TemperedSample(method.runs.search.problem.space, scores, np.zeros(100), 0.0)
        method._confirmation = None, before
        after = replace(before, scores=scores + moved * scores.std())
        held_out = HeldOut(np.where(np.arange(200) < 200 * covered, 0.5, 0.0)[:, None], None)
        learned = SimpleNamespace(experts=["one"], weights=np.ones(near))
        return method._check_accuracy(learned, after, np.array([shift]), held_out, confirming)

    assert [each.code for each in failed(checks(**fault))] == ([code] if code else [])


def test_training_reaches_the_closest_runs_and_gives_unlikely_ones_some_weight(search_of):
    rounds = Rounds(search_of(lambda p, rng: {"y": rng.random()}, {"x": (-1, 1)}, {"y": 0}, 1000))
    rounds.first_design(1000, 1000, most=1000, begun=False)
    scores = np.linspace(-0.01, 0.01, 100)[:, None]
    sample = TemperedSample(rounds.search.problem.space, scores, np.zeros(100), 0.0)
    learned = SimpleNamespace(log_likelihood=lambda points: -1e4 * points[:, 0] ** 2)
    rounds._guide = learned, sample, np.array([[0.7]])
    weights, gaps = rounds._region()[1], np.abs(rounds.all.points[:, 0])

    assert set(weights[gaps < 0.2]) == {1} and not weights[gaps > 0.75].any()
    assert set(weights[(gaps > 0.3) & (gaps < 0.65)]) == {0.05}
    rounds._guide = learned, sample, np.zeros((1, 1))
    region, weights = rounds._region()
    assert np.count_nonzero(weights) == 46
    assert not region.beyond(region(rounds.all.points[weights > 0])).round(6).any()
