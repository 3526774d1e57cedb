from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.engine.backends.local import LocalBackend
from calib.engine.evaluator import Evaluator, Limits
from calib.engine.seeds import Seeds
from calib.priors.parameters import Parameter
from calib.priors.space import Space
from calib.priors.univariate import Uniform
from calib.problem.problem import Problem
from calib.problem.structure import Step
from calib.strategies.curves import Curves
from calib.strategies.curves.inversion import net, read_off
from calib.strategies.curves.strategy import extrapolate
from calib.targets.distances import make_distance
from calib.targets.targets import Targets

TRUTH = np.array([1.0, 0.4, 2.5, 0.8, 1.7])
STEPS = [
    Step(parameter=f"m{age}", target=f"y{age}", previous=f"y{age - 1}" if age else None)
    for age in range(5)
]


@dataclass
class Ages:
    """Each group keeps a third of the one before, and feels the next one's multiplier."""

    noise: float = 0.0
    noisy: bool = False
    outputs = tuple(step.target for step in STEPS)
    size = None

    def simulate(self, batch):
        draws = np.array([np.random.default_rng(seed).normal(size=5) for seed in batch.seeds])
        return self.expected(batch.values) * np.exp(self.noise * draws)

    @staticmethod
    def expected(multipliers):
        levels = 10 * multipliers / (3 + multipliers)
        levels[..., :-1] *= multipliers[..., 1:] ** 0.1
        for age in range(1, 5):
            levels[..., age] += levels[..., age - 1] / 3
        return levels


def problem_of(observed, model=None):
    model, targets = model or Ages(), Targets.of(Ages.outputs, observed)
    space = Space([Parameter(step.parameter, Uniform(0.001, 20)) for step in STEPS])
    return Problem(model, space, targets, make_distance("relative", targets))


def run(observed, model=None, budget=None, seed=0, **chosen):
    problem, strategy = problem_of(observed, model), Curves(steps=STEPS, **chosen)
    limits = Limits((budget or strategy.default_budget(problem),))
    with Evaluator(problem, LocalBackend(1), Seeds(seed), limits) as search:
        return strategy.run(search), search.used


def test_shape_recovers_the_multipliers_whatever_the_level():
    outcome, _ = run(7 * Ages.expected(TRUTH))
    assert outcome.converged
    assert outcome.best.points[0, 0] == 1
    np.testing.assert_allclose(outcome.best.points[0], TRUTH, rtol=0.01)


def test_level_also_fits_the_first_group():
    truth = np.array([3.0, 0.4, 2.5, 0.8, 1.7])
    outcome, _ = run(Ages.expected(truth), match="level")
    np.testing.assert_allclose(outcome.best.points[0], truth, rtol=0.01)


@pytest.mark.parametrize(("factor", "closest"), [(50, 10), (0.02, 0.01)])
def test_an_unreachable_target_is_flagged_and_gets_the_closest_point(factor, closest):
    outcome, _ = run(Ages.expected(TRUTH) * [1, 1, 1, 1, factor])
    steps = outcome.findings.files["steps.csv"]
    assert outcome.best.points[0, 4] == closest
    assert list(steps["target"][steps["unreachable"]]) == ["y4"]
    assert "y4" in outcome.findings.warnings[0]
    assert steps["error"][:3].max() < 0.002


def test_smoothing_beats_the_noise_of_one_simulation():
    observed, errors = Ages.expected(TRUTH), []
    for seed in range(10):
        outcome, _ = run(observed, Ages(0.05, noisy=True), seed=seed)
        assert outcome.converged
        errors.append(np.diff(np.log(Ages.expected(outcome.best.points[0]) / observed)))
    assert np.sqrt(np.mean(np.square(errors))) < 0.7 * 0.05 * np.sqrt(2)


def test_a_model_that_only_claims_to_be_noisy_is_fitted_exactly():
    outcome, _ = run(Ages.expected(TRUTH), Ages(noisy=True))
    assert outcome.findings.files["steps.csv"]["error"].max() <= 0.001


@pytest.mark.parametrize("budget", [1, 2, 7, 23, 44])
def test_a_short_budget_ends_with_a_simulated_set_and_says_so(budget):
    outcome, used = run(Ages.expected(TRUTH), budget=budget)
    assert used <= budget
    assert not outcome.converged
    (check,) = outcome.checks
    assert check.code == "errors_settled" and check.more_runs_help
    np.testing.assert_array_equal(outcome.best.outputs, Ages.expected(outcome.best.points))


def test_one_sweep_is_not_called_settled():
    outcome, used = run(Ages.expected(TRUTH), sweeps=1)
    assert not outcome.converged
    assert used == 1 + 4 * 14 + 1


@pytest.mark.parametrize(
    ("steps", "reason"),
    [
        (None, "strategy.steps"),
        ([{"parameter": "m11", "target": "y1"}], "Did you mean 'm1'"),
        ([{"parameter": "m1", "target": "y1", "previous": "x"}], "'x', which is not a target"),
        ([{"parameter": "m1", "target": "y1"}], "`previous`"),
        ([*STEPS, STEPS[1]], "more than one step"),
    ],
)
def test_wrong_steps_are_named(steps, reason):
    assert reason in Curves(steps=steps).unsuited(problem_of(np.ones(5)))


@settings(derandomize=True, deadline=None)
@given(st.floats(0.011, 9.9), st.floats(0.2, 3), st.booleans(), st.booleans(), st.floats(0.01, 10))
def test_a_power_law_is_inverted_exactly(answer, power, falling, noisy, near):
    power, values = -power if falling else power, net(0.01, 10, 14, near, noisy)
    found, reached = read_off(values, values**power, answer**power, near, noisy)
    assert reached
    assert found == pytest.approx(answer, rel=1e-6)


def test_of_two_answers_the_nearer_is_kept():
    values = net(0.01, 10, 40, None, False)
    humped = np.exp(-(np.log(values) ** 2))
    for current, answer in ((0.5, np.exp(-1)), (2.0, np.e)):
        assert read_off(values, humped, np.exp(-1), current, False)[0] == pytest.approx(
            answer, 0.01
        )


def test_failed_trials_and_empty_counts_are_survived():
    values = net(0.01, 10, 14, None, False)
    changes = np.r_[0.0, 0.0, np.nan, values[3:]]
    assert read_off(values, changes, 2.0, 1.0, False)[0] == pytest.approx(2.0)
    assert read_off(values, np.full(14, np.nan), 2.0, 1.5, False) == (1.5, False)
    assert read_off(values, np.ones(14), 2.0, 1.5, True) == (1.5, False)


def test_the_acceleration_changes_no_multiplier_by_more_than_a_factor_of_e():
    starts = np.array([[1e6], [1e6**0.9]])

    assert extrapolate(starts, starts**0.9) == pytest.approx(starts[-1] ** 0.9 / np.e)


def test_a_noisy_models_trial_values_lie_less_densely_around_the_last_value():
    exact, noisy = (np.diff(np.log(net(0.01, 10, 15, 1.0, each))).min() for each in (False, True))

    assert noisy > 3 * exact
