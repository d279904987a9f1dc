"""Solve the normal equations `(sum(M.T @ W @ M) + diag(added)) @ d = g`, dense or sparse."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from grasp_cvx._arrays import Floats, Matrix, dense
from grasp_cvx._fit.linalg.hessians import term_hessian
from grasp_cvx._fit.linalg.kkt import REGULARIZATION, KKTSystem, sparse_factors
from grasp_cvx._model.form.term import Term
from grasp_cvx._model.functions.base import Hessian
from grasp_cvx._model.linear.blocks import MOST_DENSE

LONG_ROW = 200  # entries: a longer row would fill the normal equations
CG_TOLERANCE = 1e-6  # of the residual; the caller repeats the solve on what is left
MOST_CG_STEPS = 50


def solve_normal(terms: tuple[Term, ...], Ws: list[Hessian], added: Floats, g: Floats) -> Floats:
    """With a tiny ridge, in case they are singular. Each term has its `M`, and `Ws` its `W`."""
    width = len(g)
    is_sparse = width > MOST_DENSE and max(term.matrix.size for term in terms) < width**2 / 10
    if is_sparse and not any(W.submatrix for W in Ws):
        return _by_conjugate_gradients([term.matrix for term in terms], Ws, added, g)
    N = sp.diags_array(added).tocsr() if width > MOST_DENSE else np.diag(added)
    N = sum(map(term_hessian, terms, Ws), N)
    if not np.isfinite(N.sum()):
        raise np.linalg.LinAlgError
    return KKTSystem(N, np.zeros((0, width)), 1.0 * (N.diagonal() == 0)).solve(g, g[:0])[0]


def _by_conjugate_gradients(
    Ms: list[Matrix], Ws: list[Hessian], added: Floats, g: Floats
) -> Floats:
    """Preconditioned by the system with each `W` cut to its diagonal: `B.T @ B + diag(added)`."""
    pairs = list(zip(Ms, Ws, strict=True))
    B = sp.vstack([sp.csr_array(M) * np.sqrt(W.diagonal)[:, None] for M, W in pairs], "csr")
    diagonal = (B * B).sum(axis=0) + added
    diagonal[diagonal == 0] = 1
    root = np.sqrt(diagonal)
    solve_scaled = _gram_solver(sp.csr_array(B / root), added / diagonal + REGULARIZATION)

    def multiply(d: Floats) -> Floats:
        parts = (dense(W.times((M @ d)[:, None]))[:, 0] @ M for M, W in pairs)
        return sum(parts, (added + REGULARIZATION * diagonal) * d)

    shape = len(g), len(g)
    N = LinearOperator(shape, multiply, dtype=float)
    preconditioner = LinearOperator(shape, lambda r: solve_scaled(r / root) / root, dtype=float)
    return cg(N, g, rtol=CG_TOLERANCE, maxiter=MOST_CG_STEPS, M=preconditioner)[0]


def _gram_solver(B: sp.csr_array, ridge: Floats) -> Callable[[Floats], Floats]:
    """Of `B.T @ B + diag(ridge)`. Long rows `L` would fill that, so they stay in an augmented form:

    [[S.T @ S + diag(ridge), L.T], [L, -I]],    for the short rows S.
    """
    is_long = np.diff(B.indptr) > LONG_ROW
    S, L = B[~is_long], B[is_long]
    normal, count = S.T @ S + sp.diags_array(ridge), L.shape[0]
    matrix = sp.block_array([[normal, L.T], [L, -sp.eye_array(count)]]) if count else normal
    solve = sparse_factors(matrix, is_definite=not count)
    return lambda r: solve(np.pad(r, (0, count)))[: len(r)]
