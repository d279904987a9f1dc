"""Bad input gets an error that names the cause, and leaves the user's objects alone."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import regression

from grasp_cvx import solve, solve_path

A, b = regression(10, 6)


def spoiled(array, value):
    array = array.copy()
    array.flat[3] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"sparsity": -1}, ValueError, "sparsity must be an integer, 0 or more"),
        ({"sparsity": 2.5}, ValueError, "sparsity must be an integer"),
        ({"sparsity": np.nan}, ValueError, "sparsity must be an integer"),
        ({"sparsity": "2"}, TypeError, "sparsity must be a number"),
        ({"sparsity": True}, TypeError, "sparsity must be a number"),
        ({"variant": "best"}, ValueError, "Unknown variant 'best'.*refined"),
        ({"variant": "newton"}, ValueError, "needs a Hessian"),
        ({"solver": "NO_SUCH"}, cp.SolverError, "NO_SUCH is not installed.*CLARABEL"),
        ({"solver": 3}, TypeError, "solver's name"),
        ({"solver_options": {"max_iter": 5}}, ValueError, "name it with solver="),
        ({"step": 0.1}, ValueError, "step is for"),
        ({"step": 0, "variant": "gradient"}, ValueError, "step must be positive"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"callback": 3}, TypeError, "callback"),
        ({"start": np.ones(5)}, ValueError, r"start has shape \(5,\)"),
        ({"start": np.full(6, np.nan)}, ValueError, "start holds NaN"),
        ({"start": "zero"}, TypeError, "start must be"),
        ({"groups": [0, 1]}, ValueError, "broadcasts"),
        ({"groups": [0, 0, 1, 1, np.nan, 2]}, TypeError, "none missing"),
        ({"keep": [6]}, ValueError, "out of range"),
        ({"keep": [0.5]}, TypeError, "keep must be"),
        ({"keep": [True, False]}, ValueError, "mask of shape"),
        ({"constraints": [True]}, TypeError, "constraints holds a bool"),
        ({"variable": cp.Variable(6)}, ValueError, "not in the model"),
        ({"variable": cp.Variable(6)[:2]}, ValueError, "not in the model"),
        ({"variable": cp.abs(cp.Variable(6))}, ValueError, "must be affine"),
        ({"variable": np.ones(6)}, TypeError, "variable must be"),
        ({"groups": [[0, 1], [2]]}, ValueError, "groups is ragged"),
        ({"groups": {0: "a"}}, TypeError, "groups must be an array"),
        ({"keep": [[0, 1], [2]]}, ValueError, "keep is ragged"),
        ({"keep": "a"}, TypeError, "keep must be"),
        ({"gap": -1}, ValueError, "gap must be"),
    ],
)
def test_bad_argument(arguments, error, words):
    x = cp.Variable(6, value=np.ones(6))
    with pytest.raises(error, match=words):
        solve(cp.norm1(A @ x - b), **{"sparsity": 2} | arguments)
    assert np.array_equal(x.value, np.ones(6))


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [
        (lambda x: (cp.norm1(spoiled(A, np.nan) @ x - b), []), ValueError, r"\(10, 6\) holds NaN"),
        (lambda x: (cp.norm1(sp.csr_array(spoiled(A, np.inf)) @ x), []), ValueError, "infinite"),
        (lambda x: (cp.norm1(A @ x - spoiled(b, -np.inf)), []), ValueError, "infinite"),
        (lambda x: (cp.norm1(x), [A @ x <= spoiled(b, np.nan)]), ValueError, "NaN"),
        (lambda x: (cp.norm1(x), [x >= np.inf]), ValueError, "infinite"),
        (lambda x: (cp.norm1(x / np.arange(6)), []), ValueError, "divides by zero"),
        (lambda x: (cp.norm1(x - cp.Parameter(name="mu")), []), ValueError, "mu has no value"),
        (lambda x: (-cp.norm1(x), []), cp.DCPError, "objective is not convex"),
        (lambda x: (cp.Maximize(cp.norm1(x)), []), cp.DCPError, "objective is not concave"),
        (lambda x: (cp.norm1(x), [cp.norm(x) >= 1]), cp.DCPError, "constraint is not convex"),
        (lambda x: (cp.quad_form(x - 1, cp.psd_wrap(-np.eye(6))), []), cp.DCPError, "semidefinite"),
        (lambda x: (cp.abs(x), []), ValueError, r"scalar.*\(6,\)"),
        (lambda x: (lambda v: v, []), TypeError, "objective must be a CVXPY"),
        (lambda x: (cp.norm1(x - cp.Variable(6)), []), ValueError, "ambiguous"),
        (lambda x: (cp.norm1(x - cp.Variable(integer=True)), []), ValueError, "'integer'"),
        (lambda x: (cp.norm1(x), [cp.FiniteSet(x, [0, 1])]), ValueError, "discrete"),
    ],
)
def test_bad_model(model, error, words):
    x = cp.Variable(6, value=np.ones(6))
    objective, constraints = model(x)
    with pytest.raises(error, match=words):
        solve(objective, sparsity=2, constraints=constraints)
    assert np.array_equal(x.value, np.ones(6))


@pytest.mark.parametrize(
    ("attribute", "words"),
    [("integer", "'integer'"), ("diag", "'diag'"), ("PSD", "groups=")],
)
def test_refused_attribute(attribute, words):
    X = cp.Variable((3, 3), **{attribute: True})
    with pytest.raises(ValueError, match=words):
        solve(cp.norm(X - 1, "fro"), sparsity=2)


@pytest.mark.parametrize("sparsities", [3, [], [1, -1]])
def test_bad_sparsities(sparsities):
    with pytest.raises((TypeError, ValueError), match="sparsit"):
        solve_path(cp.norm1(cp.Variable(3)), sparsities=sparsities)


@pytest.mark.parametrize(
    "residual",
    [
        lambda: A @ cp.Variable(6) - b[:, None],
        lambda: b - A @ cp.Variable((6, 1)),
        lambda: 1 - cp.multiply(b[:, None], A @ cp.Variable(6)),
    ],
)
def test_a_silent_broadcast_is_named(residual):
    with pytest.warns(UserWarning, match=r"\(10,\) and \(10, 1\).*\(10, 10\)"):
        solve(cp.sum_squares(residual()), sparsity=2)


def test_a_tree_too_deep_to_read():
    x = cp.Variable(2)
    expression = x
    for _ in range(3_000):
        expression = 1.0 * expression
    with pytest.raises(ValueError, match="nested too deeply"):
        solve(cp.norm1(expression), x, sparsity=1)
