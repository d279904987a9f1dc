"""A certificate's bound is valid for any multipliers, and tight for nearly optimal ones."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from helpers import fitter_for, normal, plain
from hypothesis import given, settings
from hypothesis import strategies as st
from losses import NONSMOOTH, RULES, SMOOTH, build

from grasp_cvx._fit.verify.certificate import certify
from grasp_cvx._types import Outcome

pytestmark = pytest.mark.usefixtures("unguarded")


@settings(max_examples=60)
@given(
    name=st.sampled_from([*NONSMOOTH, *SMOOTH]),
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


def test_a_gradient_of_exactly_zero_is_not_left_to_a_huge_bound():
    x = cp.Variable(1)
    loss = cp.norm1(np.ones((2, 1)) @ x - np.array([1.0, 3]))
    problem = fitter_for(loss, x, [cp.abs(x) <= 1e20]).model.problem.restrict(np.arange(1))
    z = np.array([2.0])
    arguments = problem.arguments(z)
    multipliers = [t.function.gradient(u) for t, u in zip(problem.terms, arguments, strict=True)]
    assert certify(problem, z, arguments, multipliers, 2.0).bound == pytest.approx(2)
