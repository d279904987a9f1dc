"""Each function class agrees with itself: its values, derivatives, conjugate and CVXPY form."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import normal
from hypothesis import given
from hypothesis import strategies as st

from grasp_cvx._model.functions.piecewise import PiecewiseLinear
from grasp_cvx._model.functions.segmented import LogSumExp, Norms, PNorms, RelativeEntropy
from grasp_cvx._model.functions.separable import (
    Exp,
    Huber,
    Logistic,
    MinusEntropy,
    MinusLog,
    Power,
    Squares,
)
from grasp_cvx._model.functions.spectral import MinusLogDet, TraceOfInverse

pytestmark = pytest.mark.usefixtures("unguarded")
WEIGHTS, EQUAL, SEGMENTS = np.array([0.5, 0.5, 3, 3]), np.full(4, 2.0), np.array([0, 0, 1, 1])
FUNCTIONS = [
    Squares(WEIGHTS),
    PiecewiseLinear(WEIGHTS, -WEIGHTS / 3),
    Huber(WEIGHTS, np.full(4, 0.7)),
    *(kind(WEIGHTS) for kind in (Logistic, Exp, MinusLog)),
    MinusEntropy(WEIGHTS),
    *(Power(WEIGHTS, p) for p in (-1, 0.5, 1.5, 4)),
    Norms(WEIGHTS, SEGMENTS),
    *(PNorms(WEIGHTS, SEGMENTS, p) for p in (1.3, 4.0)),
    LogSumExp(WEIGHTS, SEGMENTS),
    RelativeEntropy(WEIGHTS),
    MinusLogDet(EQUAL),
    TraceOfInverse(EQUAL),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda f: type(f).__name__)
@given(seed=st.integers(0, 9999))
def test_fenchels_inequality_is_tight_at_the_gradient(function, seed):
    u, noise = inside_domain(function, seed), normal(2, 4, seed=seed)[1]

    value, y = function.values(u).sum(), function.gradient(u)
    assert function.project(y) == pytest.approx(y)
    assert y @ u - function.conjugate(y).sum() == pytest.approx(value, abs=1e-12)
    other = function.project(y + 3 * noise)
    assert other @ u - function.conjugate(other).sum() <= value + 1e-12


def inside_domain(function, seed):
    u = normal(4, seed=seed)
    if function.interior_direction is None:
        return u
    return np.abs(u) / 9 + function.interior_direction * (1 + np.abs(u))


CURVED = [function for function in FUNCTIONS if not isinstance(function, PiecewiseLinear)]


@pytest.mark.parametrize("function", CURVED, ids=lambda f: type(f).__name__)
@pytest.mark.parametrize("seed", range(3))
def test_the_derivatives_are_those_of_the_values(function, seed):
    u, steps = inside_domain(function, seed), 1e-6 * np.eye(4)
    slopes = [function.values(u + h).sum() - function.values(u - h).sum() for h in steps]
    curvatures = [function.gradient(u + h) - function.gradient(u - h) for h in steps]
    hessian = function.hessian(u).times(np.eye(4))
    np.testing.assert_allclose(function.gradient(u), np.divide(slopes, 2e-6), 1e-5, 1e-7)
    np.testing.assert_allclose(hessian, np.divide(curvatures, 2e-6), 1e-5, 1e-7)


@pytest.mark.parametrize("function", CURVED, ids=lambda f: type(f).__name__)
@pytest.mark.parametrize("size", [1, 50])
@pytest.mark.parametrize("stretch", [1, 12])
def test_the_cvxpy_form_has_the_same_value(function, size, stretch):
    u = stretch * inside_domain(function, size)
    form = function.to_cvxpy(np.full(4, float(size)), u)
    entries = np.ravel(form.build(cp.Constant((u - form.shift) / form.scale)).value)
    value = np.sum(form.weights * entries + form.constants)
    assert form.build(cp.Variable(4)).is_convex()
    assert value == pytest.approx(function.values(u).sum(), rel=1e-6)
