"""The overlaid posteriors, against the densities that their draws came from."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from calib.report.charts import draw
from calib.report.comparison.charts import overlaid_posteriors
from calib.report.comparison.runs import Estimates


def chart_of(draws, weights=1.0, converged=True):
    posterior = pd.DataFrame({"a": draws, "weight": weights})
    estimates = Estimates([SimpleNamespace(posterior=posterior, converged=converged)])
    return overlaid_posteriors({"run": estimates})[0].content[0]


def peaks(line):
    return line.x[signal.find_peaks(line.y, prominence=0.1 * line.y.max())[0]]


@pytest.mark.parametrize("seed", range(5))
def test_weighted_draws_of_a_normal_give_its_one_peak(seed):
    draws = np.random.default_rng(seed).uniform(-4, 4, 1000)
    (line,) = chart_of(draws, stats.norm.pdf(draws)).panels[0].marks

    assert len(peaks(line)) == 1 and line.y == pytest.approx(stats.norm.pdf(line.x), abs=0.06)


def test_a_thin_mode_stays_thin_and_keeps_its_mass():
    draws = np.random.default_rng(1).normal(size=2000) + 40 * (np.arange(2000) < 400)
    (line,) = chart_of(draws).panels[0].marks
    masses = line.y * np.diff(line.x, append=line.x[-1])

    assert peaks(line) == pytest.approx([0, 40], abs=1)
    assert masses[line.x > 36].sum() == pytest.approx(0.2, abs=0.01)


def test_a_density_keeps_its_height_at_a_bound():
    (line,) = chart_of(np.random.default_rng(2).uniform(1, 2, 4000)).panels[0].marks

    assert line.y[1:-1] == pytest.approx(1, abs=0.12)


def test_whole_numbers_are_not_taken_for_copies():
    (line,) = chart_of(np.random.default_rng(3).poisson(100, 3000)).panels[0].marks

    assert line.y == pytest.approx(stats.norm.pdf(line.x, 100, 10), abs=0.004)


def test_a_collapsed_posterior_is_drawn_and_marked_as_not_converged():
    chart = chart_of([0.5] * 3, converged=False)
    (mark,) = chart.panels[0].marks

    assert draw(chart) and (mark.kind, mark.label) == ("vline", "run (not converged)")
