"""`bayes` finds the modes that climbs lead to, and says how far it has looked."""

import numpy as np
import pytest
from scipy import stats

import calib
from benchmarks import multimodal
from benchmarks.bayes_exact import draws_of, fit
from calib.inference.climbs import Climbs, Probes, Summit
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Distribution
from calib.stats.mixture import Mixture
from calib.strategies.bayes.mode_search import ModeSearch, separate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def squares(size, budget):
    priors, targets = (
        {"x": {"low": -5, "high": 5, "size": size}},
        {"value": [4.0] * size, "se": 0.1},
    )
    return fit(np.square, priors, {"y": targets}, budget=budget)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [multimodal.covid, lambda: multimodal.folded(10), lambda: multimodal.normal_pair(10, 0.75)],
)
def test_a_mode_that_tempering_loses_is_found(make):
    case = make()
    result = case.fit(budget=10_000, seed=21)

    assert result.summary["converged"] and result.summary["metrics"]["modes"] == 2
    assert case.mass_in(result) == pytest.approx(case.mass, abs=0.03)


@pytest.mark.slow
def test_dear_climbs_find_a_mode_beyond_a_valley_and_warn_that_they_were_few():
    case = multimodal.exponentials(10)
    result = case.fit(budget=10_000, seed=104)
    climbs = result.summary["metrics"]["climbs"]

    assert case.mass_in(result) == pytest.approx(case.mass, abs=0.04) and climbs < 33
    assert any(f"Only {climbs:.0f} local climbs" in each for each in result.summary["warnings"])


def test_mirrored_modes_get_equal_mass():
    result = squares(2, 3000)
    points, weights = draws_of(result)

    assert result.summary["converged"] and result.summary["metrics"]["modes"] == 4
    assert np.bincount((points > 0) @ [1, 2], weights) == pytest.approx([0.25] * 4, abs=0.04)


@pytest.mark.slow
def test_more_modes_than_the_climbs_can_find_do_not_converge():
    summary = squares(7, 8000).summary

    assert not summary["converged"] and summary["metrics"]["modes"] > 20


@pytest.mark.parametrize(("budget", "enough"), [(400, False), (2500, True)])
def test_the_report_says_how_many_climbs_were_made(budget, enough):
    summary = squares(1, budget).summary
    climbs, runs = summary["metrics"]["climbs"], summary["metrics"]["climb_runs"]
    (line,) = (each for each in summary["headlines"] if f"{climbs:.0f} local climb" in each)

    assert (climbs >= 33) == enough == ("too few" not in line)
    assert runs <= budget * (0.5 if enough else 0.1)


def test_a_mode_behind_another_value_of_an_integer():
    def model(points):
        a, k = points.T
        return np.column_stack([np.where(k >= 8, 9 * (a - 2), a), (k - 2) * (k - 9)])

    priors = {"a": (-5, 5), "k": {"low": 0, "high": 10, "integer": True}}
    result = fit(model, priors, {"y": {"value": [1, 0], "se": 0.05}}, budget=3000)
    points, weights = draws_of(result)

    assert weights @ (points[:, 1] == 9) == pytest.approx(0.1, abs=0.03)


def test_climbs_give_the_same_result_on_any_number_of_workers():
    def run(workers):
        model, targets = calib.Function(np.square, matrix=True), {"y": {"value": 4.0, "se": 0.1}}
        return calib.calibrate(
            model, {"x": (-5, 5)}, targets, budget=1200, parallel=4, workers=workers
        )

    assert run(0).posterior.equals(run(2).posterior)


def test_summits_along_one_ridge_count_as_one_mode():
    def summit(place, spread):
        return Summit(Mixture.normal(np.array(place), np.diag(spread)), 0.0)

    ridge = [summit([each, 0.0], [0.5, 0.01]) for each in (0.0, 1.0, 2.0)]
    modes = separate([*ridge, summit([0.0, 1.0], [0.5, 0.01])])

    assert [each.climbs for each in modes] == [3, 1]


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["sampling", "real"])
def test_noise_does_not_switch_the_search_off(noise):
    case = multimodal.folded(5)

    def model(points, rng):
        return rng.normal(case.model(points), 0.005)

    result = calib.calibrate(
        calib.Function(model, matrix=True), case.priors, case.targets, noise=noise, workers=0
    )

    assert result.summary["strategy"] == "bayes" and result.summary["metrics"]["climbs"] >= 33
    assert case.mass_in(result) == pytest.approx(case.mass, abs=0.04)


def test_an_external_model_gets_no_climbs_on_a_small_budget(search_of):
    search = search_of(calib.External(), {"x": (0, 1)}, {"y": 0.5}, budget=800)
    modes = ModeSearch(search, submit=None)
    modes.climb(pool=None, budget=800, end=800, noise=0.0, meanwhile=None)

    assert modes.describe(0.0).metrics["climb_runs"] == 0


def test_a_climb_without_residuals_gets_off_a_slope_that_curves_the_wrong_way():
    """A regression's likelihood is convex in its coefficients while its fitted error is large."""
    rng = np.random.default_rng(0)
    design = np.column_stack([rng.normal(size=(2000, 5)) * 0.3, np.full(2000, 30.0)])
    observed = rng.normal(design @ np.full(6, 0.5), 0.1)

    def evaluate(scores):
        sums = np.square(observed - scores[:, :-1] @ design.T).sum(axis=1)
        logs = -2000 * scores[:, -1] - sums / 2 / np.exp(2 * scores[:, -1])
        return Probes(scores, logs, np.empty((len(scores), 0)))

    space = Space([Parameter(f"x{each}", Distribution(stats.norm())) for each in range(7)])
    climbs = Climbs(space, width=5)
    climbs.add(
        evaluate(
            np.column_stack([rng.normal(size=(5, 5)), rng.normal(0.5, 0.02, 5), np.full(5, 1.5)])
        )
    )
    climbs.run(evaluate, 10_000)

    assert [each.scores[-1] for each in climbs.summits] == pytest.approx([np.log(0.1)], abs=0.05)
