"""The rules on plain logits, against examples worked by hand."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, softmax

import calib
from calib import intercepts
from calib.models.demography.totals import BinaryTotals
from calib.strategies.intercept import rules

ZEROS = np.zeros(100)
COUPLES = {
    "singles": np.zeros((60, 2)),
    "female": np.arange(60) < 30,
    "single_divorced": False,
    "cohabiting": np.zeros((15, 2)),
    "cohabiting_divorced": 0,
    "couples": np.full(100, math.log(1 / 9)),
    "current": (200, 0),
}


def course(solution, updates):
    steps = solution.iterations[1 : updates + 1]
    return np.squeeze([each.shifts for each in steps]), np.squeeze([each.totals for each in steps])


def test_log_ratio_example():
    solution = intercepts.calibrate_logit(ZEROS, 20, method="documented", tolerance=0.5)
    shifts, totals = course(solution, 3)
    assert shifts == pytest.approx([-0.916291, -1.272966, -1.362578], abs=1e-6)
    assert totals == pytest.approx([28.571, 21.875, 20.382], abs=1e-3)
    assert (solution.updates, solution.method) == (3, "log_ratio")


def test_relative_tolerance_divides_by_the_eligible():
    solution = intercepts.calibrate_logit(
        ZEROS, 0.2, relative=True, method="documented", tolerance=0.02
    )
    assert solution.shift == pytest.approx(-1.272966, abs=1e-6)
    assert solution.error == pytest.approx(0.01875)


def test_no_update_when_the_start_is_within_tolerance():
    solution = intercepts.calibrate_logit(ZEROS, 49, method="documented", tolerance=1)
    assert (solution.updates, solution.shift, solution.converged) == (0, 0, True)


def test_newton_example():
    solution = intercepts.calibrate_logit(ZEROS, 20)
    assert course(solution, 3)[0] == pytest.approx([-1.2, -1.376932, -1.386268], abs=1e-6)
    assert solution.shift == pytest.approx(math.log(1 / 4), abs=1e-6)


def test_one_update_is_exact_for_income():
    logs = np.log([20_000, 50_000, 130_000])
    solution = intercepts.calibrate_regression(logs, 300_000, method="documented", tolerance=1e-6)
    assert (solution.updates, solution.shift) == (1, pytest.approx(math.log(1.5)))
    assert intercepts.calibrate_regression(logs, 3e12).shift == pytest.approx(math.log(1.5e7))


def test_employment_example():
    solution = intercepts.calibrate_employment(ZEROS, ZEROS, 120, method="documented", tolerance=1)
    shifts, totals = course(solution, 3)
    assert shifts == pytest.approx([-0.163520, -0.371733, -0.527213], abs=1e-6)
    assert totals == pytest.approx([108.158, 118.376, 125.767], abs=1e-3)
    assert (solution.updates, solution.totals[0]) == (9, pytest.approx(119.798, abs=1e-3))
    exact = intercepts.calibrate_employment(ZEROS, ZEROS, 120)
    assert exact.shift == pytest.approx(-math.log(1.5), abs=1e-6)


def test_marital_example():
    solution = intercepts.calibrate_marital(
        **COUPLES, targets=(230, 10), method="documented", tolerance=5
    )
    shifts, totals = course(solution, 2)
    assert solution.iterations[0].totals == pytest.approx([210, 20])
    assert shifts.ravel() == pytest.approx([0.156381, -0.051806, 0.387734, -0.135644], abs=1e-6)
    assert totals.ravel() == pytest.approx([214.118, 19.087, 220.494, 17.687], abs=1e-3)
    exact = intercepts.calibrate_marital(**COUPLES, targets=(230, 10))
    assert exact.shifts == pytest.approx([0.470004, -0.747214], abs=1e-6)


def test_kids_example():
    solution = intercepts.calibrate_kids(np.zeros(40), 100, method="documented")
    shifts, shares = course(solution, 2)
    assert shifts == pytest.approx([0.510826, 0.733969], abs=1e-6)
    assert [*solution.iterations[0].totals, *shares] == pytest.approx([0.2, 0.15, 0.12973], 1e-5)
    assert solution.error <= 0.001 < solution.iterations[-2].error
    assert intercepts.calibrate_kids(np.zeros(40), 100).shift == pytest.approx(
        math.log(7 / 3), 1e-5
    )


@given(st.integers(0, 999), st.floats(-25, 25), st.floats(0.1, 8), st.floats(0.001, 0.999))
def test_newton_meets_any_reachable_count(seed, centre, spread, share):
    utilities = np.random.default_rng(seed).normal(centre / (1 + spread), spread / 2, 200)
    solution = intercepts.calibrate_logit(utilities, 200 * share)
    assert expit(utilities + solution.shift).sum() == pytest.approx(200 * share, abs=1.1e-5)


@given(st.integers(0, 999), st.lists(st.floats(-3, 3), min_size=3, max_size=3))
def test_newton_recovers_multinomial_shifts(seed, shifts):
    utilities = np.random.default_rng(seed).normal(size=(300, 3))
    counts = softmax(np.column_stack([np.zeros(300), utilities + shifts]), axis=1).sum(axis=0)
    solution = intercepts.calibrate_multinomial(utilities, counts[1:])
    assert solution.shifts == pytest.approx(shifts, abs=1e-4)


@given(st.integers(0, 999), st.floats(-4, 4), st.floats(-4, 4))
def test_newton_recovers_marital_shifts(seed, marrying, divorcing):
    rng = np.random.default_rng(seed)
    singles, cohabiting = rng.normal(-2, 1, (400, 2)), rng.normal(-1, 1, (50, 2))
    female, divorced = rng.random(400) < rng.uniform(0.3, 0.7), rng.random(400) < rng.random()
    held, couples = rng.integers(0, 3, 50), rng.normal(-3, 1, 300)

    def marry(utilities):
        return softmax(np.insert(utilities + np.array([0, marrying]), 0, 0, axis=1), axis=1)[:, 2]

    willing = [marry(singles)[sex].sum() for sex in (female, ~female)]
    again = [marry(singles)[sex & divorced].sum() for sex in (female, ~female)]
    weddings, divorces = min(willing), expit(couples + divorcing).sum()
    remarried = marry(cohabiting) @ held + sum(
        (max(0, d - n + weddings) + min(d, weddings)) / 2
        for d, n in zip(again, willing, strict=True)
    )
    targets = (
        600 + 2 * (weddings + marry(cohabiting).sum() - divorces),
        500 + 2 * divorces - remarried,
    )
    solution = intercepts.calibrate_marital(
        singles=singles,
        female=female,
        single_divorced=divorced,
        cohabiting=cohabiting,
        cohabiting_divorced=held,
        couples=couples,
        current=(600, 500),
        targets=targets,
    )
    assert solution.obstacle is None
    assert solution.shifts == pytest.approx([marrying, divorcing], abs=1e-3)


@pytest.mark.filterwarnings("ignore:The target is unreachable")
@pytest.mark.parametrize("method", ["newton", "documented"])
@pytest.mark.parametrize(
    ("utilities", "target", "gap"),
    [
        (ZEROS, 150, -50),
        (ZEROS - 20, 150, -50),
        (ZEROS, 0, 0),
        ([], 5, -5),
        (ZEROS - 900, 101, -101),
    ],
)
def test_an_unreachable_target_leaves_a_finite_shift(method, utilities, target, gap):
    solution = intercepts.calibrate_logit(
        utilities, target, method=method, tolerance=1e-3, max_iter=500
    )
    assert np.isfinite(solution.shift)
    assert solution.gaps[0] == pytest.approx(gap, abs=0.05)
    assert "unreachable" in solution.reason


@pytest.mark.parametrize(
    ("targets", "why"),
    [((180, 10), "already 200"), ((300, 10), "no higher than 290"), ((0, 280), "140.0 divorces")],
)
def test_unreachable_marital_totals_say_why(targets, why):
    with pytest.warns(UserWarning, match=f"unreachable.*{why}.*remaining gap"):
        solution = intercepts.calibrate_marital(**COUPLES, targets=targets)
    assert solution.status == "unreachable"
    assert np.abs(solution.shifts).max() <= 30


def test_newton_comes_as_close_as_the_stock_allows():
    with pytest.warns(UserWarning, match="unreachable"):
        solution = intercepts.calibrate_marital(**COUPLES, targets=(180, 10))
    assert solution.totals == pytest.approx([185, 15], abs=0.01)


def test_a_stop_at_max_iter_warns_with_the_gap():
    with pytest.warns(UserWarning, match=r"max_iter.*2 updates.*\+1\.875"):
        intercepts.calibrate_logit(ZEROS, 20, method="documented", tolerance=0.1, max_iter=2)


def test_runaway_momentum_stays_finite():
    settings = {"learning_rate": 50, "momentum_weight": 0.9, "max_iter": 1000, "tolerance": 0}
    with pytest.warns(UserWarning, match="max_iter"):
        solution = intercepts.calibrate_employment(
            ZEROS, ZEROS, 120, method="documented", **settings
        )
    assert np.isfinite([each.shifts for each in solution.iterations]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: intercepts.calibrate_logit(ZEROS, 1.2, relative=True), "share from 0 to 1"),
        (lambda: intercepts.calibrate_logit([0, np.nan], 1), "finite"),
        (lambda: intercepts.calibrate_logit(ZEROS, 1, method="documented"), "needs a tolerance"),
        (lambda: intercepts.calibrate_logit(ZEROS, 1, method="newtn"), "method"),
        (lambda: intercepts.calibrate_logit(ZEROS, 1, tolerance=-1), "tolerance"),
        (lambda: intercepts.calibrate_employment(ZEROS, ZEROS, 1, momentum_weight=1), "momentum"),
        (lambda: intercepts.calibrate_kids(ZEROS, 50), "adults"),
        (lambda: intercepts.calibrate_regression([5e4], 1), "logarithms"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(calib.InputError, match=message):
        call()


@pytest.mark.parametrize("strategy", ["newton", "documented", "intercept", "constant"])
def test_other_problems_do_not_suit(strategy):
    with pytest.raises(calib.InputError, match="does not suit"):
        calib.calibrate(
            lambda params, rng: {"y": params["x"]},
            parameters={"x": [0, 1], "spare": [0, 1]},
            targets={"y": 0.5},
            strategy=strategy,
        )


def newton_to(target, start):
    equations = rules.Equations(BinaryTotals(np.zeros(1)), np.array([target]), np.array([start]))
    return rules.solve(equations, "newton", rules.newton_rule(equations))


def test_a_newton_step_from_a_flat_tail_is_capped():
    solution = newton_to(0.5, start=-9.0)

    assert solution.converged and solution.iterations[1].shifts[0] == -7


def test_the_approach_to_an_unreachable_target_ends_once_it_gains_little():
    solution = newton_to(1.5, start=0.0)

    assert solution.status == "unreachable" and 6 < solution.shift < 15
