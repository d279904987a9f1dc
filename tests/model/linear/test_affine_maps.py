"""The maps that the reader builds agree with CVXPY's own evaluation."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from grasp_cvx._arrays import dense
from grasp_cvx._model.read.reader import AffineReader


def flat(e):
    return cp.vec(e, order="F")


def grid(e):
    """Any expression as a matrix with two columns."""
    return e if e.ndim == 2 else cp.vstack([flat(e), 2 * flat(e)[::-1]]).T


def sparse(rng, *shape):
    return sp.csr_array(rng.standard_normal(shape) * (rng.random(shape) < 0.7))


OPERATIONS = [
    lambda e, rng: -e,
    lambda e, rng: e / 3 + 1,
    lambda e, rng: e + e / 2,
    lambda e, rng: cp.multiply(rng.standard_normal(e.shape), e),
    lambda e, rng: e / rng.uniform(1, 2, e.shape),
    lambda e, rng: rng.standard_normal((40, e.size)) @ flat(e),
    lambda e, rng: flat(e) @ rng.standard_normal((e.size, 40)),
    lambda e, rng: sparse(rng, 60, e.size) @ flat(e),
    lambda e, rng: rng.standard_normal((30, grid(e).shape[0])) @ grid(e),
    lambda e, rng: sparse(rng, 30, grid(e).shape[0]) @ grid(e),
    lambda e, rng: grid(e).T @ rng.standard_normal((grid(e).shape[0], 30)),
    lambda e, rng: grid(e).T @ sparse(rng, grid(e).shape[0], 30),
    lambda e, rng: grid(e) @ rng.standard_normal(grid(e).shape[1]),
    lambda e, rng: rng.standard_normal(grid(e).shape[0]) @ grid(e),
    lambda e, rng: flat(e)[rng.integers(e.size, size=9)],
    lambda e, rng: grid(e)[::2, :1],
    lambda e, rng: cp.sum(grid(e), axis=int(rng.integers(2))),
    lambda e, rng: e - cp.mean(e),
    lambda e, rng: cp.hstack([flat(e), np.ones(2), flat(e)[:1]]),
    lambda e, rng: cp.cumsum(flat(e)),
    lambda e, rng: cp.cumsum(grid(e), axis=1),
    lambda e, rng: cp.diag(flat(e)[:6]),
    lambda e, rng: cp.trace(cp.diag(flat(e)[:6]) + 1),
    lambda e, rng: cp.kron(rng.standard_normal((2, 3)), grid(e)[:4]),
    lambda e, rng: cp.convolve(rng.standard_normal(3), flat(e)),
    lambda e, rng: grid(e) + rng.standard_normal((1, grid(e).shape[1])),
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(OPERATIONS), max_size=4), st.booleans(), st.integers(0, 999))
def test_map_agrees_with_cvxpy(operations, small_blocks, seed):
    rng = np.random.default_rng(seed)
    x, c = cp.Variable((12, 2) if seed % 2 else 12), cp.Variable()
    expression = x
    for i, operation in enumerate(operations):
        expression = operation(expression + c if i == 1 else expression, rng)
    reader = AffineReader()
    reader.map(x), reader.map(c)

    def evaluate(z):
        x.value, c.value = z[:-1].reshape(x.shape), z[-1]
        return np.ravel(expression.value)

    offset = evaluate(np.zeros(reader.width))
    M = np.array([evaluate(unit) - offset for unit in np.eye(reader.width)]).T
    z, dual = rng.standard_normal(reader.width), rng.standard_normal((len(M), 2))
    columns = np.flatnonzero(rng.random(reader.width) < 0.3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("grasp_cvx._arrays.SMALL_BLOCK", 50_000 * small_blocks)
        read = reader.map(expression).widened(reader.width)
        pairs = [
            (read.at(z), M @ z + offset),
            (read.adjoint(dual), M.T @ dual),
            (read.adjoint(dual[:, 0]), M.T @ dual[:, 0]),
            (dense(read.columns(columns)), M[:, columns]),
            (read.squared_norms(dual[:, 0] ** 2), dual[:, 0] ** 2 @ M**2),
        ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=1e-9 * (1 + np.abs(theirs).max(initial=0)))

    total = sum(w @ np.ravel(e.value) for e, w in reader.summands(expression, dual[:, 0]))
    assert total == pytest.approx(dual[:, 0] @ np.ravel(expression.value), abs=1e-6)


@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray, sp.csr_array])
def test_the_data_matrix_is_not_copied(convert):
    x = cp.Variable(50)
    product = convert(np.random.default_rng(0).standard_normal((30, 50))) @ x
    (held,) = AffineReader().map(1 - 2 * product).products
    ours, theirs = held.data.matrix, product.args[0].value
    if sp.issparse(theirs):
        ours, theirs = ours.data, theirs.data
    assert np.shares_memory(ours, theirs)
