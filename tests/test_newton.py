"""The Newton backend agrees with the CVXPY one, which is the reference."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from grasp_cvx._backends import derivatives, newton
from grasp_cvx._backends.conic import ConicBackend
from grasp_cvx._job import read_model
from helpers import planted
from hypothesis import given, settings
from hypothesis import strategies as st

from grasp_cvx import solve

N, P = 24, 9
TERMS = {
    "sum_squares": lambda u, rng: cp.sum_squares(u) / 3,
    "square": lambda u, rng: rng.random(N) @ cp.square(u),
    "quad_form": lambda u, rng: cp.quad_form(u, np.eye(N) + 0.3),
    "sparse quad_form": lambda u, rng: cp.quad_form(u, sp.diags_array(1 + rng.random(N)).tocsc()),
    "logistic": lambda u, rng: cp.sum(cp.logistic(u) - cp.multiply(rng.random(N), u)),
    "exp": lambda u, rng: cp.mean(cp.exp(u / 2) - u),
    "huber": lambda u, rng: cp.sum(cp.multiply(rng.random(N), cp.huber(u, 0.7))),
    "log_sum_exp": lambda u, rng: cp.log_sum_exp(cp.hstack([u, -u])),
    "log_sum_exp rows": lambda u, rng: (
        rng.random(N) @ cp.log_sum_exp(cp.vstack([u, -2 * u]), axis=0)
    ),
}
models = st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=2)


def build(names, seed):
    rng = np.random.default_rng(seed)
    x, c = cp.Variable(P), cp.Variable()
    loss = 0.05 * cp.sum_squares(x)
    for name in names:
        A = rng.standard_normal((N, P))
        u = (sp.csr_array(A) if seed % 2 else A) @ x + c - rng.standard_normal(N)
        loss += TERMS[name](u, rng)
    return loss, x


@settings(max_examples=60)
@given(models, st.integers(0, 999), st.sets(st.integers(0, P - 1), max_size=5))
def test_fits_and_gradients_agree(names, seed, support):
    model, free = read_model(*build(names, seed), ()), np.array([P])
    columns = np.array([*sorted(support), P])
    fast, general = newton.NewtonBackend(model, free), ConicBackend(model, free, None, {})
    ours, theirs = fast.fit(columns, None), general.fit(columns, None)
    assert list(fast.successes) == ["NEWTON"]
    assert ours.value == pytest.approx(theirs.value, rel=1e-6)
    np.testing.assert_allclose(ours.values, theirs.values, atol=2e-3)
    np.testing.assert_allclose(fast.gradient(ours), general.gradient(theirs), atol=5e-3)


@given(models, st.integers(0, 999))
def test_the_hessian_is_the_gradients_derivative(names, seed):
    backend = newton.NewtonBackend(read_model(*build(names, seed), ()), np.array([P]))
    columns, z = np.arange(P + 1), np.random.default_rng(seed).standard_normal(P + 1) / 5

    def gradient(point):
        return backend.gradient(backend.evaluate(columns, point))

    expected = [(gradient(z + h) - gradient(z - h)) / 2e-7 for h in 1e-7 * np.eye(P + 1)]
    hessian = backend.hessian(backend.evaluate(columns, z), columns)
    np.testing.assert_allclose(hessian, expected, atol=1e-4)


@given(models, st.integers(0, 999), st.sampled_from(["standard", "debiased", "forward"]))
def test_searches_agree(names, seed, variant):
    loss, x = build(names, seed)
    ours = solve(loss, x, sparsity=2, variant=variant)
    theirs = solve(loss, x, sparsity=2, variant=variant, solver="CLARABEL")
    assert (ours.solver, theirs.solver) == ("NEWTON", "CLARABEL")
    assert np.array_equal(ours.support, theirs.support)


def test_a_shortlist_holds_the_same_curvature(monkeypatch):
    backend = newton.NewtonBackend(read_model(*build(["logistic"], 0), ()), np.array([P]))
    fit = backend.fit(np.array([1, 4, P]), None)
    whole = backend.curvature(fit, "all")
    monkeypatch.setattr(derivatives, "SHORTLIST", 1)
    short = backend.curvature(fit, "steepest")
    assert 3 < len(short.rows) < P
    np.testing.assert_allclose(short.cross, whole.cross[short.rows], atol=1e-9)
    np.testing.assert_allclose(short.diagonal, whole.diagonal[short.rows], atol=1e-9)


def test_huber_from_far_away_has_no_curvature_to_start_with():
    A, b = planted()
    x, c = cp.Variable(20), cp.Variable()
    result = solve(cp.sum(cp.huber(A @ x + c - b - 1e3, 0.1)), x, sparsity=3)
    assert result.support.tolist() == [2, 7, 11]
    assert result.solver.startswith("NEWTON")
    assert c.value == pytest.approx(1e3, abs=0.05)


def test_a_failure_goes_to_cvxpy(monkeypatch):
    monkeypatch.setattr(newton, "MOST_STEPS", 0)
    A, b = planted()
    result = solve(cp.sum_squares(A @ cp.Variable(20) - b), sparsity=3, variant="debiased")
    assert result.solver.startswith("CLARABEL")
    assert result.support.tolist() == [2, 7, 11]


@pytest.mark.parametrize("loss", [cp.norm1, lambda r: cp.sum_squares(cp.pos(r)) + cp.norm(r)])
def test_other_atoms_go_to_cvxpy(loss):
    A, b = planted()
    assert "NEWTON" not in solve(loss(A @ cp.Variable(20) - b), sparsity=1).solver


def test_a_start_where_the_loss_is_flat_is_given_up():
    A, b = planted(30, 3, (0, 1), noise=0)
    loss = cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ cp.Variable(3))))
    backend = newton.NewtonBackend(read_model(loss, None, ()), np.arange(0))
    columns = np.arange(3)
    for z in 300 * (np.array([2, 3, 0]) + 0.2 * np.random.default_rng(0).standard_normal((60, 3))):
        assert backend.fit(columns, backend.evaluate(columns, z)).value < 1e-9
    assert list(backend.successes) == ["NEWTON"]
