"""Hamiltonian chains and bridge sampling, on densities whose moments and integrals are known."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import stats

from calib.stats.bridge_sampling import log_normaliser
from calib.stats.chains import (
    along_the_discriminant,
    autocorrelation_times,
    farthest_chain,
    r_hat,
    widest_gap,
)
from calib.stats.hamiltonian import Chains, run_chains, with_metric_of

ROOT = np.array([[1.0, 0, 0], [0.999, 0.001, 0], [0, 30, 1]])


@dataclass
class Normal:
    """The density of ROOT times standard normal values, with its gradient off by a factor."""

    error: float = 1.0
    floor: float = -np.inf
    stepped: np.ndarray = field(default_factory=lambda: np.zeros(3, dtype=bool))

    def log_density(self, positions):
        return -0.5 * np.square(np.linalg.solve(ROOT, positions.T)).sum(axis=0)

    def gradient(self, positions):
        return -self.error * np.linalg.solve(ROOT @ ROOT.T, positions.T).T

    def allowed(self, positions):
        return positions[:, 0] > self.floor


def sample(density, start, states=150):
    rng, chains = np.random.default_rng(0), Chains.at(start, density.stepped)
    for _ in range(10):
        chains, trace = run_chains(rng, density, chains, 6, most_steps=20, tunes=True)
        chains = with_metric_of(chains, trace, density.stepped)
    return run_chains(rng, density, chains, states, most_steps=20)[1]


@pytest.mark.parametrize("error", [1.0, 1.3], ids=["exact gradient", "wrong gradient"])
def test_the_chains_sample_a_badly_scaled_normal_distribution(error):
    trace = sample(Normal(error), np.zeros((64, 3)))
    standard = np.linalg.solve(ROOT, trace.positions.reshape(-1, 3).T)

    assert standard.mean(axis=1) == pytest.approx(0, abs=0.08)
    assert np.cov(standard) == pytest.approx(np.eye(3), abs=0.12)
    assert not trace.divergences


def test_a_path_cannot_end_where_the_density_is_not_allowed():
    draws = sample(Normal(floor=0.5), np.ones((64, 3))).positions[..., 0]
    exact = stats.truncnorm(0.5, np.inf)

    assert draws.min() > 0.5
    assert [draws.mean(), draws.std()] == pytest.approx([exact.mean(), exact.std()], abs=0.04)


def test_a_stepped_coordinate_moves_with_those_that_it_is_tied_to():
    start = np.random.default_rng(1).normal(size=(64, 3)) @ ROOT.T
    draws = sample(Normal(stepped=np.array([True, False, False])), start).positions

    assert draws[..., 0].std() == pytest.approx(1, abs=0.06)
    assert autocorrelation_times(draws).max() < 10


def test_a_funnel_gives_divergences():
    class Funnel(Normal):
        def log_density(self, positions):
            log_scale, rest = positions[:, 0], positions[:, 1:]
            return (
                -(log_scale**2) / 18
                - 2 * log_scale
                - (rest**2).sum(axis=1) / 2 / np.exp(2 * log_scale)
            )

        def gradient(self, positions):
            pulls = positions[:, 1:] / np.exp(2 * positions[:, :1])
            first = -positions[:, 0] / 9 - 2 + (pulls * positions[:, 1:]).sum(axis=1)
            return np.column_stack([first, -pulls])

    trace = sample(Funnel(), np.ones((64, 3)))

    assert trace.divergences > 0.005 * trace.short_paths


def test_bridge_sampling_finds_an_integral_within_its_stated_error():
    def log_density(points):
        return 3 + stats.gamma.logpdf(points, 4).sum(axis=1)

    misses = []
    for rng in map(np.random.default_rng, range(40)):
        draws = rng.gamma(4, size=(20, 32, 5))
        logs = log_density(draws.reshape(-1, 5)).reshape(20, 32)
        value, error = log_normaliser(rng, log_density, draws, logs)
        misses.append((value - 3) / error)

    assert abs(np.mean(misses)) < 0.5 and 0.6 < np.std(misses) < 1.4


def test_bridge_sampling_gives_no_error_without_overlap():
    def log_density(points):
        return -0.5 * ((np.linalg.norm(points, axis=1) - 1) / 1e-6) ** 2

    draws = np.random.default_rng(0).normal(size=(10, 32, 3))
    draws /= np.linalg.norm(draws, axis=2, keepdims=True)

    assert (
        log_normaliser(np.random.default_rng(0), log_density, draws, np.zeros((10, 32)))[1]
        == np.inf
    )


def test_one_stray_chain_escapes_r_hat_but_not_the_farthest_chain():
    draws = np.random.default_rng(0).normal(size=(64, 100))
    assert farthest_chain(draws) < 0.5
    draws[0] += 2.5

    assert r_hat(draws) < 1.05 and farthest_chain(draws) > 1.5


def test_the_widest_gap_tells_separate_modes_from_slow_chains():
    rng = np.random.default_rng(0)
    states = rng.normal(size=(6, 64, 20))

    assert widest_gap(states + 3 * rng.normal(size=(64, 20))) < 5
    assert widest_gap(states + 4 * (np.arange(64) < 5)[:, None]) > 10


def test_chains_that_keep_apart_along_a_diagonal_show_on_the_discriminant():
    mixed = np.random.default_rng(0).normal(size=(40, 64, 64))
    apart = mixed + 0.5 * (np.arange(64) < 20)[:, None]

    assert max(r_hat(each) for each in apart.T) < 1.05
    assert (
        r_hat(along_the_discriminant(mixed).T) < 1.02 < 1.2 < r_hat(along_the_discriminant(apart).T)
    )
