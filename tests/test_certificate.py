"""A certificate's bound is valid for any multipliers, and tight for nearly optimal ones."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from helpers import fitter_for, normal, plain
from hypothesis import given, settings
from hypothesis import strategies as st
from test_backends import KINKED, RULES, SMOOTH, build

from grasp_cvx._fit.verify.certificate import certify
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
from grasp_cvx._search.protocol import Outcome

pytestmark = pytest.mark.usefixtures("unguarded")
WEIGHTS, EQUAL, CELLS = np.array([0.5, 0.5, 3, 3]), np.full(4, 2.0), np.array([0, 0, 1, 1])
FUNCTIONS = [
    Squares(WEIGHTS),
    PiecewiseLinear(WEIGHTS, -WEIGHTS / 3),
    Huber(WEIGHTS, np.full(4, 0.7)),
    *(kind(WEIGHTS) for kind in (Logistic, Exp, MinusLog)),
    MinusEntropy(WEIGHTS),
    *(Power(WEIGHTS, p) for p in (-1, 0.5, 1.5, 4)),
    Norms(WEIGHTS, CELLS),
    *(PNorms(WEIGHTS, CELLS, p) for p in (1.3, 4.0)),
    LogSumExp(WEIGHTS, CELLS),
    RelativeEntropy(WEIGHTS),
    MinusLogDet(EQUAL),
    TraceOfInverse(EQUAL),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda f: type(f).__name__)
@given(seed=st.integers(0, 9999))
def test_fenchels_inequality_is_tight_at_the_gradient(function, seed):
    u, noise = normal(2, 4, seed=seed)
    if function.interior_direction is not None:
        u = np.abs(u) / 9 + function.interior_direction * (1 + np.abs(u))
    value, y = function.values(u).sum(), function.gradient(u)
    assert function.project(y) == pytest.approx(y)
    assert y @ u - function.conjugate(y).sum() == pytest.approx(value, abs=1e-12)
    other = function.project(y + 3 * noise)
    assert other @ u - function.conjugate(other).sum() <= value + 1e-12


@settings(max_examples=60)
@given(
    name=st.sampled_from([*KINKED, *SMOOTH]),
    rules=st.sampled_from(list(RULES)),
    seed=st.integers(0, 999),
    noise=st.sampled_from([1e-6, 1e-2, 1]),
    misjudged=st.sampled_from([1e-8, 1, 1e8]),
)
def test_no_wrong_guess_gives_a_false_bound(name, rules, seed, noise, misjudged):
    loss, x, constraints = build([name], seed, rules)
    fitter, rng = fitter_for(loss, x, constraints), np.random.default_rng(seed)
    columns = np.arange(fitter.model.problem.width)
    fit, problem = fitter.fit(columns, None), fitter.model.problem.restrict(columns)
    assert fit.outcome is Outcome.MINIMAL
    optimum = plain(loss, constraints)
    assert fit.bound == pytest.approx(optimum, rel=1e-5, abs=1e-6)

    every = fitter.derivatives.multipliers(fit)
    y = [every[term.number][term.rows] for term in problem.terms]
    y = [each + noise * rng.standard_normal(len(each)) for each in y]
    z = (fit.coefficients + noise * rng.standard_normal(len(columns))).clip(
        problem.lower, problem.upper
    )
    problem = replace(problem, unit=misjudged * problem.unit)
    found = certify(problem, z, problem.arguments(z), y, 1 + abs(optimum))
    assert found.bound <= optimum + 1e-6 * (1 + abs(optimum))


def test_a_point_in_a_flat_valley_is_not_certified():
    """Its gradient is tiny, but the minimum is far away and far lower."""
    a, d = normal(2, 30)
    x = cp.Variable(2)
    loss = cp.sum_squares(np.column_stack([a, a + 1e-7 * d]) @ x - d)
    problem = fitter_for(loss, x).model.problem.restrict(np.arange(2))
    z = np.array([a @ d / (a @ a), 0])
    (u,) = arguments = problem.arguments(z)
    assert u @ u > 10
    assert certify(problem, z, arguments, [2 * u], u @ u).bound <= 1e-6
