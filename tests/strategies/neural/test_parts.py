"""What prepares outputs for the networks, and the networks' density."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.strategies.neural.encoding import Representation, encode, independent_columns
from calib.strategies.neural.likelihood import Expert, _pooled, like_the_data
from calib.strategies.neural.scales import scale_of
from calib.strategies.neural.summaries import summarise
from calib.strategies.neural.validation import disagreement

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

    assert independent_columns(values, values.std(axis=0)) == [0, 1, 7]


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
