"""The kinds of model and of data that users write."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize
from helpers import assert_valid, best_subset, enumerated, on_supports, planted, regression

from grasp_cvx import solve

A, b = regression(20, 6, 3)


def test_the_four_spellings_of_an_objective_agree():
    x = cp.Variable(6)
    loss = cp.norm1(A @ x - b)
    best = enumerated(loss, x, 2)
    for objective in (loss, cp.Minimize(loss), cp.Problem(cp.Minimize(loss))):
        assert solve(objective, sparsity=2).value == pytest.approx(best)
    result = solve(cp.Maximize(7 - loss), sparsity=2)
    assert result.value == pytest.approx(7 - best)
    assert result.history[-1].value == pytest.approx(7 - best)


def with_perspective(x):
    v, scale = cp.Variable(20), cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(v), scale) + scale, [v == A @ x - b, scale >= 0.1]


def with_partial_problem(x):
    t = cp.Variable(20)
    inner = cp.Problem(cp.Minimize(cp.sum(t)), [A @ x - b <= t, b - A @ x <= t])
    return partial_optimize(inner, opt_vars=[t]), []


MODELS = {
    "poisson": lambda x: (cp.sum(cp.exp(A @ x)) - np.abs(b).round() @ A @ x, []),
    "sum_largest": lambda x: (cp.sum_largest(cp.abs(A @ x - b), 4), []),
    "zero is outside the domain": lambda x: (cp.sum(x) - cp.sum(cp.log(np.abs(A) @ x)), [x >= 0]),
    "sqrt at its edge": lambda x: (cp.sum_squares(A @ x - b) - cp.sum(cp.sqrt(x + 1)), []),
    "a domain and no bound": lambda x: (cp.sum_squares(A @ x - b) + cp.sum(x**1.5), []),
    "concave quad_form": lambda x: (cp.Maximize(b @ A @ x + cp.quad_form(x, -A.T @ A)), []),
    "sparse quad_form": lambda x: (cp.quad_form(x, sp.csc_array(A.T @ A)) - b @ A @ x, []),
    "lasso": lambda x: (cp.sum_squares(A @ x - b) + 3 * cp.norm1(x), []),
    "off-centre penalty": lambda x: (cp.norm(A @ x - b) + cp.norm1(x - np.eye(6)[4]), []),
    "nested": lambda x: (cp.maximum(cp.norm(A @ x - b), 5 * cp.sum(cp.abs(x))), []),
    "complex data": lambda x: (cp.norm_inf((A + 1j * A[::-1]) @ x - b), []),
    "indicator": lambda x: (cp.norm(A @ x - b) + cp.transforms.indicator([cp.sum(x) == 1]), []),
    "cone": lambda x: (cp.sum(x), [cp.SOC(cp.Constant(1.1 * np.linalg.norm(b)), A @ x - b)]),
    "matrix inequality": lambda x: (cp.norm(A @ x - b), [cp.diag(x) << 0.2 * np.eye(6) + 0.01]),
    "cumsum": lambda x: (cp.norm1(cp.cumsum(x) - b[:6]), []),
    "perspective": with_perspective,
    "partial_optimize": with_partial_problem,
}


@pytest.mark.parametrize("name", MODELS)
def test_model_reaches_the_enumerated_optimum(name):
    x = cp.Variable(6)
    objective, constraints = MODELS[name](x)
    result = solve(objective, x, sparsity=2, constraints=constraints)
    assert_valid(result, objective, x, 2, constraints)
    reference = {"partial_optimize": cp.norm1(A @ x - b), "perspective": 2 * cp.norm(A @ x - b)}
    with np.errstate(invalid="ignore"):
        if name in reference:
            objective, constraints = reference[name], []
        elif name == "a domain and no bound":  # CVXPY's own point leaves the domain by rounding
            objective, constraints = cp.sum_squares(A @ x - b) + cp.sum(cp.pos(x) ** 1.5), [x >= 0]
        assert result.value == pytest.approx(enumerated(objective, x, 2, constraints), rel=1e-5)


def test_a_support_function():
    x, y = cp.Variable(6), cp.Variable(20)
    loss = cp.suppfunc(y, [cp.norm(y) <= 1])(A @ x - b)
    result = solve(loss, x, sparsity=6)
    assert result.value**2 == pytest.approx(best_subset(A, b, 6), rel=1e-3)


def test_the_dcp_rules_may_rely_on_a_sign():
    x = cp.Variable(6, nonneg=True)
    loss = cp.norm(A @ x - b) + cp.square(cp.sum(x) + cp.abs(x[0] - 1))
    assert solve(loss, sparsity=2).value == pytest.approx(enumerated(loss, x, 2), rel=1e-6)


@pytest.mark.parametrize("shape", [(6, 1), (1, 6), (2, 3)])
def test_a_variable_of_any_shape(shape):
    x = cp.Variable(shape)
    result = solve(cp.sum_squares(A @ cp.vec(x, order="C") - b), sparsity=2)
    assert result.x.shape == shape
    assert np.sum((A @ result.x.ravel() - b) ** 2) == pytest.approx(best_subset(A, b, 2))


def test_a_scalar_variable():
    x = cp.Variable()
    assert solve(cp.abs(x - 2), sparsity=1).x == pytest.approx(2)
    assert solve(cp.abs(x - 2), sparsity=0).x.shape == ()


def test_parameters_are_read_at_their_current_values():
    x, data = cp.Variable(6), cp.Parameter(A.shape, value=A)
    target, gamma, P = cp.Parameter(20), cp.Parameter(nonneg=True), cp.Parameter((6, 6), PSD=True)
    P.value = np.eye(6)
    loss = cp.huber(cp.norm1(data @ x - target), gamma) + gamma * gamma * cp.quad_form(x, P)
    for target.value, gamma.value in ((b, 0.5), (-b[::-1], 2.0)):
        fixed = cp.huber(cp.norm1(A @ x - target.value), gamma.value)
        fixed += gamma.value**2 * cp.sum_squares(x)
        assert solve(loss, sparsity=2).value == pytest.approx(enumerated(fixed, x, 2), rel=1e-6)


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1])
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        *(lambda M, kind=kind: M.astype(kind) for kind in (np.float32, np.int8, np.uint8, bool)),
        *(getattr(sp, f"{name}_array") for name in ("csr", "csc", "coo", "lil", "dok", "bsr")),
        sp.csr_matrix,
        sp.dia_matrix,
    ],
)
def test_data_in_any_format(convert, loss):
    M = 1.0 * (np.random.default_rng(0).random((40, 30)) < 0.3)
    y, x = M[:, [3, 17]] @ [200, -100], cp.Variable(30)
    result = solve(loss(convert(M) @ x - y), sparsity=2, variant="forward")
    np.testing.assert_allclose(result.x[[3, 17]], [200, -100], rtol=1e-6)


@pytest.mark.parametrize(
    "attributes",
    [{"nonneg": True}, {"nonpos": True}, {"bounds": [-0.1, 0.2]}, {"bounds": [-np.inf, 0.1]},
     {"bounds": [-np.arange(6) / 10, np.array([np.inf, 0, 0.1, 0.2, np.inf, 0.1])]}],
)  # fmt: skip
def test_attributes_are_honoured(attributes):
    x, c = cp.Variable(6, **attributes), cp.Variable(bounds=[1, 2])
    loss = cp.sum_squares(A @ x + c - b)
    result = solve(loss, x, sparsity=2)
    assert_valid(result, loss, x, 2, c.domain)
    assert result.value == pytest.approx(enumerated(loss, x, 2), rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*stayed inaccurate")  # the infimum is not attained
def test_a_free_matrix_keeps_its_attribute():
    x, L = cp.Variable(6), cp.Variable((6, 6), PSD=True)
    loss = cp.sum_squares(L + cp.diag(x) - A[:6])
    result = solve(loss, x, sparsity=2, effort=0.01)
    assert np.array_equal(L.value, L.value.T)
    assert np.linalg.eigvalsh(L.value).min() > -1e-6
    assert result.value == pytest.approx(on_supports(loss, x, [result.support])[0], rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
@pytest.mark.parametrize("atom", [cp.abs, cp.sum_squares])
def test_an_objective_summed_in_a_loop(atom):
    terms = 1_500 if atom is cp.abs else 200
    M, y = planted(terms, 8, (1, 5))
    x, c = cp.Variable(8), cp.Variable()
    loss = sum(atom(M[i] @ x + c - y[i]) for i in range(terms))
    result = solve(loss, x, sparsity=2, variant="debiased")
    (expected,) = on_supports(cp.sum(atom(M @ x + c - y)), x, [[1, 5]])
    assert result.value == pytest.approx(expected, rel=1e-6)


def peak_bytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("smooth", [True, False])
def test_wide_sparse_data_is_never_densified(smooth):
    rng, n, p = np.random.default_rng(0), 400, 200_000
    where = rng.integers(n, size=5 * p), np.arange(p).repeat(5)
    M = sp.csc_array((rng.standard_normal(5 * p), where), shape=(n, p))
    M = sp.hstack([rng.standard_normal((n, 2)), M], "csc")
    x = cp.Variable(p + 2, nonneg=not smooth)
    residual = M @ x - M[:, :2] @ [3.0, 2.0]
    loss = cp.sum_squares(residual) if smooth else cp.norm1(residual) + 1e-3 * cp.norm1(x)
    result, peak = peak_bytes(lambda: solve(loss + 1e-3 * cp.sum_squares(x), sparsity=2))
    assert result.support.tolist() == [0, 1]
    # Ranking all swaps holds some fifty vectors of length p. A dense copy would be 400 of them.
    assert peak < 8 * n * p / 3


def test_dense_data_is_not_copied():
    M, y = planted(500, 4_000)
    x, c = cp.Variable(4_000), cp.Variable()
    loss = cp.sum(cp.logistic(-cp.multiply(np.sign(y), M @ x + c))) + cp.sum_squares(x)
    result, peak = peak_bytes(lambda: solve(loss, x, sparsity=3))
    assert result.support.tolist() == [2, 7, 11]
    assert peak < M.nbytes / 2
