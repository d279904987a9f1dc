"""`RestrictedProblem`, the records of the paper's variants, and their pictures."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import least_squares, normal, regression

from grasp_cvx import RestrictedProblem, plotting, solve

A, b = regression(25, 40, 3, rho=0.8, seed=1)
MODELS = {
    "squares": lambda x: (cp.sum_squares(A @ x + cp.Variable() - b), []),
    "hinge": lambda x: (
        cp.sum(cp.pos(1 - cp.multiply(np.sign(b), A @ x))) + cp.sum_squares(x),
        [],
    ),
    "mixture": lambda x: (cp.sum_squares(A @ x - b), [cp.sum(x) == 1]),
    "nonnegative": lambda x: (cp.Maximize(-cp.sum_squares(A @ x - b)), [x >= 0]),
}


def top(vector, count):
    order = np.argsort(-np.abs(vector), kind="stable")[:count]
    return order[vector[order] != 0]


@pytest.mark.parametrize("name", MODELS)
def test_a_users_loop_gives_the_iterates_of_the_standard_variant(name):
    x = cp.Variable(40)
    objective, constraints = MODELS[name](x)
    history = solve(objective, x, sparsity=3, constraints=constraints, variant="standard").history
    problem = RestrictedProblem(objective, x, constraints=constraints)
    point = problem.solve([])
    for record in history[:4]:
        Z = np.sort(top(point.gradient, 6))
        assert Z.tolist() == record.candidates.tolist()
        np.testing.assert_allclose(record.gradient, point.gradient[Z], rtol=1e-4, atol=1e-6)
        minimizer = problem.solve(np.union1d(Z, point.support)).x
        np.testing.assert_allclose(record.minimizer, minimizer[record.merged], atol=1e-5)
        point = problem.evaluate(minimizer * np.isin(range(40), top(minimizer, 3)))
        if np.isinf(point.value):
            point = problem.solve(point.support)
        assert point.value == pytest.approx(record.value, rel=1e-5)


def test_points_of_least_squares():
    X = cp.Variable((8, 5))
    problem = RestrictedProblem(cp.sum_squares(A @ cp.vec(X, order="C") - b))
    point, expected = problem.solve([3, 17]), least_squares(A, b, [3, 17])
    np.testing.assert_allclose(point.x, expected.reshape(8, 5), atol=1e-9)
    assert (point.support.tolist(), X.value.tolist()) == ([3, 17], point.x.tolist())
    point = problem.evaluate(given := normal(8, 5))
    residual = A @ given.ravel() - b
    assert point.value == pytest.approx(residual @ residual)
    np.testing.assert_allclose(point.gradient, 2 * (residual @ A).reshape(8, 5))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_equality_that_holds_to_rounding_is_met(unit):
    x = cp.Variable(3)
    problem = RestrictedProblem(cp.sum_squares(x / unit), constraints=[cp.sum(x) == unit])
    assert problem.evaluate(unit * np.array([0.7, 0.2, 0.1 + 1e-15])).value == pytest.approx(0.54)
    assert problem.evaluate(unit * np.array([0.7, 0.2, 0.1001])).value == np.inf


@pytest.mark.parametrize("seed", range(10))
def test_a_minimiser_evaluates_to_its_own_value(seed):
    x, C = cp.Variable(6), normal(20, 6, seed=seed)
    rules = [cp.sum(x) == 1, normal(2, 6, seed=seed + 1) @ x <= 0.1, cp.norm(x) <= 0.8]
    problem = RestrictedProblem(cp.norm_inf(C @ x - b[:20]), constraints=rules)
    point = problem.solve(range(6))
    assert problem.evaluate(point.x).value == pytest.approx(point.value, rel=1e-6)


def test_a_complex_variable():
    target = np.array([1 + 2j, -3j, 0.5])
    point = RestrictedProblem(cp.sum_squares(cp.Variable(3, complex=True) - target)).solve([0])
    np.testing.assert_allclose(point.x, [1 + 2j, 0, 0], atol=1e-9)
    np.testing.assert_allclose(point.gradient, [0, 6j, -1], atol=1e-9)


def test_the_gradient_of_a_violation_points_at_what_is_missing():
    x = cp.Variable(4, nonneg=True)
    problem = RestrictedProblem(cp.sum(x), constraints=[x[1] + x[2] >= 1])
    for point in (problem.solve([0]), problem.evaluate([0, 0.2, 0, 0])):
        assert (point.value, x.value) == (np.inf, None)
        assert np.flatnonzero(point.gradient < 0).tolist() == [1, 2]
    assert problem.evaluate([-1, 1, 0, 0]).gradient.tolist() == [-1, 0, 0, 0]
    forced = RestrictedProblem(cp.Maximize(-cp.sum(x)), constraints=[x[3] >= 2]).solve([0])
    assert (forced.value, forced.gradient.tolist()) == (-np.inf, [0, 0, 0, -2])


def test_errors():
    x = cp.Variable(3)
    problem = RestrictedProblem(x[0] + cp.sum_squares(x[1:]))
    with pytest.raises(ValueError, match="unbounded"):
        problem.solve([0])
    with pytest.raises(ValueError, match="out of range"):
        problem.solve([3])
    with pytest.raises(ValueError, match="shape"):
        problem.evaluate([1, 2])


def test_the_default_variant_records_no_gradient():
    record = solve(cp.sum_squares(A @ cp.Variable(40) - b), sparsity=2, effort=0.01).history[0]
    assert (record.gradient, record.minimizer) == (None, None)


def test_an_earlier_iterate_is_named_and_marked():
    rose = 0
    for seed in range(8):
        M, y = regression(20, 60, 6, rho=0.9, seed=seed)
        result = solve(cp.sum_squares(M @ cp.Variable(60) - y), sparsity=3, variant="standard")
        values = [record.value for record in result.history]
        is_earlier = values[-1] > 1.001 * result.value
        assert ("rose" in result.message) == is_earlier
        if is_earlier and result.value < y @ y * 0.999:
            rose += 1
            assert f"{np.argmin(values) + 1} of {len(values)}" in result.message
            ring = plotting.plot_convergence(result).collections[0].get_offsets()
            assert ring[0, 1] == pytest.approx(result.value)
    plt.close("all")
    assert rose


def test_a_wide_plot_labels_the_truth_and_leaves_room():
    M, truth = normal(60, 1_000), [5, 500, 999]
    loss = cp.sum_squares(M @ cp.Variable(1_000) - M[:, truth].sum(axis=1) - normal(60, seed=1))
    ax = plotting.plot_supports(solve(loss, sparsity=10, variant="standard"), truth=truth)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert {"5", "500", "999"} <= set(labels)
    assert len(labels) <= 30
    plt.close("all")


def test_a_changed_parameter_is_never_missed():
    x, goal = cp.Variable(3), cp.Parameter(3, value=np.ones(3))
    cap = cp.Parameter(value=9.0)
    problem = RestrictedProblem(cp.sum_squares(x - goal), constraints=[x <= cap])
    assert problem.solve([0]).value == pytest.approx(2)
    goal.value = np.full(3, 5.0)
    assert problem.evaluate(np.zeros(3)).value == pytest.approx(75)
    goal.value[1] = 0
    assert problem.solve([0]).value == pytest.approx(25)
    cap.value = 4.0
    assert problem.solve([0]).value == pytest.approx(26)
