"""The default search finds the optimum of small models, however they are written."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import best_subset, enumerated, market, regression
from hypothesis import given, settings
from hypothesis import strategies as st

from grasp_cvx import solve
from grasp_cvx._search import run

seeds = st.integers(0, 9_999)


def correlated(seed, p=11):
    return regression(25, p, 6, rho=0.9, noise=1, seed=seed)


@settings(max_examples=10)
@given(seeds)
def test_best_subset_regression(seed):
    A, b = correlated(seed, 15)
    result = solve(cp.sum_squares(A @ cp.Variable(15) - b), sparsity=4)
    assert result.value == pytest.approx(best_subset(A, b, 4))


FAMILIES = {
    "l1": lambda A, b, x: (cp.norm1(A @ x + cp.Variable() - b), []),
    "worst cases": lambda A, b, x: (cp.sum_largest(cp.abs(A @ x - b), 3), []),
    "hinge": lambda A, b, x: (
        cp.sum(cp.pos(1 - cp.multiply(np.sign(b), A @ x))) + cp.sum_squares(x),
        [],
    ),
    "huber in a box": lambda A, b, x: (cp.sum(cp.huber(A @ x - b)), [x >= -0.5, x <= 1]),
    "mixture": lambda A, b, x: (cp.norm(A @ x - b / 3), [cp.sum(x) == 1, x >= 0, x <= 0.4]),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_heuristics_alone_solve_nonsmooth_and_constrained_families(name, monkeypatch):
    """With so few supports, a method that proves would try them all."""
    methods, x = run.default_methods, cp.Variable(11)
    monkeypatch.setattr(run, "default_methods", lambda *a: [m for m in methods(*a) if not m.proves])
    objective, constraints = FAMILIES[name](*correlated(1), x)
    result = solve(objective, x, sparsity=3, constraints=constraints)
    assert result.value == pytest.approx(enumerated(objective, x, 3, constraints), rel=1e-5)


def test_an_l1_optimum_that_grasp_alone_misses(monkeypatch):
    (A, b), x, methods = correlated(2, 14), cp.Variable(14), run.default_methods
    loss = cp.norm1(A @ x - b)
    optimum = enumerated(loss, x, 3)
    monkeypatch.setattr(run, "default_methods", lambda *a: [m for m in methods(*a) if not m.proves])
    assert solve(loss, sparsity=3).value == pytest.approx(optimum, rel=1e-5)
    monkeypatch.setattr(run, "default_methods", lambda *a: methods(*a)[:1])
    assert solve(loss, sparsity=3).value > 1.02 * optimum


@settings(max_examples=4)
@given(seeds, st.sampled_from([cp.sum_squares, lambda r: cp.sum(cp.huber(r))]))
def test_never_worse_than_the_simpler_variants(seed, loss):
    A, b = regression(60, 400, 15, rho=0.8, noise=2, seed=seed)
    f = loss(A @ cp.Variable(400) - b)
    values = [solve(f, sparsity=6, variant=v).value for v in ("refined", "forward", "debiased")]
    assert values[0] <= min(values[1:]) * (1 + 1e-9)


@settings(max_examples=5)
@given(seeds, st.sampled_from([cp.sum_squares, cp.norm1]), st.sampled_from(["refined", "forward"]))
def test_units_and_offsets_change_nothing(seed, loss, variant):
    rng = np.random.default_rng(seed)
    A, b = correlated(seed, 20)
    x, c = cp.Variable(20), cp.Variable()
    plain = solve(loss(A @ x + c - b), x, sparsity=3, variant=variant)
    moved = (A + rng.uniform(-100, 100, 20)) * 10 ** rng.uniform(-3, 3, 20)
    result = solve(loss(moved @ x + c - b), x, sparsity=3, variant=variant)
    assert np.array_equal(result.support, plain.support)


def test_units_change_nothing_where_the_search_is_not_exhaustive():
    A, b = regression(300, 3_000, 30, rho=0.8, noise=3)
    moved = (A + 10) * 10 ** np.random.default_rng(0).uniform(-3, 3, 3_000)
    x, c = cp.Variable(3_000), cp.Variable()
    for loss in (cp.sum_squares, lambda r: cp.sum(cp.huber(r))):
        plain, scaled = (solve(loss(M @ x + c - b), x, sparsity=12, effort=0.3) for M in (A, moved))
        assert np.array_equal(plain.support, scaled.support)
        for one, other in zip(plain.history, scaled.history, strict=False):
            assert np.array_equal(one.support, other.support)


@pytest.mark.parametrize("variant", ["refined", "forward"])
def test_spelling_changes_nothing(variant):
    mean, cov = market(25)
    w, v = cp.Variable(25), cp.Variable(25, bounds=[0, 0.4])
    one = solve(
        cp.quad_form(w, cov),
        sparsity=4,
        constraints=[cp.sum(w) == 1, w >= 0, w <= 0.4, mean @ w >= 0.6],
        variant=variant,
    )
    other = solve(
        cp.Maximize(-cp.quad_form(v, cov)),
        sparsity=4,
        constraints=[-mean @ v <= -0.6, cp.Constant(1) == cp.sum(v)],
        variant=variant,
    )
    np.testing.assert_allclose(one.x, other.x, atol=1e-6)
