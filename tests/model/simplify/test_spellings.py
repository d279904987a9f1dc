"""Equal models are read as equal problems, and the user's own variables get their values back."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_valid, fitter_for, normal, regression

from grasp_cvx import solve

pytestmark = pytest.mark.usefixtures("unguarded")
N, P = 20, 10
A, b = regression(N, P, 5)


def named_residual(x):
    r = cp.Variable(N)
    return cp.norm1(r), [r == A @ x - b]


def two_floors(x):
    t = cp.Variable(N)
    return cp.sum(t), [t >= A @ x - b, -t <= A @ x - b]


def two_parts(x):
    above, below = cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True)
    return cp.sum(above + below), [above - below == A @ x - b]


def hinge_slacks(x):
    slack = cp.Variable(N)
    return cp.sum(slack), [slack >= 0, cp.multiply(np.sign(b), A @ x) >= 3 - slack]


def squared_slacks(x):
    slack = cp.Variable(N, nonneg=True)
    return cp.sum_squares(slack), [A @ x + slack >= b]


def recursion(x):
    state = cp.Variable(P + 1)
    steps = [state[t + 1] == state[t] + x[t] for t in range(P)]
    return cp.sum_squares(state[1:] - b[:P]), [state[0] == 0, *steps]


def epigraph(x):
    t, each = cp.Variable(), cp.Variable(N)
    rules = [cp.SOC(2 * t, A @ x - b), cp.logistic(A @ x) <= each - 1]
    return 6 * t + cp.sum(each), rules


def squares(x):
    return cp.sum_squares(A @ x - b)


PAIRS = {
    "named residual": (named_residual, lambda x: (cp.norm1(A @ x - b), [])),
    "two floors": (two_floors, lambda x: (cp.norm1(A @ x - b), [])),
    "two parts": (two_parts, lambda x: (cp.norm1(A @ x - b), [])),
    "hinge": (hinge_slacks, lambda x: (cp.sum(cp.pos(3 - cp.multiply(np.sign(b), A @ x))), [])),
    "squared hinge": (squared_slacks, lambda x: (cp.sum_squares(cp.pos(b - A @ x)), [])),
    "epigraph": (
        epigraph,
        lambda x: (3 * cp.norm(A @ x - b) + cp.sum(cp.logistic(A @ x)) + N, []),
    ),
    "recursion": (recursion, lambda x: (cp.sum_squares(np.tri(P) @ x - b[:P]), [])),
    "abs": (
        lambda x: (squares(x), [cp.abs(x) <= 0.5]),
        lambda x: (squares(x), [x <= 0.5, x >= -0.5]),
    ),
    "norm_inf": (
        lambda x: (squares(x), [2 * cp.norm_inf(x) <= 1]),
        lambda x: (squares(x), [x <= 0.5, x >= -0.5]),
    ),
    "fixed entry": (
        lambda x: (squares(x), [x[0] == 0]),
        lambda x: (cp.sum_squares(A[:, 1:] @ x[1:] - b), []),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_spelling(name):
    x, values = cp.Variable(P), []
    for loss, rules in (spelling(x) for spelling in PAIRS[name]):
        problem = fitter_for(loss, x, rules).model.problem
        assert problem.width == P
        assert all(term.is_objective for term in problem.terms)
        result = solve(loss, x, sparsity=3, constraints=rules)
        assert_valid(result, loss, x, 3, rules)
        assert all(rule.dual_value is not None for rule in rules)
        values.append(result.value)
    assert values[0] == pytest.approx(values[1], rel=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_named_differences_are_their_basis(order):
    n = 60
    signal, z, d = normal(n).cumsum(), cp.Variable(n), cp.Variable(n - order)
    named = solve(cp.sum_squares(z - signal), d, sparsity=3, constraints=[d == cp.diff(z, order)])
    basis, x = np.linalg.matrix_power(np.tri(n), order), cp.Variable(n)
    by_hand = solve(cp.sum_squares(basis @ x - signal), sparsity=3, keep=range(order))
    assert named.value == pytest.approx(by_hand.value, rel=1e-6)


def test_a_long_running_sum_is_never_multiplied_out():
    level, signal = cp.Variable(20_000), np.repeat([0.0, 2, -1], [5_000, 9_000, 6_000])
    loss = cp.sum_squares(level - signal - normal(20_000) / 9)
    assert len(fitter_for(loss, cp.diff(level)).model.problem.terms[0].matrix.summed_columns) <= 1
    assert solve(loss, cp.diff(level), sparsity=2).support.tolist() == [4_999, 13_999]


@pytest.mark.parametrize(
    "penalty",
    [
        lambda x: cp.norm1(x - 1),
        lambda x: cp.sum(cp.norm(cp.reshape(x, (250, 2), order="C"), axis=1)),
        lambda x: cp.quad_form(
            x, sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(500, 500))
        ),
    ],
)
def test_a_fit_holds_only_the_rows_that_its_columns_reach(penalty):
    x = cp.Variable(500)
    problem = fitter_for(penalty(x) + cp.sum(x) / 9, x).model.problem.restrict(np.array([7, 200]))
    assert sum(len(term.offset) for term in problem.terms) <= 10
