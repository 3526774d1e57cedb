import numpy as np
import pytest

from calib.stats.derivatives import finite_differences, hessian, jacobian

POINT = np.array([0.5, 2.0])
EXACT = np.array([[2 * np.cos(0.5), np.sin(0.5)], [np.exp(0.5), 12.0]])


def curved(points):
    x, y = points.T
    return np.column_stack([y * np.sin(x), np.exp(x) + y**3])


@pytest.mark.parametrize(("central", "error"), [(False, 1e-3), (True, 1e-7)])
def test_the_jacobian_matches_the_closed_form_after_one_call(central, error):
    sizes = []

    def counted(points):
        sizes.append(len(points))
        return curved(points)

    assert jacobian(counted, POINT, 1e-4, central=central) == pytest.approx(EXACT, abs=error)
    assert sizes == [5 if central else 3]


@pytest.mark.parametrize("central", [False, True])
def test_no_step_crosses_a_bound(central):
    def bounded(points):
        assert (points <= POINT).all()
        return curved(points)

    found = jacobian(bounded, POINT, 1e-6, high=POINT, central=central)

    assert found == pytest.approx(EXACT, abs=1e-4)


@pytest.mark.parametrize("central", [False, True])
def test_the_other_side_serves_where_the_function_fails(central):
    def failing(points):
        return np.where(points[:, :1] > 0.5, np.nan, curved(points))

    found = finite_differences(failing, POINT, 1e-6, central=central)

    assert found.jacobian == pytest.approx(EXACT, abs=1e-4)
    assert found.failed_side.tolist() == [1, 0]


def test_an_input_that_fails_on_both_sides_has_no_slope():
    found = finite_differences(
        lambda points: np.where(points[:, :1] != 0.5, np.inf, curved(points)), POINT, 1e-6
    )

    assert found.measured.tolist() == [False, True]
    assert not found.jacobian[:, 0].any()


def test_the_steepest_slope_does_not_vanish_at_a_turning_point():
    found = finite_differences(np.abs, np.zeros(1), 0.1, central=True)

    assert (found.jacobian.item(), found.steepest.item()) == (0, 1)


def test_the_hessian_of_a_quadratic_is_exact():
    matrix = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 4]])

    found = hessian(lambda x: np.einsum("ni,ij,nj->n", x, matrix, x) / 2 + x[:, 0] + 7, 3)

    assert found == pytest.approx(matrix)
