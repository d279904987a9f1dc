"""Work and memory follow the data's structure. They are counted here, and never timed."""

import tracemalloc
from contextlib import contextmanager
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import fitter_for, normal, plain
from hypothesis import given
from hypothesis import strategies as st

from grasp_cvx import solve
from grasp_cvx._fit.linalg.hessians import hessian_columns, hessian_diagonal, term_hessian
from grasp_cvx._fit.linalg.kkt import KKTSystem
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.segmented import LogSumExp, PNorms
from grasp_cvx._model.functions.separable import Squares
from grasp_cvx._model.functions.spectral import TraceOfInverse
from grasp_cvx._model.linear.affine import AffineMap
from grasp_cvx._types import Outcome

pytestmark = pytest.mark.usefixtures("unguarded")


@contextmanager
def columns_written():
    counts, columns = [], AffineMap.columns
    with patch.object(AffineMap, "columns", lambda m, c: counts.append(len(c)) or columns(m, c)):
        yield counts


@contextmanager
def peak_below(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


def test_empty_columns_cost_nothing():
    rng, x = np.random.default_rng(0), cp.Variable(50_000)
    A = sp.csc_array(
        (rng.random(200_000), rng.integers([[2_000], [49_000]], size=(2, 200_000))), (2_000, 50_000)
    )
    with columns_written() as counts:
        fitter_for(cp.sum_squares(A @ x + cp.Variable() - normal(2_000)), x)
    assert sum(counts) < 100


@pytest.mark.parametrize("order", [1, 2])
def test_differences_of_a_long_signal_are_never_written_out(order):
    z, jumps = cp.Variable(6_000), np.zeros(6_000)
    jumps[[1_500, 4_000]] = 1, -2
    signal = jumps.cumsum() if order == 1 else jumps.cumsum().cumsum() / 100
    y = signal + 0.1 * normal(6_000)
    with columns_written() as counts:
        result = solve(cp.sum_squares(z - y), cp.diff(z, order), sparsity=2, effort=0.2)
    assert result.value <= np.sum((signal - y) ** 2)
    assert sum(counts) < 4_000


def test_slices_share_one_copy_of_the_data():
    A, x = normal(150, 2_000), cp.Variable(2_000)
    score = A @ x
    loss = sum(cp.log_sum_exp(score[i:]) for i in range(149)) - cp.sum(score[:149])
    with peak_below(4 * A.nbytes):
        (term,) = fitter_for(loss, x).model.problem.terms
    assert len(term.matrix.products) == 1


def test_many_targets_need_no_system_over_all_of_them():
    A, Y, X = normal(100, 40), normal(100, 80, seed=1), cp.Variable((40, 80))
    fitter = fitter_for(cp.sum_squares(A @ X - Y), X)
    with peak_below(8 * 3_200**2 / 2):
        fit = fitter.fit(np.arange(3_200), None)
    assert fit.outcome is Outcome.MINIMAL
    np.testing.assert_allclose(
        fit.coefficients.reshape(40, 80), np.linalg.lstsq(A, Y, rcond=None)[0], atol=1e-9
    )


@pytest.mark.parametrize("loss", [cp.norm1, lambda r: cp.sum(cp.logistic(r) - r / 3)])
def test_fixed_effects_stay_sparse(loss):
    A, firm = normal(3_000, 8), np.arange(3_000) // 3
    x, effect = cp.Variable(8), cp.Variable(1_000)
    y = A[:, :2].sum(axis=1) + normal(1_000, seed=1)[firm] + normal(3_000, seed=2) / 3
    objective = loss(A @ x + effect[firm] - y)
    with peak_below(8 * 3_000 * 1_000 / 2):
        result = solve(objective, x, sparsity=2, effort=0.01)
    assert result.support.tolist() == [0, 1]
    assert result.value == pytest.approx(plain(objective, [x[2:] == 0]), rel=1e-6)


def test_a_deep_network_keeps_sensible_units():
    """Passed on from node to node, sizes would double at each of the 60."""
    flow = cp.Variable((60, 3), nonneg=True)
    balance = [flow[0].sum() == 1, flow[1:].sum(axis=1) == flow[:-1].sum(axis=1)]
    unit = fitter_for(cp.Constant(0), flow, balance).model.problem.unit
    assert unit.max() < 100 * unit.min()


@pytest.mark.parametrize("p", [1.5, 3])
def test_pnorm_needs_no_cones(p):
    x = cp.Variable(6)
    loss = cp.pnorm(normal(30, 6) @ x - normal(30, seed=1), p)
    result = solve(loss, sparsity=6)
    assert (result.solver, result.value) == ("NEWTON", pytest.approx(plain(loss), rel=1e-6))


def test_psd_under_log_det_needs_no_cones():
    S, X = np.cov(normal(4, 30)), cp.Variable((4, 4), PSD=True)
    pairs = np.minimum(*np.indices((4, 4))) * 4 + np.maximum(*np.indices((4, 4)))
    result = solve(cp.trace(S @ X) - cp.log_det(X), sparsity=10, groups=pairs)
    assert result.solver == "NEWTON"
    np.testing.assert_allclose(result.x, np.linalg.inv(S), rtol=1e-5)


SEGMENTS = np.arange(900) // 9
FUNCTIONS = [
    Squares(1 + SEGMENTS),
    LogSumExp(1 + SEGMENTS, SEGMENTS),
    PNorms(1 + SEGMENTS, SEGMENTS, 3.0),
    TraceOfInverse(np.ones(900)),
]
MATRICES = {
    "blocks": lambda: sp.kron(normal(100, 40), sp.eye_array(9)),
    "bordered": lambda: sp.hstack([sp.eye_array(900).tocsc()[:, ::2], normal(900, 3)]),
    "narrow": lambda: sp.hstack([normal(900, 2), sp.eye_array(900).tocsc()[:, :30]]),
}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda f: type(f).__name__)
@pytest.mark.parametrize("shape", MATRICES)
def test_structured_hessians_are_those_of_the_gradient(function, shape):
    M, u = sp.csc_array(MATRICES[shape]()), np.eye(30).ravel() + normal(900) / 50
    term, bend, picked = Term(function, M, u), function.hessian(u), np.array([17, 3, 30])
    steps = 1e-7 * M[:, picked].toarray().T
    slopes = [function.gradient(u + step) - function.gradient(u - step) for step in steps]
    expected = M.T @ np.transpose(slopes) / 2e-7
    close = {"atol": 1e-6 * np.abs(expected).max()}
    np.testing.assert_allclose(hessian_columns(term, bend, picked), expected, **close)
    whole = sp.csc_array(term_hessian(term, bend))
    np.testing.assert_allclose(whole[:, picked].toarray(), expected, **close)
    if bend.submatrix is None:
        np.testing.assert_allclose(hessian_diagonal(term, bend), whole.diagonal(), **close)


@given(st.integers(0, 999), st.integers(0, 3), st.integers(0, 2))
def test_sparse_systems_agree_with_dense_ones(seed, equalities, full):
    B = sp.hstack([sp.eye_array(150), normal(150, full, seed=seed)])
    N, E = sp.csr_array(B.T @ B + sp.eye_array(150 + full)), normal(equalities, 150 + full)
    a, b = normal(150 + full, seed=seed), normal(equalities, seed=seed)
    whole = np.block([[N.toarray(), E.T], [E, np.zeros((equalities,) * 2)]])
    found = np.concatenate(KKTSystem(N, E, 0 * a).solve(a, b))
    np.testing.assert_allclose(found, np.linalg.solve(whole, np.append(a, b)), atol=1e-8)
