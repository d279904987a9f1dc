"""Ordinary input that is easy to get wrong."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import VARIANTS, best_subset, least_squares, planted, regression

from grasp_cvx import solve

pytestmark = pytest.mark.parametrize("solver", [None, "CLARABEL"])


@pytest.mark.parametrize("variant", VARIANTS)
class TestEveryVariant:
    def test_sparsity_zero_fits_the_intercept(self, variant, solver):
        A, b = regression()
        x, c = cp.Variable(12), cp.Variable()
        result = solve(cp.sum_squares(A @ x + c - b), sparsity=0, variant=variant, solver=solver)
        assert not result.x.any()
        assert c.value == pytest.approx(b.mean(), abs=1e-6)

    @pytest.mark.parametrize(("p", "sparsity"), [(12, 12), (12, 13), (1, 1)])
    def test_no_real_limit(self, p, sparsity, variant, solver):
        A, b = regression(p=p, s=1)
        loss = cp.sum_squares(A @ cp.Variable(p) - b)
        result = solve(loss, sparsity=sparsity, variant=variant, solver=solver)
        np.testing.assert_allclose(result.x, least_squares(A, b, range(p)), atol=1e-6)

    def test_more_nonzeros_than_rows(self, variant, solver):
        A, b = regression(5, 20)
        loss = cp.sum_squares(A @ cp.Variable(20) - b)
        result = solve(loss, sparsity=8, variant=variant, solver=solver)
        assert len(result.support) <= 8
        assert result.value <= (0.1 if variant in ("standard", "newton", "gradient") else 1e-8) * (
            b @ b
        )

    def test_zero_constant_and_repeated_columns(self, variant, solver):
        A, b = planted(p=12)
        A[:, 0], A[:, 1], A[:, 3] = 0, 4.0, A[:, 4]
        x, c = cp.Variable(12), cp.Variable()
        result = solve(
            cp.sum_squares(A @ x + c - b - 9), sparsity=3, variant=variant, solver=solver
        )
        assert result.support.tolist() == [2, 7, 11]

    def test_a_zero_subgradient(self, variant, solver):
        A, _ = regression()
        result = solve(
            cp.sum_squares(A @ cp.Variable(12)), sparsity=3, variant=variant, solver=solver
        )
        assert (result.status, result.value, len(result.support)) == ("converged", 0, 0)


def test_a_repeated_useful_column_takes_one_place(solver):
    A, b = planted(p=12)
    A[:, 0] = A[:, 11]
    result = solve(cp.sum_squares(A @ cp.Variable(12) - b), sparsity=3, solver=solver)
    assert result.value == pytest.approx(best_subset(A, b, 3))


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
def test_spare_places_stay_empty_after_an_exact_fit(loss, solver):
    A, b = planted(noise=0)
    for sparsity in (6, 20):
        result = solve(loss(A @ cp.Variable(20, nonneg=True) - b), sparsity=sparsity, solver=solver)
        assert result.support.tolist() == [2, 7, 11]


@pytest.mark.parametrize("variant", ["refined", "standard", "debiased", "forward"])
def test_separable_classes_get_a_finite_point_and_advice(variant, solver):
    A, b = planted(30, 10, (2, 7), noise=0)
    x = cp.Variable(10)
    loss = cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x)))
    with pytest.warns(UserWarning, match="ridge") as caught:
        result = solve(loss, sparsity=3, variant=variant, solver=solver)
    assert np.isfinite(result.x).all()
    assert np.array_equal(np.sign(A @ result.x), np.sign(b))
    assert caught[0].filename == __file__
    solve(loss + 1e-3 * cp.sum_squares(x), sparsity=3, variant=variant, solver=solver)  # no warning


@pytest.mark.parametrize(
    "loss", [cp.sum_squares, cp.norm1, lambda r: cp.sum(cp.logistic(r) - r / 2)]
)
@pytest.mark.parametrize("variant", ["refined", "debiased"])
def test_the_objectives_scale_changes_nothing(loss, variant, solver):
    A, b = regression(30, 7, 5, rho=0.8)
    f = loss(A @ cp.Variable(7) - b)
    results = [solve(k * f, sparsity=3, variant=variant, solver=solver) for k in (1, 1e-7, 1e7)]
    for result in results[1:]:
        np.testing.assert_allclose(result.x, results[0].x, rtol=1e-3 if solver else 1e-4)


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
@pytest.mark.parametrize("unit", [1e-5, 1e6])
def test_the_responses_unit_changes_nothing(loss, unit, solver):
    A, b = regression(30, 7, 5, rho=0.8)
    x = cp.Variable(7)
    expected = solve(loss(A @ x - b), sparsity=3, solver=solver).x
    result = solve(loss(A @ x - unit * b), sparsity=3, solver=solver)
    np.testing.assert_allclose(result.x / unit, expected, rtol=1e-3)


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
@pytest.mark.parametrize("mean", [1e3, 1e8])
def test_an_intercept_absorbs_a_huge_mean(loss, mean, solver):
    A, b = regression(30, 8, 4)
    x, c = cp.Variable(8), cp.Variable()
    expected, intercept = solve(loss(A @ x + c - b), x, sparsity=3, solver=solver), c.value
    result = solve(loss(A @ x + c - (b + mean)), x, sparsity=3, solver=solver)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-4)
    assert c.value - mean == pytest.approx(intercept, abs=1e-4)
    assert result.history[-1].value == pytest.approx(result.value, rel=1e-5)


@pytest.mark.parametrize("tiny", [1e-14, 1e-7])
def test_a_tiny_response_beside_ordinary_terms(tiny, solver):
    A, b = regression(30, 8, 4)
    x = cp.Variable(8)
    expected = solve(cp.sum_squares(A @ x) + cp.norm1(A @ x) - 4 * b @ A @ x, sparsity=2)
    loss = cp.sum_squares(A @ x) + cp.norm1(A @ x - tiny * b) - 4 * b @ A @ x
    np.testing.assert_allclose(solve(loss, sparsity=2, solver=solver).x, expected.x, atol=1e-4)
